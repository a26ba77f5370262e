//! The parts of a data directory.

use std::path::Path;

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

impl Part {
    /// The part of the file at this path in a data directory.
    pub fn of(path: &Path) -> Option<Part> {
        let starts = [
            ("chunks/chunks.slots", Part::Chunks),
            ("chunks/leases.slots", Part::Chunks),
            ("chunks/index.redb", Part::Index),
            ("notebook.redb", Part::Notebook),
            ("files/drive", Part::Drive),
            ("files/ledgers", Part::Ledger),
        ];
        starts.into_iter().find_map(|(start, part)| path.starts_with(start).then_some(part))
    }
}

crate::names::parse_by_serde!(Part);
