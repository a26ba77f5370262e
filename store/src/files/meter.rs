//! Counts the files against the capacity and the disk.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

use crate::capacity::Capacity;
use crate::disk::{Fault, Result, available_bytes};

/// The unit in which most file systems give out space.
pub(super) const BLOCK: u64 = 4096;
/// The most that is written between two looks at the disk's free space.
const UNCHECKED_BYTES: u64 = 4 << 20;

pub(super) fn disk_bytes(metadata: &Metadata) -> u64 {
    // The unit of `st_blocks`, whatever the file system's own.
    metadata.blocks() * 512
}

pub(super) struct Meter {
    root: PathBuf,
    capacity: Arc<Capacity>,
    /// What each file counts for. A file system may change a file's blocks unasked, so differences would drift.
    counted: Mutex<HashMap<Box<str>, u64>>,
    /// What may still be written before the next look.
    unchecked: Mutex<u64>,
}

impl Meter {
    pub fn new(root: &Path, capacity: Arc<Capacity>) -> Meter {
        Meter { root: root.into(), capacity, counted: Mutex::default(), unchecked: Mutex::new(0) }
    }

    /// Without a capacity, no file is measured.
    pub fn is_counting(&self) -> bool {
        self.capacity.bytes.is_some()
    }

    pub fn room(&self) -> u64 {
        self.capacity.room().min(self.disk_room()) / BLOCK * BLOCK
    }

    /// Sets aside the space for a write, and returns how much.
    pub fn claim(&self, file: Option<&File>, range: Range<u64>) -> Result<u64> {
        if range.is_empty() {
            return Ok(0);
        }
        let blocks = range.start / BLOCK * BLOCK..range.end.next_multiple_of(BLOCK);
        // Only when room is short does it matter that some of the blocks are there already.
        self.take(blocks.end - blocks.start).or_else(|| self.take(missing_bytes(file?, blocks)?)).ok_or(Fault::Full)
    }

    pub fn give_back(&self, claimed: u64) {
        self.capacity.update_files(claimed, 0);
    }

    /// Replaces a claim, and what the file counted for, by what it takes now.
    pub fn measure(&self, name: &str, claimed: u64, file: &File) -> Result<()> {
        if self.is_counting() {
            let metadata = file.metadata().inspect_err(|_| self.give_back(claimed))?;
            self.note(name, claimed, disk_bytes(&metadata));
        }
        Ok(())
    }

    /// Like [`Meter::measure`], for a file that is known to take `taken` bytes.
    pub fn note(&self, name: &str, claimed: u64, taken: u64) {
        let mut counted = self.counted.lock();
        let before = if taken == 0 { counted.remove(name) } else { counted.insert(name.into(), taken) };
        self.capacity.update_files(claimed + before.unwrap_or(0), taken);
    }

    /// Claims `bytes` of the disk and the capacity, and returns what now counts against the latter.
    fn take(&self, bytes: u64) -> Option<u64> {
        let mut unchecked = self.unchecked.lock();
        *unchecked = match unchecked.checked_sub(bytes) {
            Some(left) => left,
            None => self.disk_room().checked_sub(bytes)?.min(UNCHECKED_BYTES),
        };
        if self.is_counting() { self.capacity.claim_for_files(bytes).then_some(bytes) } else { Some(0) }
    }

    /// The free space, less what the chunk store needs to checkpoint. The root may not exist yet.
    fn disk_room(&self) -> u64 {
        let stats = self.root.ancestors().find_map(|path| rustix::fs::statvfs(path).ok());
        available_bytes(stats).saturating_sub(self.capacity.checkpoint_room())
    }
}

/// How much of a range of whole blocks lies in holes or past the end.
#[cfg(target_os = "linux")]
fn missing_bytes(file: &File, blocks: Range<u64>) -> Option<u64> {
    use rustix::fs::{SeekFrom, seek};
    let mut at = blocks.start;
    let mut missing = 0;
    while at < blocks.end {
        let data = seek(file, SeekFrom::Data(at)).map_or(blocks.end, |data| data.min(blocks.end));
        missing += data.saturating_sub(at);
        if data == blocks.end {
            break;
        }
        at = seek(file, SeekFrom::Hole(data)).ok()?.max(data + 1).next_multiple_of(BLOCK);
    }
    Some(missing)
}

/// How much of a range of whole blocks lies past the end.
#[cfg(not(target_os = "linux"))]
fn missing_bytes(file: &File, blocks: Range<u64>) -> Option<u64> {
    Some(blocks.end.saturating_sub(file.metadata().ok()?.len().next_multiple_of(BLOCK).max(blocks.start)))
}
