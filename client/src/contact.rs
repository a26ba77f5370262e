//! How a client finds the node that runs in a data directory.
//!
//! The node holds a lock on [`LOCK_FILE`], writes its process id there, and leaves its contact in [`CONTACT_FILE`]. If
//! the directory takes no write, the contact is at one of the [`outside_paths`] instead, and counts only while the node
//! holds a lock on it.

use std::fs::{File, Metadata, TryLockError};
use std::io::{ErrorKind, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

/// The file in a data directory that holds the [`Contact`].
pub const CONTACT_FILE: &str = "contact.json";
/// The file in a data directory that its node locks.
pub const LOCK_FILE: &str = "lock";
/// Fixed, since a node and its clients need not share an environment. The first is on no disk.
const OUTSIDE_PLACES: [&str; 2] = ["/dev/shm", "/tmp"];
/// Far more than a contact needs.
const MAX_FILE_BYTES: u64 = 64 << 10;

/// What a running node leaves in its data directory for its clients.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    /// The API's URL, without a final slash.
    pub api: String,
    /// The bearer token, which is new at every start.
    pub token: String,
    /// The node's process.
    pub pid: u32,
}

/// Why a data directory leads to no node.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ContactError {
    /// No process holds the directory.
    #[error("no node is running in {0:?}; start one with `skep start`, or name its directory with --data-dir")]
    NotRunning(PathBuf),
    /// A node holds the directory, but does not serve its API.
    #[error("the node in {0:?} is still starting, or is stopping; try again in a moment")]
    NotReady(PathBuf),
    /// The directory's files cannot be read.
    #[error("cannot read {path:?}: {cause}; {}", advice(.cause))]
    Unreadable {
        /// The file.
        path: PathBuf,
        /// Why not.
        cause: io::Error,
    },
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::PermissionDenied => "run this as the user who started the node",
        _ => {
            "the disk may be failing. A node that runs there says so in its log and at /readiness, and SIGTERM stops it"
        }
    }
}

impl Contact {
    /// Finds the node that runs in `data_dir`. A file that a killed node left behind is not believed.
    pub fn read(data_dir: &Path) -> Result<Contact, ContactError> {
        let lock = data_dir.join(LOCK_FILE);
        if !is_held(&lock).map_err(|cause| ContactError::Unreadable { path: lock, cause })? {
            return Err(ContactError::NotRunning(data_dir.to_owned()));
        }
        if let Some(contact) = read_outside(data_dir).and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            return Ok(contact);
        }
        let path = data_dir.join(CONTACT_FILE);
        let read = || -> io::Result<Option<Contact>> {
            Ok(read_small(&path)?.map(|bytes| serde_json::from_slice(&bytes)).transpose()?)
        };
        let contact = read().map_err(|cause| ContactError::Unreadable { path, cause })?;
        let current = contact.filter(|contact| holder(data_dir) == Some(contact.pid));
        current.ok_or_else(|| ContactError::NotReady(data_dir.to_owned()))
    }
}

impl fmt::Debug for Contact {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Contact").field("api", &self.api).field("pid", &self.pid).finish_non_exhaustive()
    }
}

/// The process that last wrote its id into the lock file of `data_dir`.
pub fn holder(data_dir: &Path) -> Option<u32> {
    String::from_utf8(read_small(&data_dir.join(LOCK_FILE)).ok()??).ok()?.trim().parse().ok()
}

/// Where the contact may be if the directory with this lock file takes no write.
pub fn outside_paths(lock: &Metadata) -> [PathBuf; 2] {
    OUTSIDE_PLACES.map(|place| Path::new(place).join(format!("skep-contact-{}-{}.json", lock.dev(), lock.ino())))
}

/// What a running node has left outside `data_dir`, if it has.
fn read_outside(data_dir: &Path) -> Option<Vec<u8>> {
    let lock = data_dir.join(LOCK_FILE).metadata().ok()?;
    // Anyone can make files in those places.
    let owners = [lock.uid(), rustix::process::geteuid().as_raw()];
    let is_ours = |found: Metadata| found.is_file() && found.nlink() == 1 && owners.contains(&found.uid());
    let counts = |path: &PathBuf| path.symlink_metadata().is_ok_and(is_ours) && is_held(path).unwrap_or(false);
    read_small(&outside_paths(&lock).into_iter().find(counts)?).ok()?
}

/// Whether some process holds a lock on this file.
fn is_held(path: &Path) -> io::Result<bool> {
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

/// The start of a file, or `None` if there is no such file.
fn read_small(path: &Path) -> io::Result<Option<Vec<u8>>> {
    let mut bytes = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened?.take(MAX_FILE_BYTES).read_to_end(&mut bytes).map(|_| Some(bytes)),
    }
}
