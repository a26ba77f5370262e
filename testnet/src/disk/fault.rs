//! What can go wrong with a disk while its node runs.

use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Part;

/// A fault of one disk. Each lasts until the testnet is healed, unless it says otherwise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DiskFault {
    /// Synced sectors cannot be read, until their pages are written whole.
    BadSectors {
        /// How many.
        count: usize,
        /// Where. By default anywhere, and mostly among the chunks.
        part: Option<Part>,
    },
    /// The next sync that has data to write fails. The data can be read until it is evicted, and is never written.
    FsyncFails,
    /// The page cache is emptied, once, of all that is not waiting to be written.
    Evict,
    /// No block is free, but those that are freed from now on.
    Full,
    /// Every change and sync is refused.
    ReadOnly,
    /// Changes, syncs and reads get no answer. Files of one page are still read, as from the cache.
    Hang,
}

/// A sector that has gone bad.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct BadSector {
    /// Whose disk it is on.
    pub node: usize,
    /// The file, from the data directory.
    pub file: PathBuf,
    /// Where in the file it starts.
    pub offset: u64,
}

impl fmt::Display for BadSector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "node {}: byte {} of {:?}", self.node, self.offset, self.file)
    }
}
