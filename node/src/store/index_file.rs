//! The file under the index.
//!
//! redb doubles its file whenever it runs out of pages, which would carry a full store past its capacity. Here that
//! length is only noted in a first page, and the file grows as pages are written.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use redb::{BackendError, StorageBackend};

use super::directory::open_private;

/// A whole page, so that redb's pages stay aligned.
const NOTE_BYTES: u64 = 4096;

#[derive(Debug)]
pub(super) struct IndexFile {
    file: File,
    /// The length that redb asked for.
    length: AtomicU64,
}

impl IndexFile {
    pub fn open(path: &Path) -> io::Result<IndexFile> {
        let file = open_private(path)?;
        let mut note = [[0; 8]; 2];
        if file.metadata()?.len() > 0 {
            file.read_exact_at(note.as_flattened_mut(), 0)?;
            if note[0] != note[1].map(|byte| !byte) {
                return Err(io::Error::new(ErrorKind::InvalidData, "its length fails its check"));
            }
        }
        Ok(IndexFile { file, length: u64::from_le_bytes(note[0]).into() })
    }
}

impl StorageBackend for IndexFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.length.load(Ordering::Relaxed))
    }

    // redb reads only pages that it has written, so a read past the end means that the file was cut.
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.file.read_exact_at(out, offset.saturating_add(NOTE_BYTES))?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.file.write_all_at([length, !length].map(u64::to_le_bytes).as_flattened(), 0)?;
        self.length.store(length, Ordering::Relaxed);
        if self.file.metadata()?.len().saturating_sub(NOTE_BYTES) > length {
            self.file.set_len(length + NOTE_BYTES)?;
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.file.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.file.write_all_at(data, offset.saturating_add(NOTE_BYTES))?)
    }
}
