//! The thread that makes every change, and what it shares with readers.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use skep_coding::Address;
use skep_protocol::world::{Batch, Usage};
use skep_protocol::{Holding, LeaseId};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::directory::Directory;
use super::engine::Engine;
use super::fault::{Fault, Result, guarded};
use super::ledger::Ledger;
use super::plan::has_release;
use super::pulse::{self, Pulse};
use super::record::SLOT_BYTES;
use super::space::Space;
use super::view::View;

/// A group commit takes no further batch once it has this many holdings and leases.
const GROUP_RECORDS: usize = 2048;
/// The quiet after which the store checkpoints. Pauses within an upload are shorter.
const IDLE: Duration = Duration::from_secs(2);
/// How long waiting jobs may keep a sweep from its next step.
const TURN: Duration = Duration::from_millis(50);
/// How long a refusal makes the store call itself full if it sees no room come. A raised quota cannot be seen.
const REFUSAL: Duration = Duration::from_secs(30);

pub(super) enum Task {
    Write(Batch),
    Discard(Vec<Holding>),
    Expire(Vec<LeaseId>),
    DropBad(Vec<Address>),
    /// A reader failed on this view, for this reason.
    Recover(Arc<RwLock<View>>, Fault),
    Close,
}

pub(super) struct Job {
    pub task: Task,
    pub reply: oneshot::Sender<Result<Vec<LeaseId>>>,
    /// Its place in the queue.
    pub _permit: OwnedSemaphorePermit,
}

pub(super) struct Shared {
    pub directory: Arc<Directory>,
    /// Locked for writing during recovery, so that readers wait for it.
    pub view: RwLock<Arc<RwLock<View>>>,
    pub space: Arc<Space>,
    pub pulse: Arc<Pulse>,
    totals: Mutex<(Ledger, Option<Refusal>)>,
}

#[derive(Clone, Copy)]
struct Refusal {
    at: Instant,
    used_bytes: u64,
    /// The free space on the disk that ends it, if the disk was the cause.
    wanted_bytes: Option<u64>,
}

impl Shared {
    pub fn usage(&self) -> Usage {
        let (ledger, refusal) = *self.totals.lock();
        let used_bytes = ledger.used_bytes();
        let refusing = refusal.is_some_and(|refusal| {
            let no_room_on_disk =
                |wanted| refusal.at.elapsed() < REFUSAL && self.directory.slots.available_bytes() <= wanted;
            self.used_with_files(&ledger) >= refusal.used_bytes && refusal.wanted_bytes.is_none_or(no_room_on_disk)
        });
        let full = refusing || !self.space.has_room_for(&ledger, 1);
        let damaged_chunks = self.directory.damaged_chunks();
        Usage { chunks: ledger.chunks, used_bytes, capacity_bytes: self.space.capacity, full, damaged_chunks }
    }

    /// A refusal ends when either side frees something.
    fn used_with_files(&self, ledger: &Ledger) -> u64 {
        ledger.used_bytes() + self.space.files_bytes()
    }
}

pub(super) struct Writer {
    pub shared: Arc<Shared>,
    /// `None` after a recovery that failed. The next job tries again.
    engine: Option<Engine>,
    trust_index: bool,
    last_sweep: Instant,
}

impl Writer {
    pub fn open(directory: Directory, capacity: Option<u64>) -> Result<Writer> {
        let (directory, space) = (Arc::new(directory), Arc::new(Space::new(capacity)));
        let engine = Engine::open(&directory, &space, true)?;
        space.settle_chunks(&engine.ledger, engine.disk_reserve());
        let (view, totals) = (RwLock::new(engine.index.view.clone()), Mutex::new((engine.ledger, None)));
        let shared = Arc::new(Shared { directory, view, space, pulse: Arc::default(), totals });
        Ok(Writer { shared, engine: Some(engine), trust_index: true, last_sweep: Instant::now() })
    }

    /// Serves jobs until it is closed or the queue is dropped.
    pub fn run(mut self, queue: Receiver<Job>) {
        self.shared.pulse.watch_this_thread();
        let mut next = None;
        let closer = loop {
            if self.last_sweep.elapsed() >= TURN {
                self.sweep();
            }
            let Some(job) = next.take().or_else(|| self.wait(&queue)) else { break None };
            pulse::beat();
            let outcome = match &job.task {
                Task::Write(_) => {
                    next = self.write_group(job, &queue);
                    continue;
                }
                Task::Discard(holdings) => self.attempt(|engine| engine.discard(holdings)),
                Task::Expire(ids) => self.attempt(|engine| engine.expire(ids)),
                Task::DropBad(addresses) => self.attempt(|engine| engine.drop_bad(addresses)),
                Task::Recover(view, fault) => {
                    if let Fault::Damaged(cause) = fault
                        && Arc::ptr_eq(view, &self.shared.view.read())
                    {
                        self.shared.directory.note_damaged_index(cause);
                        self.trust_index = false;
                    }
                    // redb refuses everything after an I/O error, until it is reopened.
                    if let Some(engine) = self.engine.as_mut().filter(|engine| Arc::ptr_eq(view, &engine.index.view)) {
                        engine.confused = true;
                    }
                    self.attempt(|_| Ok(()))
                }
                Task::Close => {
                    self.rest();
                    self.shared.directory.cells.sectors.sync_copy();
                    break Some(job.reply);
                }
            };
            let _ = job.reply.send(outcome.map(|()| Vec::new()));
        };
        self.engine = None;
        self.shared.directory.unlock();
        drop(queue);
        if let Some(reply) = closer {
            let _ = reply.send(Ok(Vec::new()));
        }
    }

