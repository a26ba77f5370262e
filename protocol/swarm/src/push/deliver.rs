//! Placing chunks, with this node's own disk as a fallback or as an extra.

use std::collections::BTreeSet;
use std::sync::Arc;

use skep_coding::Overlay;
use skep_host::Lease;
use skep_host::world::StoreError;
use skep_proto::wire::refusal::Reason;

use super::keep::keep;
use super::place::{Placed, place_copies};
use super::{PushItem, Pusher, Sending, UploadError};

/// When chunks are written to this node's store even though they are not its share.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum KeepHere {
    Never,
    /// When the holders cannot take them now. Sync then finishes the push, after a restart too.
    IfNeeded,
    Always,
}

pub(crate) struct Delivered {
    pub holders: BTreeSet<Overlay>,
    /// The items that some holder had already.
    pub reused: u64,
    /// False if some chunks have fewer copies than were asked for.
    pub is_complete: bool,
}

pub(crate) async fn deliver(
    pusher: &Arc<Pusher>,
    lease: &Lease,
    items: Vec<PushItem>,
    copies: usize,
    keep_here: KeepHere,
    sending: Sending,
) -> Result<Delivered, UploadError> {
    let kept = if keep_here == KeepHere::Never { Vec::new() } else { items.clone() };
    let mut delivered = match place_copies(pusher, lease, items, copies, sending).await {
        Ok(Placed { holders, reused }) => Delivered { holders, reused, is_complete: true },
        Err(UploadError::TooFewCopies { .. } | UploadError::Full { .. }) if !kept.is_empty() => {
            Delivered { holders: BTreeSet::new(), reused: 0, is_complete: false }
        }
        Err(error) => return Err(error),
    };
    if !kept.is_empty() && (keep_here == KeepHere::Always || !delivered.is_complete) {
        keep(pusher, lease, kept).await.map_err(|refusal| match refusal.reason() {
            Reason::Full => UploadError::Store(StoreError::Full),
            Reason::Conflict => UploadError::Conflict,
            _ => UploadError::Store(StoreError::Failed(refusal.detail)),
        })?;
        delivered.holders.insert(pusher.host.overlay);
    }
    Ok(delivered)
}
