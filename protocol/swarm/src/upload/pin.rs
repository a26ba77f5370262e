//! Pins: a lease of this node's own on someone's content, with a whole copy kept here.
//!
//! The holders keep the content under that lease too, so it outlives its uploader's `rm`.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Chunk, Level, Node, Reference};
use skep_host::lease::is_live;
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::{limits, notes};

use super::tree_repair::{TreeRepair, Urgency};
use super::{Unfinished, Uploader};
use crate::download::walk::walk;
use crate::download::{fetch_root, trees};
use crate::push::{KeepHere, Sending, deliver, release};
use crate::retrieval::Caching;
use crate::retrieval::describe::{claims, highest_level};
use crate::{ReadError, RepairError};

/// Lease ids, by reference and then by that id: two pins made at once must both be found again.
pub const PINS: Shelf = Shelf("pins");
/// The same, for those whose copy here may not be whole: they are being made, were cut short, or were recalled.
const UNFINISHED: Shelf = Shelf("unfinished-pins");
const TREES_AT_ONCE: usize = 32;

/// The state of this node's own copy of pinned content.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PinCheck {
    /// Its chunks, with parities and without replicas.
    pub total: u64,
    /// Those that are not here.
    pub missing: u64,
    /// Those that were here and failed their hash.
    pub invalid: u64,
}

/// A plain reference is padded, so that it is no prefix of an encrypted one.
fn key_of(reference: &Reference) -> Vec<u8> {
    [&reference.address.as_bytes()[..], &[u8::from(reference.key.is_some())], &reference.key.unwrap_or_default()]
        .concat()
}

fn entry(shelf: Shelf, id: LeaseId, reference: &Reference) -> Note {
    Note { shelf, key: [&key_of(reference)[..], &id.0].concat(), value: Some(reference.to_bytes()) }
}

/// What the network is told of a pin. Its lease's id says that it is one.
pub(crate) fn note(reference: Vec<u8>) -> notes::Upload {
    notes::Upload { reference: reference.into(), ..notes::Upload::default() }
}

/// The entries of a pin that only the network knew of.
pub(crate) fn recalled(id: LeaseId, reference: &Reference) -> [Note; 2] {
    [PINS, UNFINISHED].map(|shelf| entry(shelf, id, reference))
}

pub(crate) fn pages(uploader: &Uploader) -> Pages<'_> {
    Pages::new(&uploader.host, PINS, Vec::new())
}

pub(crate) fn unfinished_pages(uploader: &Uploader) -> Pages<'_> {
    Pages::new(&uploader.host, UNFINISHED, Vec::new())
}

async fn leases(uploader: &Uploader, shelf: Shelf, reference: &Reference) -> Result<Vec<LeaseId>, StoreError> {
    let prefix = key_of(reference);
    let page = uploader.host.notebook.scan(shelf, prefix.clone(), limits::BATCH_CHUNKS).await?;
    Ok(page.iter().filter_map(|(key, _)| key.strip_prefix(&prefix[..])?.try_into().ok()).map(LeaseId).collect())
}

pub(crate) async fn is_pinned(uploader: &Uploader, reference: &Reference) -> Result<bool, StoreError> {
    // An old copy of the notebook has pins that were undone since.
    let stages = uploader.host.store.leases(leases(uploader, PINS, reference).await?).await?;
    Ok(stages.iter().any(is_live))
}

pub(crate) async fn list(
    uploader: &Uploader,
    after: Option<Reference>,
    limit: usize,
) -> Result<Vec<Reference>, StoreError> {
    let from = after.map(|after| [key_of(&after), vec![0xff; 33]].concat()).unwrap_or_default();
    let mut pages = Pages::new(&uploader.host, PINS, from);
    let mut pins: Vec<Reference> = Vec::new();
    while pins.len() < limit
        && let Some(page) = pages.next().await?
    {
        let ids = page.iter().map(|(key, _)| key.last_chunk().copied().map_or(LeaseId::MIN, LeaseId)).collect();
        let live = page.iter().zip(uploader.host.store.leases(ids).await?).filter(|(_, lease)| is_live(lease));
        pins.extend(live.filter_map(|((_, value), _)| Reference::try_from(&value[..]).ok()));
        pins.dedup();
    }
    pins.truncate(limit);
    Ok(pins)
}

fn failed(error: StoreError) -> RepairError {
    RepairError::Push(error.into())
}

/// Returns false if it was pinned already.
pub(crate) async fn pin(uploader: &Arc<Uploader>, reference: Reference) -> Result<bool, RepairError> {
    if is_pinned(uploader, &reference).await.map_err(failed)? {
        finish(uploader, reference).await?;
        return Ok(false);
    }
    let root = fetch(uploader, &reference).await?;
    let id = LeaseId::of_kind(&uploader.host.key.public().owner(), uploader.host.random(), true);
    let mut unfinished = Unfinished::new(uploader, id);
    let begun = entry(UNFINISHED, id, &reference);
    unfinished.erase_with_it(&begun);
    uploader.host.notebook.write(vec![begun]).await.map_err(failed)?;
    copy(uploader, id, reference, root).await?;
    unfinished.keep();
    Ok(true)
}

async fn fetch(uploader: &Uploader, reference: &Reference) -> Result<Chunk, ReadError> {
    fetch_root(&uploader.retriever, reference.address, Level::Paranoid, Caching::ReadOnly)
        .await
        .chunk
        .map_err(ReadError::of_root)
}

