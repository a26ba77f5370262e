//! How a client finds the node that runs in a data directory.

use std::path::{Path, PathBuf};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::lock::{LOCK_FILE, holder, is_held};
use super::{Record, files, outside};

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
        io::ErrorKind::PermissionDenied => "run this as the user who started the node",
        _ => {
            "the disk may be failing. A node that runs there says so in its log and at /readiness, and SIGTERM stops it"
        }
    }
}

impl Record for Contact {
    const FILE: &str = "contact.json";
}

impl Contact {
    /// Finds the node that runs in `data_dir`. A file that a killed node left behind is not believed.
    pub fn read(data_dir: &Path) -> Result<Contact, ContactError> {
        let lock = data_dir.join(LOCK_FILE);
        if !is_held(&lock).map_err(|cause| ContactError::Unreadable { path: lock, cause })? {
            return Err(ContactError::NotRunning(data_dir.to_owned()));
        }
        if let Some(contact) = outside::read(data_dir).and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            return Ok(contact);
        }
        let path = data_dir.join(Contact::FILE);
        let read = || -> io::Result<Option<Contact>> {
            Ok(files::read_small(&path)?.map(|bytes| serde_json::from_slice(&bytes)).transpose()?)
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
