//! Puts chunks on this node's own disk, under a lease.

use std::sync::Arc;

use skep_coding::{Address, Chunk, replica};
use skep_host::refusal::refuse;
use skep_host::world::Batch;
use skep_host::{Holding, Lease, Stage};
use skep_proto::wire::{Refusal, refusal::Reason};
use tokio::sync::MutexGuard;

use super::{PushItem, Pusher};

pub(super) async fn keep(pusher: &Arc<Pusher>, lease: &Lease, items: Vec<PushItem>) -> Result<Vec<Address>, Refusal> {
    if pusher.membership.view().here().leaving {
        return Err(refuse(Reason::Other, "it is leaving the network"));
    }
    let _turn = refuse_conflicts(pusher, lease, &items).await?;
    let addresses: Vec<Address> = items.iter().map(|item| item.chunk.address()).collect();
    let holding = |item: &PushItem| Holding { address: item.chunk.address(), lease: lease.id(), mark: item.mark };
    let holdings = items.iter().map(holding).collect();
    let chunks = items.into_iter().map(|item| item.chunk).collect();
    if lease.stage() == Stage::Open {
        pusher.holder.open_leases.note_push(lease.id()).await?;
    }
    let written = pusher.host.store.write(Batch { leases: vec![*lease], chunks, holdings }).await;
    pusher.holder.after_push(&addresses, written.is_ok());
    if written?.is_empty() { Ok(addresses) } else { Err(refuse(Reason::Released, "the upload was removed")) }
}

/// Whether other bytes could have the same address.
pub(super) fn can_conflict(chunk: &Chunk) -> bool {
    chunk.is_single_owner() && !replica::is_replica(chunk)
}

/// Like [`can_conflict`]. Nobody races for a lease's own note, so every upload is spared an election.
pub(super) fn is_contestable(chunk: &Chunk, lease: &Lease) -> bool {
    can_conflict(chunk) && chunk.address() != lease.id().note_address()
}

/// A store keeps the first chunk that it gets for an address, so a receipt for another would be a lie. The guard must be
/// held until the chunks are written.
async fn refuse_conflicts<'a>(
    pusher: &'a Arc<Pusher>,
    lease: &Lease,
    items: &[PushItem],
) -> Result<Option<MutexGuard<'a, ()>>, Refusal> {
    let signed: Vec<&Chunk> =
        items.iter().map(|item| &item.chunk).filter(|chunk| is_contestable(chunk, lease)).collect();
    if signed.is_empty() {
        return Ok(None);
    }
    let turn = pusher.signed_writes.lock().await;
    let content = |chunk: &Chunk| chunk.wrapped().map(|content| content.address());
    let stored = pusher.host.store.get(signed.iter().map(|chunk| chunk.address()).collect()).await?;
    if signed.into_iter().zip(stored).any(|(new, old)| old.is_some_and(|old| content(&old) != content(new))) {
        return Err(refuse(Reason::Conflict, "other content is already at that address"));
    }
    Ok(Some(turn))
}
