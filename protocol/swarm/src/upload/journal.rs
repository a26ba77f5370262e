//! This node's own uploads, on disk. Only it can release them.

use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level, Reference};
use skep_host::LeaseId;
use skep_host::lease::is_live;
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};
use skep_proto::notes;

use super::Uploader;
use crate::LastCheck;

/// By lease id. Only version 1 wrote here.
const LEGACY_OPEN: Shelf = Shelf("open-uploads");
/// By root address and lease id.
pub const COMMITTED: Shelf = Shelf("uploads");
pub(super) const PAGE_ENTRIES: usize = 256;

/// One of this node's uploads. Those of the same content are one entry.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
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

pub(super) fn committed_key(root: &Address, id: &LeaseId) -> Vec<u8> {
    [&root.as_bytes()[..], &id.0].concat()
}

/// Drawn when it is used. An id that was set aside would be used again after a return to a snapshot.
pub(super) fn new_id(uploader: &Uploader) -> LeaseId {
    LeaseId::of_kind(&uploader.host.key.public().owner(), uploader.host.random(), false)
}

pub(super) fn committed_note(id: LeaseId, root: &Address, upload: &notes::Upload) -> Note {
    Note { shelf: COMMITTED, key: committed_key(root, &id), value: Some(upload.encode_to_vec()) }
}

pub(super) fn erasure(id: LeaseId, root: &Address) -> Note {
    Note { shelf: COMMITTED, key: committed_key(root, &id), value: None }
}

pub(super) fn pages(uploader: &Uploader) -> Pages<'_> {
    Pages::new(&uploader.host, COMMITTED, Vec::new())
}

pub(super) async fn legacy_ids(uploader: &Uploader) -> Result<Vec<LeaseId>, StoreError> {
    let entries = uploader.host.notebook.scan(LEGACY_OPEN, Vec::new(), 16 * PAGE_ENTRIES).await?;
    Ok(entries.into_iter().filter_map(|(key, _)| key.try_into().ok()).map(LeaseId).collect())
}

pub(super) async fn forget_legacy(uploader: &Uploader, ids: &[LeaseId]) -> Result<(), StoreError> {
    let erase = |id: &LeaseId| Note { shelf: LEGACY_OPEN, key: id.0.to_vec(), value: None };
    uploader.host.notebook.write(ids.iter().map(erase).collect()).await
}

/// The entries on `shelf` for one root, a page at a time.
pub(crate) async fn of_root(
    uploader: &Uploader,
    shelf: Shelf,
    root: &Address,
    limit: usize,
) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
    let mut entries = uploader.host.notebook.scan(shelf, root.as_bytes().to_vec(), limit).await?;
    entries.retain(|(key, _)| key.starts_with(root.as_bytes()));
    Ok(entries)
}

pub(super) fn lease_in(key: &[u8]) -> Option<LeaseId> {
    Some(LeaseId(key.get(32..)?.try_into().ok()?))
}

/// Up to `limit` entries in the order of their root addresses, starting after `after`.
pub(crate) async fn list(
    uploader: &Uploader,
    after: Option<Address>,
    limit: usize,
) -> Result<Vec<UploadEntry>, StoreError> {
    let from = after.map(|root| [&root.as_bytes()[..], &[0xff; 33]].concat()).unwrap_or_default();
    let mut entries: Vec<UploadEntry> = Vec::new();
    let mut pages = Pages::new(&uploader.host, COMMITTED, from);
    while entries.len() <= limit
        && let Some(page) = pages.next().await?
    {
        // A crash can come between a release and the removal of its entry.
        let ids = page.iter().map(|(key, _)| lease_in(key).unwrap_or(LeaseId::MIN)).collect();
        let leases = uploader.host.store.leases(ids).await?;
        let kept = page.iter().zip(leases).filter(|(_, lease)| is_live(lease));
        for entry in kept.filter_map(|((_, value), _)| decode(value)) {
            match entries.last_mut().filter(|last| last.reference.address == entry.reference.address) {
                Some(last) if last.unix_secs < entry.unix_secs => *last = entry,
                Some(_) => {}
                None => entries.push(entry),
            }
        }
    }
    entries.truncate(limit);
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
