//! Takes a lease's commit to the nodes that hold its chunks.

use std::collections::BTreeSet;

use futures::future::join_all;
use skep_coding::Overlay;
use skep_proto::limits;
use skep_proto::wire::{Commit, Receipt, Receipts, Refusal, reply, request};

use super::{receipt, route};
use crate::call::Line;
use crate::context::Cx;
use crate::refusal::{bounded, field, malformed, onward, word};
use crate::world::Batch;
use crate::{Lease, Stage, sync};

/// Returns those of `holders` that did not confirm the commit on their disk.
pub(crate) async fn commit(cx: &Cx, lease: &Lease, mut holders: BTreeSet<Overlay>) -> BTreeSet<Overlay> {
    for receipt in spread(cx, lease, &holders, limits::HOPS).await {
        if let Some(holder) = receipt::signer(cx, lease, &receipt) {
            holders.remove(&holder);
        }
    }
    holders
}

pub(crate) async fn answer(cx: &Cx, commit: Commit) -> Result<Receipts, Refusal> {
    let _urgent = (commit.hops_left > 0).then(|| cx.membership.urgent());
    let lease = Lease::verify(&commit.lease, &*cx.world.compute).filter(|lease| lease.stage() == Stage::Committed);
    let lease = lease.ok_or_else(|| malformed("lease"))?;
    let holders = bounded(&commit.holders, limits::LISTED_PEERS, "holders")?.iter();
    let holders = holders.map(|holder| word(holder, "overlay")).collect::<Result<_, _>>()?;
    Ok(Receipts { receipts: spread(cx, &lease, &holders, onward(commit.hops_left)).await, trouble: None })
}

async fn spread(cx: &Cx, lease: &Lease, holders: &BTreeSet<Overlay>, hops_left: u32) -> Vec<Receipt> {
    let batches = route::to_nodes(&cx.view(), holders, hops_left);
    let remote = join_all(batches.iter().map(|batch| send(cx, lease, &batch.line, &batch.nodes, hops_left)));
    let local = async { if holders.contains(&cx.overlay) { confirm(cx, lease).await } else { None } };
    let (remote, local) = futures::join!(remote, local);
    remote.into_iter().flatten().chain(local).collect()
}

async fn send(cx: &Cx, lease: &Lease, line: &Line, holders: &[Overlay], hops_left: u32) -> Vec<Receipt> {
    let commit = Commit {
        lease: field(&lease.to_bytes()),
        holders: holders.iter().map(|holder| field(holder.as_bytes())).collect(),
        hops_left: if holders == [line.overlay] { 0 } else { hops_left },
    };
    match line.call(request::Body::Commit(commit), cx.settings.request_timeout).await {
        Ok(reply::Body::Receipts(receipts)) => receipts.receipts.into_iter().take(holders.len()).collect(),
        _ => Vec::new(),
    }
}

/// A node that may have lost any of the lease's chunks, or is leaving, gives no receipt. The uploader then looks.
async fn confirm(cx: &Cx, lease: &Lease) -> Option<Receipt> {
    let store = &cx.world.store;
    if cx.view().here().leaving {
        return None;
    }
    cx.lease(lease.id()).await.ok()?.filter(|known| known.stage() != Stage::Released)?;
    store.write(Batch { leases: vec![*lease], ..Batch::default() }).await.ok()?;
    sync::has_kept_all(cx, &lease.id()).then(|| receipt::sign(cx, lease, &[]))
}
