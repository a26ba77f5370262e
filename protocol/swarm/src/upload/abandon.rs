//! Frees what a failed upload has stored, but only once it is sure that the upload was never acknowledged.
//!
//! A machine that is restored from a snapshot with its memory sees an upload fail that, after the snapshot, succeeded.
//! What cannot be settled here is left: holders expire an open lease, and a committed one is listed.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use skep_coding::Address;
use skep_host::LeaseId;
use skep_host::pace::back_off;
use skep_host::world::Note;
use tokio::time::{Instant, sleep};

use super::{Uploader, journal, note, recall};
use crate::push::release;
use crate::retrieval::{Query, locate};

/// Releases a lease unless its upload is acknowledged.
pub(crate) struct Unfinished {
    uploader: Arc<Uploader>,
    id: Option<LeaseId>,
    /// The removals of what the notebook may say of it.
    erasures: Vec<Note>,
    /// `None` if there was no link then, and so nobody to acknowledge it.
    began: Option<Instant>,
}

impl Unfinished {
    pub fn new(uploader: &Arc<Uploader>, id: LeaseId) -> Unfinished {
        let began = uploader.membership.view().channels().next().map(|_| Instant::now());
        Unfinished { uploader: uploader.clone(), id: Some(id), erasures: Vec::new(), began }
    }

    /// The journal may list it under `root` from now on.
    pub fn listed_under(&mut self, root: &Address) {
        self.erasures.extend(self.id.map(|id| journal::erasure(id, root)));
    }

    pub fn erase_with_it(&mut self, note: &Note) {
        self.erasures.push(Note { value: None, ..note.clone() });
    }

    pub fn keep(&mut self) {
        self.id = None;
    }
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        let Some(id) = self.id else { return };
        let uploader = self.uploader.clone();
        let erasures = std::mem::take(&mut self.erasures);
        let began = self.began;
        self.uploader.host.spawn(async move {
            let is_unbroken = match began {
                Some(began) => has_witness(&uploader, began).await,
                None => uploader.membership.view().channels().next().is_none(),
            };
            if is_unbroken || is_uncommitted(&uploader, id).await {
                free(&uploader, id, erasures).await;
            }
        });
    }
}

/// For a lease of an earlier run.
pub(super) async fn abandon(uploader: &Uploader, id: LeaseId) {
    if is_uncommitted(uploader, id).await {
        free(uploader, id, Vec::new()).await;
    }
}

/// Whether a link from before `began` still works. None survives a return to a snapshot: its keys' counters have moved on.
async fn has_witness(uploader: &Uploader, began: Instant) -> bool {
    let view = uploader.membership.view();
    let witnesses = view.channels().filter(|channel| channel.opened <= began);
    let mut answers: FuturesUnordered<_> =
        witnesses.map(|channel| channel.ping(uploader.host.settings.request_timeout)).collect();
    while let Some(answer) = answers.next().await {
        if answer.is_ok() {
            return true;
        }
    }
    false
}

/// An acknowledged upload has its note and its index in the network.
async fn is_uncommitted(uploader: &Uploader, id: LeaseId) -> bool {
    let addresses = note::addresses(&uploader.host.key, id);
    let query = Query { lease: Some(id), thorough: true, ..Query::default() };
    let deadline = Instant::now() + uploader.host.settings.lease_life();
    for failures in 0.. {
        let found = locate(&uploader.retriever, &addresses, query).await;
        if found.iter().any(|found| !found.holders.is_empty()) || Instant::now() > deadline {
            // So that it is listed, and can be removed.
            recall::look_again(uploader);
            break;
        } else if found.iter().all(|found| !found.unsure)
            && uploader.membership.missing() < uploader.membership.view().required_copies()
        {
            return true;
        }
        sleep(back_off(failures, uploader.host.settings.sync_period())).await;
    }
    false
}

/// A failing disk may be the very reason why the upload failed.
async fn free(uploader: &Uploader, id: LeaseId, erasures: Vec<Note>) {
    let deadline = Instant::now() + uploader.host.settings.lease_life();
    for failures in 0.. {
        let freed = async {
            release::release(&uploader.pusher, &[id]).await?;
            if erasures.is_empty() { Ok(()) } else { uploader.host.notebook.write(erasures.clone()).await }
        };
        let Err(error) = freed.await else { return };
        release::announce_release(&uploader.pusher, id).await;
        if Instant::now() > deadline {
            return tracing::warn!(%error, "cannot record the release of an upload that failed");
        }
        sleep(back_off(failures, uploader.host.settings.sync_period())).await;
    }
}
