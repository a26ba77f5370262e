//! Notes how the calls to the disk end, and gives each a deadline that measures progress.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::Address;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::{Ailment, DiskTrouble};
use crate::world::{Files, Notebook, Store, StoreError};

const TICK: Duration = Duration::from_secs(1);
/// With no progress for this long, the node says so. It is a little under the time that peers wait.
const STALL: Duration = Duration::from_secs(8);
/// After this long, calls fail. It is when Linux gives up on a command to a disk.
const HANG: Duration = Duration::from_secs(30);
/// For a call that hangs while others of its kind end.
const LONGEST_CALL: Duration = Duration::from_secs(300);
/// A sync of files shows no progress, so it gets the time that a worn disk would need for their bytes.
const SLOWEST_BYTES_PER_SEC: u64 = 4_000_000;
const LONGEST_SYNC: Duration = Duration::from_secs(240);

/// Calls that succeed or fail together. A cached index may well answer while its disk does not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Operation {
    ReadChunks,
    ReadIndex,
    WriteStore,
    ReadNotebook,
    WriteNotebook,
    ReadFiles,
    WriteFiles,
}

impl Operation {
    /// The gravest first.
    pub const ALL: [Operation; 7] = [
        Operation::ReadChunks,
        Operation::ReadIndex,
        Operation::WriteStore,
        Operation::ReadNotebook,
        Operation::WriteNotebook,
        Operation::ReadFiles,
        Operation::WriteFiles,
    ];

    fn ailment(self) -> Option<Ailment> {
        match self {
            Operation::ReadChunks | Operation::ReadIndex => Some(Ailment::Unreadable),
            Operation::WriteStore => Some(Ailment::Unwritable),
            _ => None,
        }
    }

    fn work(self) -> &'static str {
        match self {
            Operation::ReadChunks | Operation::ReadIndex => "reading chunks",
            Operation::WriteStore => "writing chunks",
            Operation::ReadNotebook => "reading the notebook",
            Operation::WriteNotebook => "writing the notebook",
            Operation::ReadFiles => "reading ledgers and the drive",
            Operation::WriteFiles => "writing ledgers and the drive",
        }
    }

    fn silence(self) -> String {
        format!("{} does not answer", self.work())
    }
}

#[derive(Default)]
struct OperationState {
    /// Calls that have taken more than a tick.
    slow_calls: usize,
    /// Since when a call has waited with no progress. It outlasts a call that is cancelled.
    quiet_since: Option<Instant>,
    is_stalled: bool,
    /// Why the last probe failed.
    failure: Option<String>,
}

#[derive(Default)]
struct State {
    operations: [OperationState; Operation::ALL.len()],
    store_progress: u64,
    unsynced_bytes: u64,
    /// Until when a sync of files may keep the whole disk busy.
    busy_until: Option<Instant>,
    errors: u64,
}

pub struct Watcher {
    pub(super) store: Arc<dyn Store>,
    pub(super) notebook: Arc<dyn Notebook>,
    pub(super) files: Mutex<Option<Arc<dyn Files>>>,
    /// The chunks of the last read that was slow and did not end well.
    pub(super) slow_chunks: Mutex<Vec<Address>>,
    /// Rung when [`Watcher::trouble`] may have changed.
    pub changed: Notify,
    doubts: [Notify; Operation::ALL.len()],
    state: Mutex<State>,
}

/// One call under way.
pub(super) struct Wait<'a> {
    watcher: &'a Watcher,
    operation: Operation,
    is_slow: bool,
    is_answered: bool,
    /// The chunks that it reads.
    pub chunks: Vec<Address>,
}

impl Watcher {
    pub fn new(store: Arc<dyn Store>, notebook: Arc<dyn Notebook>) -> Arc<Watcher> {
        Arc::new(Watcher {
            store,
            notebook,
            files: Mutex::default(),
            slow_chunks: Mutex::default(),
            changed: Notify::new(),
            doubts: Default::default(),
            state: Mutex::default(),
        })
    }

    /// The calls that have failed or been given up since the start.
    pub fn errors(&self) -> u64 {
        self.state.lock().errors
    }

    pub fn trouble(&self) -> Option<DiskTrouble> {
        let state = self.state.lock();
        Operation::ALL.into_iter().zip(&state.operations).find_map(|(operation, state)| {
            let failure = state.failure.as_ref().map(|cause| format!("{} fails ({cause})", operation.work()));
            let cause = if state.is_stalled { operation.silence() } else { failure? };
            Some(DiskTrouble { cause, hung: state.is_stalled, chunks: operation.ailment(), share_handed_on: false })
        })
    }

    /// Has every kind of call probed.
    pub fn doubt_all(&self) {
        Operation::ALL.into_iter().for_each(|operation| self.doubt(operation));
    }

    /// Asks for a probe. One error says little: it may be one bad sector, or the caller's mistake.
    fn doubt(&self, operation: Operation) {
        self.doubts[operation as usize].notify_one();
    }

    pub(super) fn doubts(&self, operation: Operation) -> &Notify {
        &self.doubts[operation as usize]
    }

