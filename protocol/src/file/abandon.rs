//! Frees what a failed upload has stored, but only once it is sure that the upload was never acknowledged.
//!
//! A machine that is restored from a snapshot with its memory sees an upload fail that, after the snapshot, succeeded.
//! What cannot be settled here is left: holders expire an open lease, and a committed one is listed.

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use skep_coding::Address;
use tokio::time::{Instant, sleep};

use super::{journal, note, recall};
use crate::context::Cx;
use crate::health::{Query, locate};
use crate::pace::back_off;
use crate::world::Note;
use crate::{LeaseId, sync};

/// Releases a lease unless its upload is acknowledged.
pub(crate) struct Unfinished {
    cx: Cx,
    id: Option<LeaseId>,
    /// The removals of what the notebook may say of it.
    erasures: Vec<Note>,
    /// `None` if there was no link then, and so nobody to acknowledge it.
    began: Option<Instant>,
}

impl Unfinished {
    pub fn new(cx: &Cx, id: LeaseId) -> Unfinished {
        let began = cx.view().lines().next().map(|_| Instant::now());
        Unfinished { cx: cx.clone(), id: Some(id), erasures: Vec::new(), began }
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
        let cx = self.cx.clone();
        let erasures = std::mem::take(&mut self.erasures);
        let began = self.began;
        self.cx.spawn(async move {
            let is_unbroken = match began {
                Some(began) => has_witness(&cx, began).await,
                None => cx.view().lines().next().is_none(),
            };
            if is_unbroken || is_uncommitted(&cx, id).await {
                free(&cx, id, erasures).await;
            }
        });
    }
}

/// For a lease of an earlier run.
pub(super) async fn abandon(cx: &Cx, id: LeaseId) {
    if is_uncommitted(cx, id).await {
        free(cx, id, Vec::new()).await;
    }
}

/// Whether a link from before `began` still works. None survives a return to a snapshot: its keys' counters have moved on.
async fn has_witness(cx: &Cx, began: Instant) -> bool {
    let view = cx.view();
    let witnesses = view.lines().filter(|line| line.opened <= began);
    let mut answers: FuturesUnordered<_> = witnesses.map(|line| line.ping(cx.settings.request_timeout)).collect();
    while let Some(answer) = answers.next().await {
        if answer.is_ok() {
            return true;
        }
    }
    false
}

/// An acknowledged upload has its note and its index in the network.
async fn is_uncommitted(cx: &Cx, id: LeaseId) -> bool {
    let addresses = note::addresses(&cx.identity.key, id);
    let query = Query { lease: Some(id), thorough: true, ..Query::default() };
    let deadline = Instant::now() + cx.settings.lease_life();
    for failures in 0.. {
        let found = locate(cx, &addresses, query).await;
        if found.iter().any(|found| !found.holders.is_empty()) || Instant::now() > deadline {
            // So that it is listed, and can be removed.
            recall::look_again(cx);
            break;
        } else if found.iter().all(|found| !found.unsure) && cx.membership.missing() < cx.view().required_copies() {
            return true;
        }
        sleep(back_off(failures, cx.settings.sync_period())).await;
    }
    false
}

/// A failing disk may be the very reason why the upload failed.
async fn free(cx: &Cx, id: LeaseId, erasures: Vec<Note>) {
    let deadline = Instant::now() + cx.settings.lease_life();
    for failures in 0.. {
        let freed = async {
            sync::release(cx, &[id]).await?;
            if erasures.is_empty() { Ok(()) } else { cx.world.notebook.write(erasures.clone()).await }
        };
        let Err(error) = freed.await else { return };
        sync::announce_release(cx, id).await;
        if Instant::now() > deadline {
            return tracing::warn!(%error, "cannot record the release of an upload that failed");
        }
        sleep(back_off(failures, cx.settings.sync_period())).await;
    }
}
