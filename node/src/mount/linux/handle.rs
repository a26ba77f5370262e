//! One opening of a file, and what it has yet to commit.
//!
//! All handles of a file share one draft. A handle with no changes of its own must not commit that: it could be
//! another program's half-written one.

use std::sync::atomic::{AtomicU64, Ordering};

use fuser::FileHandle;
use skep_protocol::drive::{DriveError, OpenFile};

pub(super) struct Handle {
    pub number: FileHandle,
    pub file: OpenFile,
    pub may_write: bool,
    /// Changes are numbered from 1: the last one, the last that did more than empty the file, and the last committed.
    changed: AtomicU64,
    written: AtomicU64,
    committed: AtomicU64,
}

impl Handle {
    pub fn new(number: FileHandle, file: OpenFile, may_write: bool) -> Handle {
        Handle { number, file, may_write, changed: 0.into(), written: 0.into(), committed: 0.into() }
    }

    fn note_change(&self, is_write: bool) {
        let change = self.changed.fetch_add(1, Ordering::SeqCst) + 1;
        if is_write {
            self.written.fetch_max(change, Ordering::SeqCst);
        }
    }

    pub fn has_changes(&self) -> bool {
        self.changed.load(Ordering::SeqCst) > self.committed.load(Ordering::SeqCst)
    }

    pub fn has_writes(&self) -> bool {
        self.written.load(Ordering::SeqCst) > self.committed.load(Ordering::SeqCst)
    }

    /// With no offset it appends.
    pub async fn write(&self, offset: Option<u64>, data: &[u8]) -> Result<(), DriveError> {
        let outcome = self.file.write(offset.unwrap_or_else(|| self.file.attributes().size), data).await;
        self.note_change(true);
        outcome
    }

    pub async fn set_size(&self, size: u64) -> Result<(), DriveError> {
        let outcome = self.file.set_size(size).await;
        self.note_change(size > 0);
        outcome
    }

    pub async fn commit(&self) -> Result<(), DriveError> {
        // Read first: a change that comes during the commit may not be in it.
        let changed = self.changed.load(Ordering::SeqCst);
        self.file.commit().await?;
        self.committed.fetch_max(changed, Ordering::SeqCst);
        Ok(())
    }
}
