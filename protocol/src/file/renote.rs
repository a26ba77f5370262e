//! Puts the notes that the network lacks into it: those of version 1's uploads, and any that were lost.

use futures::{StreamExt, stream};
use prost::Message;
use skep_proto::notes;
use tokio::time::sleep;

use super::recall::OwnIds;
use super::{journal, note};
use crate::context::Cx;
use crate::health::pin;
use crate::pace::back_off;
use crate::push::{Sending, place_copies};
use crate::world::{Note, Notebook, Shelf, StoreError};
use crate::{Lease, LeaseId, Stage, sync};

/// Has an entry once every upload in the notebook has its note.
const NOTED: Shelf = Shelf("uploads-noted");
const AT_ONCE: usize = 8;

pub(crate) async fn is_done(notebook: &dyn Notebook) -> Result<bool, StoreError> {
    Ok(!notebook.scan(NOTED, Vec::new(), 1).await?.is_empty())
}

pub(super) async fn mark_done(cx: &Cx) {
    let notebook = &*cx.world.notebook;
    if is_done(notebook).await == Ok(false) {
        // Without it a backup is only larger.
        let _ = notebook.write(vec![Note { shelf: NOTED, key: Vec::new(), value: Some(Vec::new()) }]).await;
    }
}

pub(super) async fn run(cx: Cx, mut unnoted: OwnIds) {
    let noting = async {
        for failures in 0.. {
            match send_all(&cx, &unnoted).await {
                Ok(None) => return mark_done(&cx).await,
                Ok(Some(failed)) => unnoted = failed,
                Err(error) => tracing::warn!(%error, "cannot read the list of uploads"),
            }
            sleep(back_off(failures, cx.settings.watch_period())).await;
        }
    };
    futures::join!(noting, pin::finish_unfinished(&cx));
}

/// Returns those that failed, if any did.
async fn send_all(cx: &Cx, unnoted: &OwnIds) -> Result<Option<OwnIds>, StoreError> {
    let mut failed: Option<OwnIds> = None;
    for (mut pages, is_pins) in [(journal::pages(cx), false), (pin::pages(cx), true)] {
        while let Some(page) = pages.next().await? {
            let entry = |(key, value): (Vec<u8>, Vec<u8>)| {
                let id = key.last_chunk().copied().map(LeaseId).filter(|id| unnoted.contains(id))?;
                Some((id, if is_pins { pin::note(value) } else { notes::Upload::decode(&value[..]).ok()? }))
            };
            let sends: Vec<_> = page.into_iter().filter_map(entry).map(|(id, upload)| send(cx, id, upload)).collect();
            let failures: Vec<Option<LeaseId>> = stream::iter(sends).buffered(AT_ONCE).collect().await;
            failures.into_iter().flatten().for_each(|id| failed.get_or_insert_default().insert(id));
        }
    }
    Ok(failed)
}

/// Returns `id` if it is to be tried again.
async fn send(cx: &Cx, id: LeaseId, upload: notes::Upload) -> Option<LeaseId> {
    let is_released = |lease: &Lease| lease.stage() == Stage::Released;
    if cx.lease(id).await.ok().flatten().as_ref().is_some_and(is_released) {
        return None;
    }
    let key = &cx.identity.key;
    let parcels = note::parcels(key, id, &upload);
    cx.pace.spend(parcels.len()).await;
    let lease = Lease::sign(key, id, Stage::Committed);
    let error = place_copies(cx, &lease, parcels, cx.view().required_copies(), Sending::Everything).await.err()?;
    tracing::debug!(%error, "cannot store the note of an upload");
    // An old copy of a light node hears in no other way of what it has removed since.
    let has_ended = sync::latest_stages(cx, &[id]).await.is_some_and(|leases| leases.iter().any(is_released));
    (!has_ended).then_some(id)
}
