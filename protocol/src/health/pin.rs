//! Pins: a lease of this node's own on someone's content, with a whole copy kept here.
//!
//! The holders keep the content under that lease too, so it outlives its uploader's `rm`.

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Chunk, Level, Node, Reference};
use skep_proto::{limits, notes};

use super::describe::{claims, highest_level};
use super::mend::{Mender, Urgency};
use super::walk::walk;
use super::{RepairError, adopt, trees};
use crate::context::Cx;
use crate::file::{self, Unfinished, fetch_root};
use crate::lease::is_live;
use crate::notebook::Pages;
use crate::push::{KeepHere, Sending, deliver};
use crate::retrieval::Caching;
use crate::world::{Note, Shelf, StoreError};
use crate::{Lease, LeaseId, ReadError, Stage, sync};

/// Lease ids, by reference and then by that id: two pins made at once must both be found again.
pub(crate) const PINS: Shelf = Shelf("pins");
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

pub(crate) fn pages(cx: &Cx) -> Pages<'_> {
    Pages::new(cx, PINS, Vec::new())
}

pub(crate) fn unfinished_pages(cx: &Cx) -> Pages<'_> {
    Pages::new(cx, UNFINISHED, Vec::new())
}

async fn leases(cx: &Cx, shelf: Shelf, reference: &Reference) -> Result<Vec<LeaseId>, StoreError> {
    let prefix = key_of(reference);
    let page = cx.world.notebook.scan(shelf, prefix.clone(), limits::BATCH_CHUNKS).await?;
    Ok(page.iter().filter_map(|(key, _)| key.strip_prefix(&prefix[..])?.try_into().ok()).map(LeaseId).collect())
}

pub(crate) async fn is_pinned(cx: &Cx, reference: &Reference) -> Result<bool, StoreError> {
    // An old copy of the notebook has pins that were undone since.
    let stages = cx.world.store.leases(leases(cx, PINS, reference).await?).await?;
    Ok(stages.iter().any(is_live))
}

