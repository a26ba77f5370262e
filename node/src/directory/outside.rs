//! The contact of a node whose data directory takes no write.
//!
//! It lies in a place for temporary files, under a name that follows from the lock file, and counts only while its node
//! holds a lock on it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use skep_client::contact::{LOCK_FILE, outside_paths};

/// Removed when it is dropped.
pub(super) struct OutsideContact {
    pub path: PathBuf,
    _locked: File,
}

impl OutsideContact {
    pub fn write(dir: &Path, bytes: &[u8]) -> io::Result<OutsideContact> {
        let [first, second] = outside_paths(&dir.join(LOCK_FILE).metadata()?);
        OutsideContact::write_at(first, bytes).or_else(|_| OutsideContact::write_at(second, bytes))
    }

    fn write_at(path: PathBuf, bytes: &[u8]) -> io::Result<OutsideContact> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(bytes).and_then(|()| file.lock()).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(OutsideContact { path, _locked: file })
    }
}

impl Drop for OutsideContact {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Removes what a killed node has left outside `dir`.
pub(super) fn clear(dir: &Path) {
    for path in dir.join(LOCK_FILE).metadata().iter().flat_map(outside_paths) {
        let _ = fs::remove_file(path);
    }
}
