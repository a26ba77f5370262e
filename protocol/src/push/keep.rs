//! Puts chunks on this node's own disk, under a lease.

use skep_coding::{Address, Chunk, replica};
use skep_proto::wire::{Refusal, refusal::Reason};
use tokio::sync::MutexGuard;

use super::Parcel;
use crate::context::Cx;
use crate::refusal::refuse;
use crate::world::Batch;
use crate::{Holding, Lease, Stage, sync};

pub(super) async fn keep(cx: &Cx, lease: &Lease, parcels: Vec<Parcel>) -> Result<Vec<Address>, Refusal> {
    if cx.view().here().leaving {
        return Err(refuse(Reason::Other, "it is leaving the network"));
    }
    let _turn = refuse_conflicts(cx, lease, &parcels).await?;
    let addresses: Vec<Address> = parcels.iter().map(|parcel| parcel.chunk.address()).collect();
    let holding = |parcel: &Parcel| Holding { address: parcel.chunk.address(), lease: lease.id(), mark: parcel.mark };
    let holdings = parcels.iter().map(holding).collect();
    let chunks = parcels.into_iter().map(|parcel| parcel.chunk).collect();
    if lease.stage() == Stage::Open {
        sync::note_push(cx, lease.id()).await?;
    }
    let written = cx.world.store.write(Batch { leases: vec![*lease], chunks, holdings }).await;
    sync::after_push(cx, &addresses, written.is_ok());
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
    cx: &'a Cx,
    lease: &Lease,
    parcels: &[Parcel],
) -> Result<Option<MutexGuard<'a, ()>>, Refusal> {
    let signed: Vec<&Chunk> =
        parcels.iter().map(|parcel| &parcel.chunk).filter(|chunk| is_contestable(chunk, lease)).collect();
    if signed.is_empty() {
        return Ok(None);
    }
    let turn = cx.signed_writes.lock().await;
    let content = |chunk: &Chunk| chunk.wrapped().map(|content| content.address());
    let stored = cx.world.store.get(signed.iter().map(|chunk| chunk.address()).collect()).await?;
    if signed.into_iter().zip(stored).any(|(new, old)| old.is_some_and(|old| content(&old) != content(new))) {
        return Err(refuse(Reason::Conflict, "other content is already at that address"));
    }
    Ok(Some(turn))
}
