//! The lock on a data directory, and the note of who holds it.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use skep_client::contact::{LOCK_FILE, holder};

use crate::StartError;
use crate::store::is_unreadable;

/// A client takes the lock for a moment, and a node that was just killed may take a moment to lose it.
const TAKE_DEADLINE: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(2);

/// Held until it is dropped.
pub(super) struct Lock {
    file: File,
    /// Whether the file names this process. A disk that takes no write leaves the last holder's number in it.
    pub has_own_pid: bool,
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
        let deadline = Instant::now() + TAKE_DEADLINE;
        loop {
            match file.try_lock() {
                Ok(()) => return Ok(Lock { has_own_pid: write_pid(&file).is_ok(), file }),
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
                Err(TryLockError::WouldBlock) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY_PAUSE);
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
fn write_pid(file: &File) -> io::Result<()> {
    let line = format!("{}\n", std::process::id());
    match file.write_all_at(line.as_bytes(), 0) {
        // Writing part of a bad sector needs it read first, so the block is given up.
        Err(error) if is_unreadable(&error) => file.set_len(0).and_then(|()| file.write_all_at(line.as_bytes(), 0))?,
        outcome => outcome?,
    }
    file.set_len(line.len() as u64)
}
