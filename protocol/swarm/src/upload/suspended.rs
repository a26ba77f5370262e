//! The resumable uploads that have not finished: their notes on disk, and how long their chunks are kept.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use prost::Message;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Overlay};
use skep_host::world::{Note, Shelf, StoreError};
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::offer::{Run, Suspended};
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::Uploader;
use super::abandon::abandon;
use crate::push;

/// By id.
const SUSPENDED: Shelf = Shelf("suspended-uploads");
/// After its last progress. Long enough for a holiday weekend.
const LIFE_SECS: u64 = 7 * 24 * 3600;
/// One more ends the one that has been idle longest.
const MOST_UPLOADS: usize = 64;
/// So that a few in a row may be missed.
const RENEWALS_PER_LEASE_LIFE: u32 = 4;

/// A resumable upload that is under way, or was cut short.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct SuspendedUpload {
    /// As in [`Resume::id`](crate::Resume::id).
    pub id: Address,
    /// What the uploader called it, if anything.
    pub name: String,
    /// The chunks that are known to have been placed.
    pub chunks: u64,
    /// When it is discarded, unless it is resumed first.
    pub expires_unix_secs: u64,
}

/// A change to the notes, made all at once.
#[derive(Default)]
pub(super) struct Edit {
    notes: Vec<Note>,
    released: Vec<LeaseId>,
}

impl Edit {
    pub fn save(&mut self, id: &Address, upload: &Suspended) {
        self.note(Note { shelf: SUSPENDED, key: id.as_bytes().into(), value: Some(upload.encode_to_vec()) });
    }

    /// Forgets an upload, and frees what `runs` stored.
    pub fn end(&mut self, id: &Address, runs: &[Run]) {
        self.note(Note { shelf: SUSPENDED, key: id.as_bytes().into(), value: None });
        runs.iter().for_each(|run| self.release(run));
    }

    pub fn release(&mut self, run: &Run) {
        self.released.extend(lease_id(run));
    }

    pub fn note(&mut self, note: Note) {
        self.notes.push(note);
    }

    async fn apply(self, uploader: &Arc<Uploader>) -> Result<(), StoreError> {
        if !self.notes.is_empty() {
            uploader.host.notebook.write(self.notes).await?;
        }
        for id in self.released {
            let host = &uploader.host;
            let uploader = uploader.clone();
            host.spawn(async move { abandon(&uploader, id).await });
        }
        Ok(())
    }
}

pub(super) type Uploads = BTreeMap<Address, Suspended>;

/// Lets `decide` see the uploads and change them. A caller that gives up does not cancel this: a write that landed
/// after the next one's read could have a finished upload released.
pub(super) async fn edit<T: Send + 'static>(
    uploader: &Arc<Uploader>,
    decide: impl FnOnce(Uploads, &mut Edit) -> T + Send + 'static,
) -> Result<T, StoreError> {
    let (sender, receiver) = oneshot::channel();
    let host = &uploader.host;
    let uploader = uploader.clone();
    host.spawn(async move {
        let _turn = uploader.suspended_turn.lock().await;
        let edited = async {
            let mut edit = Edit::default();
            let decided = decide(load(&uploader).await?, &mut edit);
            edit.apply(&uploader).await.map(|()| decided)
        };
        let _ = sender.send(edited.await);
    });
    receiver.await.unwrap_or_else(|_| Err(StoreError::Failed("the node is shutting down".into())))
}

async fn load(uploader: &Uploader) -> Result<Uploads, StoreError> {
    let notes = uploader.host.notebook.scan(SUSPENDED, Vec::new(), 2 * MOST_UPLOADS).await?;
    let decode =
        |(key, value): (Vec<u8>, Vec<u8>)| Some((key[..].try_into().ok()?, Suspended::decode(&value[..]).ok()?));
    Ok(notes.into_iter().filter_map(decode).collect())
}

pub(super) fn lease_id(run: &Run) -> Option<LeaseId> {
    run.lease_id[..].try_into().ok().map(LeaseId)
}

pub(super) fn holders(upload: &Suspended) -> BTreeSet<Overlay> {
    upload.holders.as_chunks::<32>().0.iter().copied().map(Overlay::from).collect()
}

/// Leaves room for one upload besides `others`.
pub(super) fn make_room(others: &Uploads, edit: &mut Edit) {
    if others.len() >= MOST_UPLOADS
        && let Some((id, idlest)) = others.iter().min_by_key(|(_, upload)| upload.unix_secs)
    {
        edit.end(id, &idlest.runs);
    }
}

pub(crate) async fn list(uploader: &Uploader) -> Result<Vec<SuspendedUpload>, StoreError> {
    let entry = |(id, upload): (Address, Suspended)| SuspendedUpload {
        id,
        chunks: upload.runs.iter().map(|run| run.chunks).max().unwrap_or(0),
        expires_unix_secs: expiry(&upload),
        name: upload.name,
    };
    Ok(load(uploader).await?.into_iter().map(entry).collect())
}

fn expiry(upload: &Suspended) -> u64 {
    upload.unix_secs.saturating_add(LIFE_SECS)
}

/// Returns whether there was such an upload.
pub(super) async fn discard(uploader: &Arc<Uploader>, id: Address) -> Result<bool, StoreError> {
    edit(uploader, move |uploads, edit| uploads.get(&id).map(|upload| edit.end(&id, &upload.runs)).is_some()).await
}

/// Renews the leases of the uploads that may yet be resumed, and ends the others.
pub(crate) async fn keep_alive(uploader: Arc<Uploader>) {
    uploader.membership.ready().await;
    loop {
        let now = uploader.host.unix_secs();
        let living = edit(&uploader, move |mut uploads, edit| {
            uploads.iter().filter(|(_, upload)| expiry(upload) <= now).for_each(|(id, old)| edit.end(id, &old.runs));
            uploads.retain(|_, upload| expiry(upload) > now);
            uploads
        });
        let living = living.await.inspect_err(|error| tracing::warn!(%error, "cannot tend the suspended uploads"));
        for upload in living.unwrap_or_default().values() {
            // A step that was cut short left chunks too, and no note of where.
            let mut holders = holders(upload);
            holders.extend(uploader.membership.view().nodes.iter().map(|node| node.overlay));
            for id in upload.runs.iter().filter_map(lease_id) {
                push::renew(&uploader.pusher, &Lease::sign(&uploader.host.key, id, Stage::Open), &holders).await;
            }
        }
        sleep(uploader.host.settings.lease_life() / RENEWALS_PER_LEASE_LIFE).await;
    }
}
