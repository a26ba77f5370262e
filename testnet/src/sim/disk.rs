//! One machine's disk: what is on it, and what is wrong with it.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::world::StoreError;
use tokio::sync::watch;

use super::{MemoryFiles, MemoryNotebook, MemoryStore};

/// The three things that a peer keeps on a disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Part {
    /// Chunks and leases.
    Store,
    /// The peer's own small state.
    Notebook,
    /// Ledgers and the drive.
    Files,
}

impl Part {
    /// Every part.
    pub const ALL: [Part; 3] = [Part::Store, Part::Notebook, Part::Files];
}

/// A copy of a store, a notebook and files, all from one moment.
pub struct Snapshot {
    store: MemoryStore,
    notebook: MemoryNotebook,
    files: MemoryFiles,
}

/// A disk outlives its node's runs, and so do its faults. They reach the node only: whoever holds the [`MemoryStore`],
/// [`MemoryNotebook`] or [`MemoryFiles`] can still look inside a disk that hangs.
pub struct Disk {
    pub(super) store: Arc<MemoryStore>,
    pub(super) notebook: Arc<MemoryNotebook>,
    pub(super) files: Arc<MemoryFiles>,
    hung: watch::Sender<bool>,
    faults: Mutex<Faults>,
}

struct Faults {
    is_read_only: bool,
    is_busy: bool,
    progress: u64,
    /// The parts whose next sync fails.
    failing: Vec<Part>,
    failed_syncs: u64,
    write_time: Duration,
    rng: ChaCha8Rng,
}

/// The time that a write takes before it is on the disk, and from then until the caller hears of it.
pub(super) struct WriteTime {
    pub before: Duration,
    pub after: Duration,
}

/// What becomes of a sync.
#[derive(PartialEq, Eq)]
pub(super) enum SyncOutcome {
    Done,
    FailedAndLanded,
    FailedAndLost,
}

impl Disk {
    pub(super) fn new(seed: [u8; 32]) -> Disk {
        let faults = Faults {
            is_read_only: false,
            is_busy: false,
            progress: 0,
            failing: Vec::new(),
            failed_syncs: 0,
            write_time: Duration::ZERO,
            rng: ChaCha8Rng::from_seed(seed),
        };
        Disk {
            store: Arc::new(MemoryStore::new(None)),
            notebook: Arc::default(),
            files: Arc::default(),
            hung: watch::Sender::new(false),
            faults: Mutex::new(faults),
        }
    }

    /// The chunks on it.
    pub fn store(&self) -> &MemoryStore {
        &self.store
    }

    /// Makes each sync, and each write to the store or the notebook, take up to `most`. It lands at some moment in that
    /// time, so one that a crash cuts short may be there or not.
    pub fn set_write_time(&self, most: Duration) {
        self.faults.lock().write_time = most;
    }

    /// The next sync of each of these parts fails. A write to the store or the notebook may have landed all the same. For
    /// files, see [`MemoryFiles::fail_sync`].
    pub fn fail_next_sync(&self, parts: &[Part]) {
        self.faults.lock().failing = parts.to_vec();
    }

    /// How many syncs have failed.
    pub fn failed_syncs(&self) -> u64 {
        self.faults.lock().failed_syncs
    }

    /// Leaves no free byte, however much is deleted. The notebook still takes a write that removes a key or adds none.
    pub fn set_full(&self, is_full: bool) {
        self.store.set_disk_full(is_full);
        self.notebook.set_disk_full(is_full);
        self.files.set_disk_full(is_full);
    }

    /// Fails every change.
    pub fn set_read_only(&self, is_read_only: bool) {
        self.faults.lock().is_read_only = is_read_only;
    }

    /// Holds up every call. The changes among them land when it ends, even if their callers have given up.
    pub fn set_hung(&self, is_hung: bool) {
        self.hung.send_replace(is_hung);
    }

    /// Like [`Disk::set_hung`], but the store shows progress, as while it rebuilds its index.
    pub fn set_busy(&self, is_busy: bool) {
        self.faults.lock().is_busy = is_busy;
        self.set_hung(is_busy);
    }

    pub(super) fn progress(&self) -> u64 {
        let mut faults = self.faults.lock();
        faults.progress += u64::from(faults.is_busy);
        faults.progress
    }

    /// Spoils a sector under one chunk and one in a file, where there are any.
    pub fn spoil_some_sectors(&self) {
        let rng = &mut self.faults.lock().rng;
        if let Some(address) = self.store.addresses().choose(rng) {
            self.store.rot(address);
        }
        self.files.spoil_some_sector("", rng);
    }

    /// Ends every fault. What was lost stays lost, and a bad sector stays until it is written.
    pub fn mend(&self) {
        self.fail_next_sync(&[]);
        self.set_full(false);
        self.set_read_only(false);
        self.set_busy(false);
    }

    /// A copy of all that can be read now.
    pub fn snapshot(&self) -> Snapshot {
        let snapshot =
            Snapshot { store: MemoryStore::new(None), notebook: Default::default(), files: Default::default() };
        snapshot.store.copy_from(&self.store);
        snapshot.notebook.copy_from(&self.notebook);
        snapshot.files.copy_from(&self.files);
        snapshot
    }

    pub(super) fn restore(&self, snapshot: &Snapshot) {
        self.store.copy_from(&snapshot.store);
        self.notebook.copy_from(&snapshot.notebook);
        self.files.copy_from(&snapshot.files);
    }

    pub(super) fn cut_power(&self) {
        self.files.crash(self.faults.lock().rng.random());
    }

    pub(super) fn is_hung(&self) -> bool {
        *self.hung.borrow()
    }

    pub(super) async fn answers(&self) {
        let _ = self.hung.subscribe().wait_for(|is_hung| !is_hung).await;
    }

    pub(super) fn check_writable(&self) -> Result<(), StoreError> {
        match self.faults.lock().is_read_only {
            true => Err(StoreError::Failed("Read-only file system (os error 30)".into())),
            false => Ok(()),
        }
    }

    /// `None` if writes take no time.
    pub(super) fn draw_write_time(&self) -> Option<WriteTime> {
        let mut faults = self.faults.lock();
        let half = Some(faults.write_time / 2).filter(|half| !half.is_zero())?;
        Some(WriteTime { before: half.mul_f64(faults.rng.random()), after: half.mul_f64(faults.rng.random()) })
    }

    pub(super) fn draw_sync(&self, part: Part) -> SyncOutcome {
        let mut faults = self.faults.lock();
        if !faults.failing.contains(&part) {
            return SyncOutcome::Done;
        }
        faults.failing.retain(|other| *other != part);
        faults.failed_syncs += 1;
        if faults.rng.random() { SyncOutcome::FailedAndLanded } else { SyncOutcome::FailedAndLost }
    }
}

pub(super) fn io_error() -> StoreError {
    StoreError::Failed("Input/output error (os error 5)".into())
}
