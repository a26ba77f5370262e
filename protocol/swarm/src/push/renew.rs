//! Tells holders that an open lease is still wanted, so that they do not reclaim its chunks.

use std::collections::BTreeSet;

use futures::future::join_all;
use skep_coding::Overlay;
use skep_host::Lease;
use skep_host::refusal::{bounded, field, onward};
use skep_proto::limits;
use skep_proto::offer::{Answer, Ask, Renew, ask};
use skep_proto::wire::{Push, Refusal, request};

use super::route::{self, Addressees};
use super::{Pusher, live_lease};
use crate::overlay::envelope::{self, Subject};

/// Does what it can: a holder that is missed may reclaim its part, which is then sent again.
pub(crate) async fn renew(pusher: &Pusher, lease: &Lease, holders: &BTreeSet<Overlay>) {
    spread(pusher, lease, holders, limits::HOPS).await;
}

pub(super) async fn answer(pusher: &Pusher, renew: Renew, hops_left: u32) -> Result<(), Refusal> {
    let lease = live_lease(pusher, &renew.lease)?;
    let holders = bounded(renew.holders.as_chunks::<32>().0, limits::LISTED_PEERS, "holders")?;
    spread(pusher, &lease, &holders.iter().copied().map(Overlay::from).collect(), onward(hops_left)).await;
    Ok(())
}

async fn spread(pusher: &Pusher, lease: &Lease, holders: &BTreeSet<Overlay>, hops_left: u32) {
    if holders.contains(&pusher.host.overlay) {
        let _ = pusher.holder.open_leases.note_push(lease.id()).await;
    }
    let batches = route::to_nodes(&pusher.membership.view(), holders, hops_left);
    join_all(batches.into_iter().map(|batch| send(lease, batch, hops_left))).await;
}

async fn send(lease: &Lease, Addressees { channel, nodes }: Addressees, hops_left: u32) {
    let lease = field(&lease.to_bytes());
    // A push of nothing, which every release takes as a sign of life.
    if nodes.contains(&channel.overlay) {
        let _ = channel.call(request::Body::Push(Push { lease: lease.clone(), ..Push::default() })).await;
    }
    let beyond = nodes.iter().filter(|node| **node != channel.overlay);
    let renew = Renew { lease, holders: beyond.flat_map(|node| *node.as_bytes()).collect() };
    if !renew.holders.is_empty() {
        let ask = Ask { body: Some(ask::Body::Renew(renew)) };
        let _ = envelope::call::<Answer>(&channel, Subject::Offer, &ask, hops_left).await;
    }
}
