//! The choices that a caller has about one upload.

use skep_coding::{Address, Level};

/// How to store a file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// How much parity, and how many root replicas.
    pub level: Level,
    /// Whether to encrypt with fresh keys.
    pub encrypt: bool,
    /// What the uploader's own list calls it. It leaves the node only sealed to the node's key.
    pub name: String,
    /// Whether to ask the holders afterwards how many lost nodes the upload survives.
    pub check: bool,
    /// Whether this node's own disk is enough when the holders cannot take the chunks now. They get them later.
    pub deferred: bool,
    /// Keeps what has been stored if the upload is cut short, and continues from what an earlier run left.
    pub resume: Option<Resume>,
}

/// What ties the runs of one upload together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resume {
    /// The same in every run, such as a hash of the file's path.
    pub id: Address,
    /// Differs if the caller can tell that the file has changed. It serves only to report that: the result is always of
    /// the bytes that this run is given.
    pub version: Address,
}

impl Resume {
    /// A run of the upload `id`.
    pub fn new(id: Address, version: Address) -> Resume {
        Resume { id, version }
    }
}