    // One timeout after the last job, and then no wake-up until the next.
    fn wait(&mut self, queue: &Receiver<Job>) -> Option<Job> {
        loop {
            match queue.try_recv() {
                Err(TryRecvError::Empty) if self.sweep() => {}
                Err(TryRecvError::Empty) => break,
                received => return received.ok(),
            }
        }
        match queue.recv_timeout(IDLE) {
            Err(RecvTimeoutError::Timeout) => {
                self.rest();
                queue.recv().ok()
            }
            received => received.ok(),
        }
    }

    /// Takes a step of the sweep, and says whether it did. One that fails is tried again after the next job.
    fn sweep(&mut self) -> bool {
        if !self.engine.as_ref().is_some_and(|engine| engine.sweep_due) {
            return false;
        }
        let outcome = self.attempt(Engine::sweep_step);
        self.last_sweep = Instant::now();
        outcome.inspect_err(|fault| tracing::warn!(?fault, "the store could not free released chunks")).is_ok()
    }

    fn rest(&mut self) {
        if let Err(fault) = self.attempt(Engine::rest) {
            tracing::warn!(?fault, "the store could not checkpoint its index");
        }
    }

    /// Commits `first` with the writes that wait behind it, and returns a job that it took but could not include.
    fn write_group(&mut self, first: Job, queue: &Receiver<Job>) -> Option<Job> {
        let joins = |job: &Job| batch_of(job).is_some_and(|batch| !has_release(batch));
        let records = |job: &Job| batch_of(job).map_or(0, |batch| batch.holdings.len() + batch.leases.len());
        let (mut total, mut group, mut next) = (records(&first), vec![first], None);
        while joins(&group[0]) && total < GROUP_RECORDS && next.is_none() {
            match queue.try_recv() {
                Ok(job) if joins(&job) => {
                    total += records(&job);
                    group.push(job);
                }
                Ok(job) => next = Some(job),
                Err(_) => break,
            }
        }
        let batches: Vec<&Batch> = group.iter().filter_map(batch_of).collect();
        let outcomes: Vec<_> = match self.write(&batches) {
            Ok(released) => released.into_iter().map(Ok).collect(),
            // Some may fit alone.
            Err(Fault::Full) if batches.len() > 1 => {
                batches.iter().map(|batch| Ok(self.write(&[batch])?.concat())).collect()
            }
            Err(fault) => vec![Err(fault); batches.len()],
        };
        for (job, outcome) in group.into_iter().zip(outcomes) {
            let _ = job.reply.send(outcome);
        }
        next
    }

    fn write(&mut self, batches: &[&Batch]) -> Result<Vec<Vec<LeaseId>>> {
        let chunks_before = self.shared.totals.lock().0.chunks;
        let outcome = self.attempt(|engine| engine.write(batches));
        // Asked before the lock is taken, which readers need.
        let available_bytes =
            matches!(outcome, Err(Fault::Full)).then(|| self.shared.directory.slots.available_bytes());
        let (ledger, refusal) = &mut *self.shared.totals.lock();
        let used_bytes = self.shared.used_with_files(ledger);
        if let Some(available_bytes) = available_bytes {
            let bytes = batches.iter().map(|batch| (batch.chunks.len() * SLOT_BYTES) as u64).sum::<u64>();
            let needed = bytes + self.engine.as_ref().map_or(0, Engine::disk_reserve);
            let by_disk = available_bytes < needed;
            // Neither the disk nor the capacity means a quota, whose end cannot be seen.
            let by_quota = self.shared.space.has_room_for(ledger, bytes / SLOT_BYTES as u64);
            let wanted_bytes = if by_disk { Some(needed) } else { by_quota.then_some(u64::MAX) };
            *refusal = Some(Refusal { at: Instant::now(), used_bytes, wanted_bytes });
        } else if ledger.chunks != chunks_before {
            // At the capacity, one small write that still fits must not draw the node's whole share back to it.
            refusal.take_if(|refusal| refusal.wanted_bytes.is_some() || used_bytes < refusal.used_bytes);
        }
        outcome
    }

    /// Runs `work`, and once more on a rebuilt index if it meets damage.
    fn attempt<T>(&mut self, work: impl Fn(&mut Engine) -> Result<T>) -> Result<T> {
        let mut outcome = self.engine().and_then(|engine| guarded(|| work(engine)));
        if let Err(Fault::Damaged(cause)) = &outcome {
            self.shared.directory.note_damaged_index(cause);
            self.trust_index = false;
            outcome = self.engine().and_then(|engine| guarded(|| work(engine)));
            self.trust_index &= !matches!(outcome, Err(Fault::Damaged(_)));
        }
        pulse::beat();
        if let Some(engine) = &self.engine {
            self.shared.totals.lock().0 = engine.ledger;
            self.shared.space.settle_chunks(&engine.ledger, engine.disk_reserve());
        }
        outcome
    }

    /// The engine, recovered from the disk first if it has to be.
    fn engine(&mut self) -> Result<&mut Engine> {
        let engine = match self.engine.take() {
            Some(engine) if self.trust_index && !engine.confused && engine.index.is_open() => engine,
            old => {
                let mut view = self.shared.view.write();
                // Closing would write, which readers must not wait for.
                old.iter().for_each(|old| old.index.file.hold());
                drop(old);
                let engine = Engine::recover(&self.shared.directory, &self.shared.space, self.trust_index)?;
                (*view, self.trust_index) = (engine.index.view.clone(), true);
                engine
            }
        };
        Ok(self.engine.insert(engine))
    }
}

fn batch_of(job: &Job) -> Option<&Batch> {
    match &job.task {
        Task::Write(batch) => Some(batch),
        _ => None,
    }
}
