//! The parts of a data directory.

use serde::{Deserialize, Serialize};

/// What a node keeps in some of its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Part {
    /// The slot files.
    Chunks,
    /// The index of the slot files.
    Index,
    /// Members, uploads and the other small records.
    Notebook,
    /// The drive's files.
    Drive,
    /// The ledgers' files.
    Ledger,
}
