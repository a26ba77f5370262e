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
    let _turn = refuse_conflicts(cx, &parcels).await?;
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

/// A store keeps the first chunk that it gets for an address, so a receipt for another would be a lie. The guard must be
/// held until the chunks are written.
async fn refuse_conflicts<'a>(cx: &'a Cx, parcels: &[Parcel]) -> Result<Option<MutexGuard<'a, ()>>, Refusal> {
    let signed: Vec<&Chunk> = parcels.iter().map(|parcel| &parcel.chunk).filter(|chunk| can_conflict(chunk)).collect();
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