/// Completes the copy of a pin that is listed already.
async fn finish(uploader: &Arc<Uploader>, reference: Reference) -> Result<(), RepairError> {
    let listed = leases(uploader, PINS, &reference).await.map_err(failed)?;
    for id in leases(uploader, UNFINISHED, &reference).await.map_err(failed)? {
        if listed.contains(&id) && is_live(&uploader.host.store.lease(id).await.map_err(failed)?) {
            copy(uploader, id, reference, fetch(uploader, &reference).await?).await?;
        }
    }
    Ok(())
}

/// A pin that the last run left unfinished may have been acknowledged, if this disk is an old copy. So it stays.
pub(crate) async fn list_unfinished(uploader: &Uploader) {
    let mut pages = unfinished_pages(uploader);
    while let Ok(Some(page)) = pages.next().await {
        let notes = page.into_iter().map(|(key, value)| Note { shelf: PINS, key, value: Some(value) });
        if let Err(error) = uploader.host.notebook.write(notes.collect()).await {
            return tracing::warn!(%error, "cannot list the pins that were cut short");
        }
    }
}

pub(crate) async fn finish_unfinished(uploader: &Arc<Uploader>) {
    let mut pages = unfinished_pages(uploader);
    while let Ok(Some(page)) = pages.next().await {
        for (_, value) in page {
            let Ok(reference) = Reference::try_from(&value[..]) else { continue };
            if let Err(error) = Box::pin(finish(uploader, reference)).await {
                tracing::warn!(root = %reference.address, %error, "this node's copy of a pin is not whole; pin it again");
            }
        }
    }
}

async fn copy(uploader: &Arc<Uploader>, id: LeaseId, reference: Reference, root: Chunk) -> Result<(), RepairError> {
    let level = highest_level(&claims(&uploader.retriever, reference.address).await);
    let lease = Lease::sign(&uploader.host.key, id, Stage::Committed);
    let repair = &TreeRepair { uploader, lease: &lease, urgency: Urgency::Asked, keep_here: KeepHere::Always };
    let copy = |tree| async move {
        repair.run(tree, level).await?.beyond_repair.map_or(Ok(()), |lost| Err(RepairError::Read(lost)))
    };
    if Node::parse(&root, reference.key.as_ref()).is_err() && reference.key.is_none() {
        repair.push(vec![root.into()]).await?;
    } else {
        copy(reference).await?;
        let mut batches = trees::below(&uploader.retriever, reference).await;
        while let Some(batch) = batches.try_next().await? {
            stream::iter(batch).map(copy).buffered(TREES_AT_ONCE).boxed().try_collect::<()>().await?;
        }
    }
    let _urgent = uploader.membership.urgent();
    let items = super::note::items(&uploader.host.key, id, &note(reference.to_bytes()));
    deliver(
        &uploader.pusher,
        &lease,
        items,
        uploader.membership.view().required_copies(),
        KeepHere::IfNeeded,
        Sending::Everything,
    )
    .await?;
    let finished = Note { value: None, ..entry(UNFINISHED, id, &reference) };
    uploader.host.notebook.write(vec![entry(PINS, id, &reference), finished]).await.map_err(failed)?;
    uploader.stored.emit(&reference);
    Ok(())
}

/// Returns false if it was not pinned.
pub(crate) async fn unpin(uploader: &Uploader, reference: &Reference) -> Result<bool, StoreError> {
    let ids = leases(uploader, PINS, reference).await?;
    if ids.is_empty() {
        return Ok(false);
    }
    release::release(&uploader.pusher, &ids).await?;
    let entries = ids.into_iter().flat_map(|id| recalled(id, reference));
    uploader.host.notebook.write(entries.map(|entry| Note { value: None, ..entry }).collect()).await?;
    Ok(true)
}

pub(crate) async fn check(uploader: &Uploader, reference: Reference) -> Result<PinCheck, StoreError> {
    let mut check = PinCheck::default();
    let mut batches = stream::iter([Ok(vec![reference])]).chain(trees::below(&uploader.retriever, reference).await);
    while let Some(Ok(batch)) = batches.next().await {
        for tree in batch {
            check.count(uploader, vec![tree.address]).await?;
            let root = fetch_root(&uploader.retriever, tree.address, Level::Paranoid, Caching::ReadOnly).await.chunk;
            let Some(root) = root.ok().and_then(|root| Node::parse(&root, tree.key.as_ref()).ok()) else { continue };
            let mut groups = walk(&uploader.retriever, &root).boxed();
            while let Some(group) = groups.next().await {
                check.count(uploader, group.map(|(parent, _)| parent.addresses().to_vec()).unwrap_or_default()).await?;
            }
        }
    }
    uploader.holder.notice_damage();
    Ok(check)
}

impl PinCheck {
    async fn count(&mut self, uploader: &Uploader, addresses: Vec<Address>) -> Result<(), StoreError> {
        let held = uploader.host.store.holds(addresses.clone(), None).await?;
        for (held, read) in held.into_iter().zip(uploader.host.store.get(addresses).await?) {
            self.total += 1;
            self.missing += u64::from(!held);
            self.invalid += u64::from(held && read.is_none());
        }
        Ok(())
    }
}
