//! Pins: a lease of this node's own on someone's content, with a whole copy kept here.
//!
//! The holders keep the content under that lease too, so it outlives its uploader's `rm`.

use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level, Node, Reference};
use skep_proto::limits;

use super::describe::{claims, highest_level};
use super::mend::{Mender, Urgency};
use super::walk::walk;
use super::{RepairError, adopt, trees};
use crate::context::Cx;
use crate::file::journal::{self, open_note};
use crate::file::{Unfinished, fetch_root};
use crate::push::KeepHere;
use crate::retrieval::Caching;
use crate::world::{Note, Shelf, StoreError};
use crate::{Lease, LeaseId, ReadError, Stage, sync};

/// Lease ids, by reference and then by that id: two pins made at once must both be found again.
const PINS: Shelf = Shelf("pins");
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

async fn entries(cx: &Cx, reference: &Reference) -> Result<Vec<Vec<u8>>, StoreError> {
    let prefix = key_of(reference);
    let page = cx.world.notebook.scan(PINS, prefix.clone(), limits::BATCH_CHUNKS).await?;
    Ok(page.into_iter().map(|(key, _)| key).filter(|key| key.starts_with(&prefix)).collect())
}

pub(crate) async fn is_pinned(cx: &Cx, reference: &Reference) -> Result<bool, StoreError> {
    Ok(!entries(cx, reference).await?.is_empty())
}

pub(crate) async fn list(cx: &Cx, after: Option<Reference>, limit: usize) -> Result<Vec<Reference>, StoreError> {
    let from = after.map(|after| [key_of(&after), vec![0xff; 33]].concat()).unwrap_or_default();
    let page = cx.world.notebook.scan(PINS, from, limit).await?;
    let mut pins: Vec<Reference> = page.iter().filter_map(|(_, value)| value[..].try_into().ok()).collect();
    pins.dedup();
    Ok(pins)
}

/// Returns false if it was pinned already.
pub(crate) async fn pin(cx: &Cx, reference: Reference) -> Result<bool, RepairError> {
    let failed = |error: StoreError| RepairError::Push(error.into());
    if is_pinned(cx, &reference).await.map_err(failed)? {
        return Ok(false);
    }
    let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::ReadOnly).await.chunk;
    let root = root.map_err(ReadError::of_root)?;
    let level = highest_level(&claims(cx, reference.address).await);

    let id = journal::open_pin(cx).await.map_err(failed)?;
    let mut unfinished = Unfinished { cx: cx.clone(), id: Some(id), root: None };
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
    let pinned =
        Note { shelf: PINS, key: [&key_of(&reference)[..], &id.0].concat(), value: Some(reference.to_bytes()) };
    cx.world.notebook.write(vec![pinned, open_note(id, false)]).await.map_err(failed)?;
    unfinished.id = None;
    adopt(cx, reference);
    Ok(true)
}

/// Returns false if it was not pinned.
pub(crate) async fn unpin(cx: &Cx, reference: &Reference) -> Result<bool, StoreError> {
    let keys = entries(cx, reference).await?;
    if keys.is_empty() {
        return Ok(false);
    }
    sync::release(cx, &keys.iter().filter_map(|key| key.last_chunk().copied().map(LeaseId)).collect::<Vec<_>>())
        .await?;
    cx.world.notebook.write(keys.into_iter().map(|key| Note { shelf: PINS, key, value: None }).collect()).await?;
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