    pub(super) fn set_failure(&self, operation: Operation, failure: Option<String>) {
        self.state.lock().operations[operation as usize].failure = failure;
        self.changed.notify_one();
    }

    pub(super) fn note_unsynced(&self, bytes: usize) {
        self.state.lock().unsynced_bytes += bytes as u64;
    }

    pub(super) fn begin_sync(&self) {
        let mut state = self.state.lock();
        let time = Duration::from_secs(std::mem::take(&mut state.unsynced_bytes) / SLOWEST_BYTES_PER_SEC);
        state.busy_until = state.busy_until.max(Some(Instant::now() + time.min(LONGEST_SYNC)));
    }

    pub(super) fn end_sync(&self) {
        self.state.lock().busy_until = None;
    }

    pub(super) fn wait(&self, operation: Operation) -> Wait<'_> {
        Wait { watcher: self, operation, is_slow: false, is_answered: false, chunks: Vec::new() }
    }

    fn is_hung(&self, operation: Operation) -> bool {
        let operation = &self.state.lock().operations[operation as usize];
        operation.is_stalled && operation.quiet_since.is_some_and(|since| since.elapsed() >= HANG)
    }

    /// Starts the operation's time again.
    fn note_progress(&self, operation: &mut OperationState) {
        operation.quiet_since = (operation.slow_calls > 0).then(Instant::now);
        if std::mem::take(&mut operation.is_stalled) {
            self.changed.notify_one();
        }
    }
}

impl Wait<'_> {
    /// The outcome of `call`, or an error once the disk counts as hung.
    pub async fn bound<T>(self, call: impl Future<Output = Result<T, StoreError>>) -> Result<T, StoreError> {
        self.bound_where(call, |_| true).await
    }

    /// The same, for a call of which only some outcomes show that the disk has answered.
    pub async fn bound_where<T>(
        mut self,
        call: impl Future<Output = Result<T, StoreError>>,
        is_from_disk: impl FnOnce(&T) -> bool,
    ) -> Result<T, StoreError> {
        let outcome = match self.watcher.is_hung(self.operation) {
            true => None,
            false => tokio::select! {
                biased;
                outcome = call => Some(outcome),
                () = self.overdue() => None,
            },
        };
        self.is_answered = outcome.as_ref().is_some_and(|outcome| outcome.as_ref().map_or(true, is_from_disk));
        let outcome =
            outcome.unwrap_or_else(|| Err(StoreError::Failed(format!("it is hung: {}", self.operation.silence()))));
        if let Err(StoreError::Failed(_)) = outcome {
            self.watcher.state.lock().errors += 1;
            self.watcher.doubt(self.operation);
        }
        outcome
    }

    /// The outcome of a probe, however long it takes.
    pub async fn unbounded<T>(mut self, call: impl Future<Output = T>) -> T {
        let ticking = async {
            loop {
                self.tick().await;
            }
        };
        let outcome = tokio::select! {
            biased;
            outcome = call => outcome,
            never = ticking => never,
        };
        self.is_answered = true;
        outcome
    }

    async fn overdue(&mut self) {
        let mut waited = Duration::ZERO;
        while waited < LONGEST_CALL && !self.watcher.is_hung(self.operation) {
            let before = self.watcher.store.progress();
            self.tick().await;
            let is_store_busy = self.operation.ailment().is_some() && self.watcher.store.progress() != before;
            waited = if is_store_busy { Duration::ZERO } else { waited + TICK };
        }
    }

    async fn tick(&mut self) {
        let began = Instant::now();
        sleep(TICK).await;
        let watcher = self.watcher;
        let progress = watcher.store.progress();
        let mut state = watcher.state.lock();
        let operation = &mut state.operations[self.operation as usize];
        operation.slow_calls += usize::from(!std::mem::replace(&mut self.is_slow, true));
        operation.quiet_since.get_or_insert(began);

        if std::mem::replace(&mut state.store_progress, progress) != progress {
            let of_store =
                Operation::ALL.iter().zip(&mut state.operations).filter(|(operation, _)| operation.ailment().is_some());
            of_store.for_each(|(_, operation)| watcher.note_progress(operation));
        }
        // If the whole process stood still, the disk has not had its chance.
        let is_excused = began.elapsed() > STALL / 2 || state.busy_until.is_some_and(|until| began < until);
        let operation = &mut state.operations[self.operation as usize];
        if is_excused && !operation.is_stalled {
            watcher.note_progress(operation);
        } else if operation.quiet_since.is_some_and(|since| since.elapsed() >= STALL) && !operation.is_stalled {
            operation.is_stalled = true;
            watcher.changed.notify_one();
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let watcher = self.watcher;
        let operation = &mut watcher.state.lock().operations[self.operation as usize];
        operation.slow_calls -= usize::from(self.is_slow);
        if self.is_answered {
            watcher.note_progress(operation);
        } else if self.is_slow {
            // Callers mostly give up before the deadline, so a probe goes on with the wait.
            if !self.chunks.is_empty() {
                *watcher.slow_chunks.lock() = std::mem::take(&mut self.chunks);
            }
            watcher.doubt(self.operation);
        }
    }
}
