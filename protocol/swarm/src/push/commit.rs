//! Takes a lease's commit to the nodes that hold its chunks.

use std::collections::BTreeSet;

use futures::future::join_all;
use skep_coding::Overlay;
use skep_host::refusal::{bounded, field, malformed, onward, word};
use skep_host::world::Batch;
use skep_host::{Lease, Stage};
use skep_proto::limits;
use skep_proto::wire::{Commit, Receipt, Receipts, Refusal, reply, request};

use super::{Pusher, receipt, route};
use crate::overlay::MemberChannel;

/// Returns those of `holders` that did not confirm the commit on their disk.
pub(crate) async fn commit(pusher: &Pusher, lease: &Lease, mut holders: BTreeSet<Overlay>) -> BTreeSet<Overlay> {
    for receipt in spread(pusher, lease, &holders, limits::HOPS).await {
        if let Some(holder) = receipt::signer(&pusher.host, lease, &receipt) {
            holders.remove(&holder);
        }
    }
    holders
}

pub(crate) async fn answer(pusher: &Pusher, commit: Commit) -> Result<Receipts, Refusal> {
    let _urgent = (commit.hops_left > 0).then(|| pusher.membership.urgent());
    let lease = Lease::verify(&commit.lease, &*pusher.host.compute).filter(|lease| lease.stage() == Stage::Committed);
    let lease = lease.ok_or_else(|| malformed("lease"))?;
    let holders = bounded(&commit.holders, limits::LISTED_PEERS, "holders")?.iter();
    let holders = holders.map(|holder| word(holder, "overlay")).collect::<Result<_, _>>()?;
    Ok(Receipts { receipts: spread(pusher, &lease, &holders, onward(commit.hops_left)).await, trouble: None })
}

async fn spread(pusher: &Pusher, lease: &Lease, holders: &BTreeSet<Overlay>, hops_left: u32) -> Vec<Receipt> {
    let batches = route::to_nodes(&pusher.membership.view(), holders, hops_left);
    let remote = join_all(batches.iter().map(|batch| send(lease, &batch.channel, &batch.nodes, hops_left)));
    let local = async { if holders.contains(&pusher.host.overlay) { confirm(pusher, lease).await } else { None } };
    let (remote, local) = futures::join!(remote, local);
    remote.into_iter().flatten().chain(local).collect()
}

async fn send(lease: &Lease, channel: &MemberChannel, holders: &[Overlay], hops_left: u32) -> Vec<Receipt> {
    let commit = Commit {
        lease: field(&lease.to_bytes()),
        holders: holders.iter().map(|holder| field(holder.as_bytes())).collect(),
        hops_left: if holders == [channel.overlay] { 0 } else { hops_left },
    };
    match channel.call(request::Body::Commit(commit)).await {
        Ok(reply::Body::Receipts(receipts)) => receipts.receipts.into_iter().take(holders.len()).collect(),
        _ => Vec::new(),
    }
}

/// A node that may have lost any of the lease's chunks, or is leaving, gives no receipt. The uploader then looks.
async fn confirm(pusher: &Pusher, lease: &Lease) -> Option<Receipt> {
    let store = &pusher.host.store;
    if pusher.membership.view().here().leaving {
        return None;
    }
    pusher.host.store.lease(lease.id()).await.ok()?.filter(|known| known.stage() != Stage::Released)?;
    store.write(Batch { leases: vec![*lease], ..Batch::default() }).await.ok()?;
    pusher.holder.open_leases.has_kept_all(&lease.id()).then(|| receipt::sign(&pusher.host, lease, &[]))
}