pub(crate) async fn list(cx: &Cx, after: Option<Reference>, limit: usize) -> Result<Vec<Reference>, StoreError> {
    let from = after.map(|after| [key_of(&after), vec![0xff; 33]].concat()).unwrap_or_default();
    let mut pages = Pages::new(cx, PINS, from);
    let mut pins: Vec<Reference> = Vec::new();
    while pins.len() < limit
        && let Some(page) = pages.next().await?
    {
        let ids = page.iter().map(|(key, _)| key.last_chunk().copied().map_or(LeaseId::MIN, LeaseId)).collect();
        let live = page.iter().zip(cx.world.store.leases(ids).await?).filter(|(_, lease)| is_live(lease));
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
pub(crate) async fn pin(cx: &Cx, reference: Reference) -> Result<bool, RepairError> {
    if is_pinned(cx, &reference).await.map_err(failed)? {
        finish(cx, reference).await?;
        return Ok(false);
    }
    let root = fetch(cx, &reference).await?;
    let id = LeaseId::of_kind(&cx.identity.key.public().owner(), cx.random(), true);
    let mut unfinished = Unfinished::new(cx, id);
    let begun = entry(UNFINISHED, id, &reference);
    unfinished.erase_with_it(&begun);
    cx.world.notebook.write(vec![begun]).await.map_err(failed)?;
    copy(cx, id, reference, root).await?;
    unfinished.keep();
    Ok(true)
}

async fn fetch(cx: &Cx, reference: &Reference) -> Result<Chunk, ReadError> {
    fetch_root(cx, reference.address, Level::Paranoid, Caching::ReadOnly).await.chunk.map_err(ReadError::of_root)
}

/// Completes the copy of a pin that is listed already.
async fn finish(cx: &Cx, reference: Reference) -> Result<(), RepairError> {
    let listed = leases(cx, PINS, &reference).await.map_err(failed)?;
    for id in leases(cx, UNFINISHED, &reference).await.map_err(failed)? {
        if listed.contains(&id) && is_live(&cx.lease(id).await.map_err(failed)?) {
            copy(cx, id, reference, fetch(cx, &reference).await?).await?;
        }
    }
    Ok(())
}

/// A pin that the last run left unfinished may have been acknowledged, if this disk is an old copy. So it stays.
pub(crate) async fn list_unfinished(cx: &Cx) {
    let mut pages = unfinished_pages(cx);
    while let Ok(Some(page)) = pages.next().await {
        let notes = page.into_iter().map(|(key, value)| Note { shelf: PINS, key, value: Some(value) });
        if let Err(error) = cx.world.notebook.write(notes.collect()).await {
            return tracing::warn!(%error, "cannot list the pins that were cut short");
        }
    }
}

pub(crate) async fn finish_unfinished(cx: &Cx) {
    let mut pages = unfinished_pages(cx);
    while let Ok(Some(page)) = pages.next().await {
        for (_, value) in page {
            let Ok(reference) = Reference::try_from(&value[..]) else { continue };
            if let Err(error) = Box::pin(finish(cx, reference)).await {
                tracing::warn!(root = %reference.address, %error, "this node's copy of a pin is not whole; pin it again");
            }
        }
    }
}

async fn copy(cx: &Cx, id: LeaseId, reference: Reference, root: Chunk) -> Result<(), RepairError> {
    let level = highest_level(&claims(cx, reference.address).await);
    let lease = Lease::sign(&cx.identity.key, id, Stage::Committed);
    let mender = &Mender { cx, lease: &lease, urgency: Urgency::Asked, keep_here: KeepHere::Always };
    let copy = |tree| async move {
        mender.mend(tree, level).await?.beyond_repair.map_or(Ok(()), |lost| Err(RepairError::Read(lost)))
    };
    if Node::parse(&root, reference.key.as_ref()).is_err() && reference.key.is_none() {
        mender.push(vec![root.into()]).await?;
    } else {
        copy(reference).await?;
        let mut batches = trees::below(cx, reference).await;
        while let Some(batch) = batches.try_next().await? {
            stream::iter(batch).map(copy).buffered(TREES_AT_ONCE).boxed().try_collect::<()>().await?;
        }
    }
    let _urgent = cx.membership.urgent();
    let parcels = file::note::parcels(&cx.identity.key, id, &note(reference.to_bytes()));
    deliver(cx, &lease, parcels, cx.view().required_copies(), KeepHere::IfNeeded, Sending::Everything).await?;
    let finished = Note { value: None, ..entry(UNFINISHED, id, &reference) };
    cx.world.notebook.write(vec![entry(PINS, id, &reference), finished]).await.map_err(failed)?;
    adopt(cx, reference);
    Ok(())
}

/// Returns false if it was not pinned.
pub(crate) async fn unpin(cx: &Cx, reference: &Reference) -> Result<bool, StoreError> {
    let ids = leases(cx, PINS, reference).await?;
    if ids.is_empty() {
        return Ok(false);
    }
    sync::release(cx, &ids).await?;
    let entries = ids.into_iter().flat_map(|id| recalled(id, reference));
    cx.world.notebook.write(entries.map(|entry| Note { value: None, ..entry }).collect()).await?;
    Ok(true)
}

pub(crate) async fn check(cx: &Cx, reference: Reference) -> Result<PinCheck, StoreError> {
    let mut check = PinCheck::default();
    let mut batches = stream::iter([Ok(vec![reference])]).chain(trees::below(cx, reference).await);
    while let Some(Ok(batch)) = batches.next().await {
        for tree in batch {
            check.count(cx, vec![tree.address]).await?;
            let root = fetch_root(cx, tree.address, Level::Paranoid, Caching::ReadOnly).await.chunk;
            let Some(root) = root.ok().and_then(|root| Node::parse(&root, tree.key.as_ref()).ok()) else { continue };
            let mut groups = walk(cx, &root).boxed();
            while let Some(group) = groups.next().await {
                check.count(cx, group.map(|(parent, _)| parent.addresses().to_vec()).unwrap_or_default()).await?;
            }
        }
    }
    sync::notice_damage(cx);
    Ok(check)
}

impl PinCheck {
    async fn count(&mut self, cx: &Cx, addresses: Vec<Address>) -> Result<(), StoreError> {
        let held = cx.world.store.holds(addresses.clone(), None).await?;
        for (held, read) in held.into_iter().zip(cx.world.store.get(addresses).await?) {
            self.total += 1;
            self.missing += u64::from(!held);
            self.invalid += u64::from(held && read.is_none());
        }
        Ok(())
    }
}
