//! Failures, sorted by what the store does about them.

use std::io::{self, ErrorKind};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustix::io::Errno;
use skep_host::world::StoreError;

pub type Result<T, E = Fault> = std::result::Result<T, E>;

#[derive(Clone, Debug)]
pub enum Fault {
    /// No room. Nothing is wrong with what is stored.
    Full,
    /// The system refused. The same request may work later.
    Io(String),
    /// A redb file cannot be believed.
    Damaged(String),
}

impl Fault {
    pub fn damaged(what: &str) -> Fault {
        Fault::Damaged(what.to_owned())
    }

    /// The error for a caller, saying what could not be done.
    pub fn during(self, action: &str) -> StoreError {
        match self.into() {
            StoreError::Failed(cause) => StoreError::Failed(format!("cannot {action}: {cause}")),
            error => error,
        }
    }
}

/// Whether the disk, a quota or a limit on the size of files leaves no room.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded | ErrorKind::FileTooLarge)
}

/// Whether this is how disks, and file systems with checksums, say that they cannot read something.
pub fn is_unreadable(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::ILSEQ | Errno::NODATA))
}

/// Runs `work`, and reports a panic as damage: redb trusts its pages, and panics on some bad ones.
pub fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(Fault::damaged("a page is malformed")))
}

/// Drops a part of a redb database. Closing commits, which may panic on a damaged file.
pub fn drop_guarded<T>(part: T) {
    let _ = catch_unwind(AssertUnwindSafe(|| drop(part)));
}

/// Runs `work` off the async threads. It goes on if the future is dropped, so `work` should own the caller's permit.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(|error| Fault::Io(error.to_string()))?
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        if is_full(&error) { Fault::Full } else { Fault::Io(error.to_string()) }
    }
}

impl From<redb::Error> for Fault {
    fn from(error: redb::Error) -> Fault {
        match error {
            redb::Error::Io(error) if !matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) => {
                error.into()
            }
            redb::Error::PreviousIo | redb::Error::DatabaseAlreadyOpen => Fault::Io(error.to_string()),
            _ => Fault::Damaged(error.to_string()),
        }
    }
}

macro_rules! from_redb {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for Fault {
            fn from(error: redb::$error) -> Fault {
                redb::Error::from(error).into()
            }
        }
    )*};
}
from_redb!(CommitError, CompactionError, DatabaseError, StorageError, TableError, TransactionError);

impl From<Fault> for StoreError {
    fn from(fault: Fault) -> StoreError {
        match fault {
            Fault::Full => StoreError::Full,
            Fault::Io(cause) => StoreError::Failed(cause),
            Fault::Damaged(cause) => StoreError::Failed(format!("a database is damaged: {cause}")),
        }
    }
}
