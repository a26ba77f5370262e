//! Push-sync: getting chunks, and then their lease's commit, onto the disks of their holders.

mod claim;
mod commit;
mod deliver;
mod keep;
mod offer;
mod place;
mod receipt;
mod renew;
mod route;
mod shipment;

pub(crate) use claim::claim;
pub(crate) use commit::{answer as answer_commit, commit};
pub(crate) use deliver::{Delivered, KeepHere, deliver};
pub(crate) use place::{Parcel, Sending, answer as answer_push, place_copies};
pub(crate) use renew::renew;
use skep_coding::manifest::ManifestError;
use skep_proto::offer::{Answer, Ask, ask};
use skep_proto::wire::{Refusal, refusal::Reason, reply};

use crate::call::Line;
use crate::context::Cx;
use crate::envelope::{self, Envelope};
use crate::refusal::{malformed, refuse};
use crate::world::StoreError;
use crate::{Lease, Stage};

pub(crate) async fn answer_offer(cx: &Cx, line: &Line, envelope: Envelope) -> Result<reply::Body, Refusal> {
    let answer = match envelope.read::<Ask>()?.body {
        Some(ask::Body::Offer(offer)) => offer::answer(cx, line, offer, envelope.hops_left).await?,
        Some(ask::Body::Renew(renew)) => {
            renew::answer(cx, renew, envelope.hops_left).await.map(|()| Answer::default())?
        }
        None => return Err(refuse(Reason::Unsupported, "this release does not know that request")),
    };
    Ok(envelope::reply(&answer))
}

/// A lease from a peer, under which chunks may still be kept.
fn live_lease(cx: &Cx, bytes: &[u8]) -> Result<Lease, Refusal> {
    let lease = Lease::verify(bytes, &*cx.world.compute).filter(|lease| lease.stage() != Stage::Released);
    lease.ok_or_else(|| malformed("lease"))
}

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
    /// A resumable upload has been taken up by a later run, or discarded.
    #[error("this upload was resumed by another run, or discarded; if no other run is under way, send it again")]
    Superseded,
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
