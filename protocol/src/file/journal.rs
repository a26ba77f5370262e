//! This node's own uploads, on disk. Only it can release them.

use parking_lot::Mutex;
use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level, Reference};
use skep_proto::notes;

use crate::context::Cx;
use crate::health::verdict;
use crate::notebook::Pages;
use crate::world::{Note, Shelf, StoreError};
use crate::{LastCheck, LeaseId, Stage, sync};

/// By lease id. Whatever is here at a start was cut short.
const OPEN: Shelf = Shelf("open-uploads");
/// By root address and lease id.
pub(crate) const COMMITTED: Shelf = Shelf("uploads");
pub(super) const PAGE_ENTRIES: usize = 256;

/// One of this node's uploads. Those of the same content are one entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UploadEntry {
    /// What to read it by.
    pub reference: Reference,
    /// What the uploader called it, if anything.
    pub name: String,
    /// Its length in bytes.
    pub size: u64,
    /// Its redundancy level.
    pub level: Level,
    /// When it was last uploaded.
    pub unix_secs: u64,
    /// Whether it is bare chunks, not a file.
    pub lone_chunk: bool,
    /// Whether its reference is a manifest's.
    pub manifest: bool,
    /// What this node last found.
    pub health: Option<LastCheck>,
}

fn committed_key(root: &Address, id: &LeaseId) -> Vec<u8> {
    [&root.as_bytes()[..], &id.0].concat()
}

/// Lease ids that are on disk as open, and that no upload has used yet.
///
/// A lease must be on disk before anything is pushed under it, or a crash would leave chunks that nobody can release.
/// Each commit sets aside the next id in the same write, which spares a small upload a disk sync of its own.
#[derive(Default)]
pub(crate) struct Reserved(Mutex<Vec<LeaseId>>);

pub(super) fn new_id(cx: &Cx) -> LeaseId {
    LeaseId::of_kind(&cx.identity.key.public().owner(), cx.random(), false)
}

pub(crate) fn open_note(id: LeaseId, is_open: bool) -> Note {
    Note { shelf: OPEN, key: id.0.to_vec(), value: is_open.then(Vec::new) }
}

/// An id that the next start will release, unless it is committed first.
pub(super) async fn open(cx: &Cx) -> Result<LeaseId, StoreError> {
    if let Some(id) = cx.reserved.0.lock().pop() {
        return Ok(id);
    }
    let id = new_id(cx);
    cx.world.notebook.write(vec![open_note(id, true)]).await.map(|()| id)
}

/// Like [`open`], for a pin.
pub(crate) async fn open_pin(cx: &Cx) -> Result<LeaseId, StoreError> {
    let id = LeaseId::of_kind(&cx.identity.key.public().owner(), cx.random(), true);
    cx.world.notebook.write(vec![open_note(id, true)]).await.map(|()| id)
}

pub(super) fn committed_note(id: LeaseId, root: &Address, upload: &notes::Upload) -> Note {
    Note { shelf: COMMITTED, key: committed_key(root, &id), value: Some(upload.encode_to_vec()) }
}

pub(super) async fn record_commit(
    cx: &Cx,
    id: LeaseId,
    root: &Address,
    upload: &notes::Upload,
) -> Result<(), StoreError> {
    let committed = committed_note(id, root, upload);
    let next = new_id(cx);
    cx.world.notebook.write(vec![committed, open_note(id, false), open_note(next, true)]).await?;
    cx.reserved.0.lock().push(next);
    Ok(())
}

/// Gives back the unused ids at a clean stop, so that the next start has nothing to release.
pub(crate) async fn close(cx: &Cx) -> Result<(), StoreError> {
    let unused: Vec<Note> = cx.reserved.0.lock().drain(..).map(|id| open_note(id, false)).collect();
    if unused.is_empty() { Ok(()) } else { cx.world.notebook.write(unused).await }
}

/// Frees whatever an upload that failed has stored.
pub(super) async fn abandon(cx: &Cx, id: LeaseId, root: Option<Address>) {
    let freed = async {
        let mut notes = vec![open_note(id, !sync::release(cx, &[id]).await?)];
        notes.extend(root.map(|root| Note { shelf: COMMITTED, key: committed_key(&root, &id), value: None }));
        cx.world.notebook.write(notes).await
    };
    if let Err(error) = freed.await {
        tracing::warn!(%error, "cannot release an upload that failed");
    }
}

/// Frees the uploads that the last run left unfinished. It must be called before any new one begins.
pub(crate) async fn abandon_unfinished(cx: &Cx) -> Result<(), StoreError> {
    let unfinished = cx.world.notebook.scan(OPEN, Vec::new(), 4 * PAGE_ENTRIES).await?;
    let owner = cx.clone();
    cx.spawn(async move {
        owner.membership.ready().await;
        for id in unfinished.into_iter().filter_map(|(key, _)| key.try_into().ok()) {
            abandon(&owner, LeaseId(id), None).await;
        }
    });
    Ok(())
}

/// The entries on `shelf` for one root, a page at a time.
pub(crate) async fn of_root(
    cx: &Cx,
    shelf: Shelf,
    root: &Address,
    limit: usize,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
    let mut entries = cx.world.notebook.scan(shelf, root.as_bytes().to_vec(), limit).await?;
    entries.retain(|(key, _)| key.starts_with(root.as_bytes()));
    Ok(entries)
}

pub(super) fn lease_in(key: &[u8]) -> Option<LeaseId> {
    Some(LeaseId(key.get(32..)?.try_into().ok()?))
}

/// Up to `limit` entries in the order of their root addresses, starting after `after`.
pub(crate) async fn list(cx: &Cx, after: Option<Address>, limit: usize) -> Result<Vec<UploadEntry>, StoreError> {
    let from = after.map(|root| [&root.as_bytes()[..], &[0xff; 33]].concat()).unwrap_or_default();
    let mut entries: Vec<UploadEntry> = Vec::new();
    let mut pages = Pages::new(cx, COMMITTED, from);
    while entries.len() <= limit
        && let Some(page) = pages.next().await?
    {
        // A crash can come between a release and the removal of its entry.
        let ids = page.iter().map(|(key, _)| lease_in(key).unwrap_or(LeaseId::MIN)).collect();
        let leases = cx.world.store.leases(ids).await?;
        let kept =
            page.iter().zip(leases).filter(|(_, lease)| lease.is_none_or(|lease| lease.stage() != Stage::Released));
        for entry in kept.filter_map(|((_, value), _)| decode(value)) {
            match entries.last_mut().filter(|last| last.reference.address == entry.reference.address) {
                Some(last) if last.unix_secs < entry.unix_secs => *last = entry,
                Some(_) => {}
                None => entries.push(entry),
            }
        }
    }
    entries.truncate(limit);
    for entry in &mut entries {
        entry.health = verdict::last_check(cx, &entry.reference.address).await?;
    }
    Ok(entries)
}

pub(super) fn decode(value: &[u8]) -> Option<UploadEntry> {
    let upload = notes::Upload::decode(value).ok()?;
    Some(UploadEntry {
        reference: upload.reference[..].try_into().ok()?,
        name: upload.name,
        size: upload.size,
        level: Level::from_number(upload.level.try_into().ok()?)?,
        unix_secs: upload.unix_secs,
        lone_chunk: upload.lone_chunk,
        manifest: upload.manifest,
        health: None,
    })
}
