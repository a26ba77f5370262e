//! Tells holders that an open lease is still wanted, so that they do not reclaim its chunks.

use std::collections::BTreeSet;

use futures::future::join_all;
use skep_coding::Overlay;
use skep_proto::limits;
use skep_proto::offer::{Answer, Ask, Renew, ask};
use skep_proto::wire::{Push, Refusal, request};

use super::live_lease;
use super::route::{self, Addressees};
use crate::context::Cx;
use crate::envelope::{self, Service};
use crate::refusal::{bounded, field, onward};
use crate::{Lease, sync};

/// Does what it can: a holder that is missed may reclaim its part, which is then sent again.
pub(crate) async fn renew(cx: &Cx, lease: &Lease, holders: &BTreeSet<Overlay>) {
    spread(cx, lease, holders, limits::HOPS).await;
}

pub(super) async fn answer(cx: &Cx, renew: Renew, hops_left: u32) -> Result<(), Refusal> {
    let lease = live_lease(cx, &renew.lease)?;
    let holders = bounded(renew.holders.as_chunks::<32>().0, limits::LISTED_PEERS, "holders")?;
    spread(cx, &lease, &holders.iter().copied().map(Overlay::from).collect(), onward(hops_left)).await;
    Ok(())
}

async fn spread(cx: &Cx, lease: &Lease, holders: &BTreeSet<Overlay>, hops_left: u32) {
    if holders.contains(&cx.overlay) {
        let _ = sync::note_push(cx, lease.id()).await;
    }
    let batches = route::to_nodes(&cx.view(), holders, hops_left);
    join_all(batches.into_iter().map(|batch| send(cx, lease, batch, hops_left))).await;
}

async fn send(cx: &Cx, lease: &Lease, Addressees { line, nodes }: Addressees, hops_left: u32) {
    let lease = field(&lease.to_bytes());
    let timeout = cx.settings.request_timeout;
    // A push of nothing, which every release takes as a sign of life.
    if nodes.contains(&line.overlay) {
        let _ = line.call(request::Body::Push(Push { lease: lease.clone(), ..Push::default() }), timeout).await;
    }
    let beyond = nodes.iter().filter(|node| **node != line.overlay);
    let renew = Renew { lease, holders: beyond.flat_map(|node| *node.as_bytes()).collect() };
    if !renew.holders.is_empty() {
        let ask = Ask { body: Some(ask::Body::Renew(renew)) };
        let _ = envelope::call::<Answer>(&line, Service::Offer, &ask, hops_left, timeout).await;
    }
}
