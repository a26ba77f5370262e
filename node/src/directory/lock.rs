//! The lock on a data directory, and the note of who holds it.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::files;
use crate::StartError;
use crate::store::is_unreadable;

pub(super) const LOCK_FILE: &str = "lock";
/// A client takes the lock for a moment, and a node that was just killed may take a moment to lose it.
const PATIENCE: Duration = Duration::from_secs(1);

/// Held until it is dropped.
pub(super) struct Lock {
    file: File,
    /// Whether the file names this process. A disk that takes no write leaves the last holder's number in it.
    pub is_signed: bool,
}

impl Lock {
    pub fn take(dir: &Path) -> Result<Lock, StartError> {
        let path = dir.join(LOCK_FILE);
        let failed = StartError::file(&path);
        let file = match OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path) {
            Err(cause) if cause.kind() == ErrorKind::ReadOnlyFilesystem => File::open(&path).map_err(|_| cause),
            opened => opened,
        };
        let file = file.map_err(&failed)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Lock { is_signed: sign(&file).is_ok(), file }),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(Duration::from_millis(2));
                }
                Err(TryLockError::WouldBlock) => {
                    return Err(StartError::InUse { dir: dir.to_owned(), pid: holder(dir) });
                }
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing the file unlocks it too, unless a child process shares it.
        let _ = self.file.unlock();
    }
}

// In place, since a full disk would not give the block back.
fn sign(file: &File) -> io::Result<()> {
    let line = format!("{}\n", std::process::id());
    match file.write_all_at(line.as_bytes(), 0) {
        Err(error) if is_unreadable(&error) => file.set_len(0).and_then(|()| file.write_all_at(line.as_bytes(), 0))?,
        outcome => outcome?,
    }
    file.set_len(line.len() as u64)
}

/// The process that last signed the lock.
pub(super) fn holder(dir: &Path) -> Option<u32> {
    String::from_utf8(files::read_small(&dir.join(LOCK_FILE)).ok()??).ok()?.trim().parse().ok()
}

/// Whether some process holds a lock on this file.
pub(super) fn is_held(path: &Path) -> io::Result<bool> {
    let file = match File::open(path) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => return Ok(false),
        opened => opened?,
    };
    // Shared, so that two clients do not take each other for a node.
    match file.try_lock_shared() {
        Ok(()) => file.unlock().map(|()| false),
        Err(TryLockError::WouldBlock) => Ok(true),
        Err(TryLockError::Error(error)) => Err(error),
    }
}
