//! A second copy of a small file on which much depends. It is read only where the file itself is unreadable.
//!
//! Nothing waits for it and nothing fails with it, so it may be behind. Whoever reads it checks what it gives.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use super::{DiskFile, PAGE, Sectors, is_zero, sync_name};

/// How long a sync waits for more changes to cover.
const SYNC_DELAY: Duration = Duration::from_millis(200);
/// A copy does not catch up at the cost of a disk's last room.
const ROOM_BYTES: u64 = 2 << 20;

pub struct FileCopy {
    sectors: Sectors,
    /// Set by any failure, after which not even what reads show is trusted.
    behind: AtomicBool,
    /// Whether the present pass writes everything again.
    rewriting: AtomicBool,
    /// Syncs asked for since the thread that makes them began. Zero if there is none.
    asked: AtomicU64,
    name_is_synced: AtomicBool,
}

impl FileCopy {
    pub fn open(path: &Path) -> FileCopy {
        FileCopy {
            sectors: Sectors::new(DiskFile::open_to_read(path).unwrap_or_else(|_| DiskFile::absent(path))),
            behind: AtomicBool::new(false),
            rewriting: AtomicBool::new(false),
            asked: AtomicU64::new(0),
            name_is_synced: AtomicBool::new(false),
        }
    }

    pub fn is_behind(&self) -> bool {
        self.behind.load(Ordering::Relaxed)
    }

    /// The page at `offset`, unless the copy has nothing there.
    pub fn page(&self, offset: u64) -> Option<Vec<u8>> {
        let mut bytes = vec![0; PAGE as usize];
        self.sectors.file.read(offset, &mut bytes).ok()?;
        (!is_zero(&bytes)).then_some(bytes)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) {
        self.note_failure(self.sectors.write(offset, bytes));
    }

    pub fn truncate(&self, length: u64) {
        if self.sectors.file.length().is_ok_and(|found| found > length) {
            self.note_failure(self.sectors.set_length(length));
        }
    }

    /// Begins a pass of [`FileCopy::catch_up`] over a file of this length.
    pub fn begin_pass(&self, length: u64) {
        self.rewriting.store(self.behind.swap(false, Ordering::Relaxed), Ordering::Relaxed);
        self.truncate(length);
    }

    /// Makes sure that the copy has `bytes` at `offset`.
    pub fn catch_up(self: &Arc<FileCopy>, offset: u64, bytes: &[u8]) {
        let mut found = vec![0; bytes.len()];
        let same = self.sectors.file.read(offset, &mut found).is_ok() && found == bytes;
        if same && (!self.rewriting.load(Ordering::Relaxed) || is_zero(bytes)) {
            return;
        }
        if self.sectors.file.available_bytes() < ROOM_BYTES {
            return self.behind.store(true, Ordering::Relaxed);
        }
        self.write(offset, bytes);
        self.sync_soon();
    }

    pub fn sync(&self) {
        if self.sectors.file.handle().is_some() {
            self.note_failure(self.sectors.sync());
            if !self.name_is_synced.load(Ordering::Relaxed) {
                self.name_is_synced.store(sync_name(self.sectors.file.path()).is_ok(), Ordering::Relaxed);
            }
        }
    }

    /// Syncs on a thread of its own, so that no write waits for the copy.
    pub fn sync_soon(self: &Arc<FileCopy>) {
        if self.asked.fetch_add(1, Ordering::AcqRel) > 0 {
            return;
        }
        let copy = self.clone();
        if thread::Builder::new().name("skep-copy".into()).spawn(move || copy.sync_while_asked()).is_err() {
            self.asked.store(0, Ordering::Release);
        }
    }

    fn sync_while_asked(&self) {
        loop {
            thread::sleep(SYNC_DELAY);
            let asked = self.asked.load(Ordering::Acquire);
            self.sync();
            if self.asked.compare_exchange(asked, 0, Ordering::AcqRel, Ordering::Acquire).is_ok() {
                return;
            }
        }
    }

    fn note_failure(&self, outcome: io::Result<()>) {
        self.behind.fetch_or(outcome.is_err(), Ordering::Relaxed);
    }
}
