//! Push-sync: getting chunks, and then their lease's commit, onto the disks of their holders.

mod commit;
mod deliver;
mod offer;
mod place;
mod receipt;

pub(crate) use commit::{answer as answer_commit, commit};
pub(crate) use deliver::{Delivered, KeepHere, deliver};
pub(crate) use offer::answer as answer_offer;
pub(crate) use place::{Parcel, answer as answer_push, place_copies};
use skep_coding::manifest::ManifestError;

use crate::world::StoreError;

/// Why an upload is not safe. Nothing of it has been acknowledged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum UploadError {
    /// The data could not be read to its end.
    #[error("the data stopped coming: {0}")]
    Input(String),
    /// The format cannot hold that much.
    #[error("the file is over 256 TiB, or too large for this redundancy level; split it, or use a lower level")]
    TooLarge,
    /// Too few nodes could be reached.
    #[error(
        "only {stored} of the {needed} copies could be stored: {cause}; start the missing nodes, or write off dead \
         ones with `skep forget`"
    )]
    TooFewCopies {
        /// The copies that each chunk needs.
        needed: usize,
        /// The copies that the worst placed chunk got.
        stored: usize,
        /// What went wrong.
        cause: String,
    },
    /// Too few nodes have room.
    #[error(
        "only {stored} of the {needed} copies could be stored, because too many nodes are full; free some space, \
         raise a node's capacity or add a node"
    )]
    Full {
        /// The copies that each chunk needs.
        needed: usize,
        /// The copies that the worst placed chunk got.
        stored: usize,
    },
    /// Chunks that had been stored were lost before the end.
    #[error("the upload was interrupted: {0}; send it again")]
    Interrupted(String),
    /// A single-owner chunk with other content is already at that address.
    #[error("that owner already has other content under this id, and it cannot be replaced; use a new id or index")]
    Conflict,
    /// The manifest cannot be written.
    #[error(transparent)]
    Manifest(#[from] ManifestError),
    /// This node's own disk failed, or is full.
    #[error("this node cannot record the upload: {0}")]
    Store(#[from] StoreError),
}
