//! Push-sync: getting chunks, and then their lease's commit or release, onto the disks of their holders.

mod add_lease;
mod commit;
mod deliver;
mod keep;
mod offer;
mod place;
mod receipt;
pub(crate) mod release;
mod renew;
mod requests;
mod route;

pub(crate) use add_lease::add_lease;
pub(crate) use commit::{answer as answer_commit, commit};
pub(crate) use deliver::{Delivered, KeepHere, deliver};
pub(crate) use place::{PushItem, Sending, answer as answer_push, place_copies};
pub(crate) use renew::renew;
use std::sync::Arc;

use skep_coding::manifest::ManifestError;
use skep_host::refusal::{malformed, unsupported};
use skep_host::world::StoreError;
use skep_host::{Host, Lease, Stage};
use skep_proto::offer::{Answer, Ask, ask};
use skep_proto::wire::{Refusal, reply};

use crate::holder::Holder;
use crate::overlay::envelope::{self, Envelope};
use crate::overlay::{MemberChannel, Membership};
use crate::retrieval::Retriever;

pub(crate) struct Pusher {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub releases: release::Releases,
    /// Held from the check of a single-owner chunk against the store until its write.
    signed_writes: tokio::sync::Mutex<()>,
}

impl Pusher {
    pub fn new(retriever: &Arc<Retriever>) -> Arc<Pusher> {
        Arc::new(Pusher {
            host: retriever.host.clone(),
            membership: retriever.membership.clone(),
            holder: retriever.holder.clone(),
            retriever: retriever.clone(),
            releases: release::Releases::default(),
            signed_writes: tokio::sync::Mutex::default(),
        })
    }
}

pub(crate) fn start(pusher: &Arc<Pusher>) {
    pusher.host.spawn(release::pass_on_forever(pusher.clone()));
    pusher.host.spawn(release::repeat_unheard(pusher.clone()));
}

pub(crate) async fn answer_offer(
    pusher: &Arc<Pusher>,
    channel: &MemberChannel,
    envelope: Envelope,
) -> Result<reply::Body, Refusal> {
    let answer = match envelope.read::<Ask>()?.body {
        Some(ask::Body::Offer(offer)) => offer::answer(pusher, channel, offer, envelope.hops_left).await?,
        Some(ask::Body::Renew(renew)) => {
            renew::answer(pusher, renew, envelope.hops_left).await.map(|()| Answer::default())?
        }
        None => return Err(unsupported()),
    };
    Ok(envelope::reply(&answer))
}

/// A lease from a peer, under which chunks may still be kept.
fn live_lease(pusher: &Pusher, bytes: &[u8]) -> Result<Lease, Refusal> {
    let lease = Lease::verify(bytes, &*pusher.host.compute).filter(|lease| lease.stage() != Stage::Released);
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
