//! Why a node did not start.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use skep_protocol::JoinError;
use skep_protocol::world::StoreError;

use crate::net::ListenError;

/// Why a node did not start. Each message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    /// A setting has a value that cannot work.
    #[error("{0}")]
    Setting(String),
    /// Another node holds the data directory.
    #[error(
        "the data directory {dir:?} is in use by {}; stop that node, or choose another directory with --data-dir",
        .pid.map_or("another process".to_owned(), |pid| format!("pid {pid}"))
    )]
    InUse {
        /// The data directory.
        dir: PathBuf,
        /// The process that holds it, if it has said so yet.
        pid: Option<u32>,
    },
    /// The directory holds somebody else's files.
    #[error("{0:?} is not empty and is not a Skep data directory; choose an empty or new one with --data-dir")]
    ForeignDirectory(PathBuf),
    /// The directory is in a format that this release does not read.
    #[error(
        "the data directory {dir:?} has the format {found:?}, which this release of skep does not read; \
         run the release that wrote it, or choose another directory with --data-dir"
    )]
    UnknownVersion {
        /// The data directory.
        dir: PathBuf,
        /// What its marker says.
        found: String,
    },
    /// One of the node's own files does not hold what it should.
    #[error(
        "{path:?} is damaged ({cause}); put it back with `skep restore FILE` from a backup, or join again with an empty data directory"
    )]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        cause: String,
    },
    /// An existing node was required, and the directory has none.
    #[error(
        "there is no node in {0:?}, and require_existing is set; mount its disk, or run `skep restore FILE`, or turn \
         the setting off to make a new node"
    )]
    NoNode(PathBuf),
    /// A member's notebook is missing.
    #[error(
        "notebook.redb is missing from {0:?}, and with it the members, pairings and ledgers; put it back, or run `skep \
         restore FILE`, or go on without it with --new-notebook and, if the network has other members, --join TICKET"
    )]
    NoNotebook(PathBuf),
    /// The file system refused.
    #[error("cannot use {path:?}: {cause}; check its permissions and the free space, or choose another --data-dir")]
    File {
        /// The file or directory.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The chunk store or the notebook did not open.
    #[error("cannot open the data in {dir:?}: {cause}; check the disk and its free space")]
    Store {
        /// The data directory.
        dir: PathBuf,
        /// The store's answer.
        cause: StoreError,
    },
    /// Something else listens on the API's port.
    #[error("the API address {0} is already in use; stop the program that has it, or choose another port with --api")]
    ApiPortTaken(SocketAddr),
    /// The API's address cannot be bound for another reason.
    #[error("cannot serve the API on {address}: {cause}; choose another address with --api")]
    ApiAddress {
        /// The address asked for.
        address: SocketAddr,
        /// The system's answer.
        cause: io::Error,
    },
    /// An address for peers cannot be bound.
    #[error(transparent)]
    Listen(#[from] ListenError),
    /// The mDNS responder did not start.
    #[error("cannot start discovery on the local network: {0}; leave out --lan, and pair by address")]
    Discovery(String),
    /// The ticket's network did not let the node in.
    #[error(transparent)]
    Join(#[from] JoinError),
    /// The directory already belongs to a network, and the ticket is not for it.
    #[error(
        "the ticket is for another network than the one that {0:?} belongs to; \
         leave out --join to stay in that one, or join with an empty --data-dir"
    )]
    OtherNetwork(PathBuf),
    /// `copies` was given, and the network has another number.
    #[error(
        "this network's number of copies is {network}, not {asked}, and was fixed when it was founded; leave out --copies"
    )]
    Copies {
        /// The number given.
        asked: usize,
        /// The network's number.
        network: usize,
    },
    /// The operating system gave no random bytes.
    #[error("the system's random number source failed: {0}; check that this process may call getrandom")]
    Randomness(String),
}

impl StartError {
    /// For `map_err` on an operation on `path`.
    pub(crate) fn file(path: &Path) -> impl Fn(io::Error) -> StartError {
        move |cause| StartError::File { path: path.to_owned(), cause }
    }

    /// For `map_err` on an operation on the data in `dir`.
    pub(crate) fn store(dir: &Path) -> impl Fn(StoreError) -> StartError {
        move |cause| StartError::Store { dir: dir.to_owned(), cause }
    }
}
