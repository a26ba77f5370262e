//! Puts the notes that the network lacks into it: those of version 1's uploads, and any that were lost.

use std::sync::Arc;

use futures::{StreamExt, stream};
use prost::Message;
use skep_host::pace::back_off;
use skep_host::world::{Note, Notebook, Shelf, StoreError};
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::notes;
use tokio::time::sleep;

use super::recall::OwnIds;
use super::{Uploader, journal, note, pin};
use crate::push::{Sending, place_copies, release};

/// Has an entry once every upload in the notebook has its note.
const NOTED: Shelf = Shelf("uploads-noted");
const AT_ONCE: usize = 8;

/// Whether every upload in `notebook` has its note in the network.
pub async fn is_done(notebook: &dyn Notebook) -> Result<bool, StoreError> {
    Ok(!notebook.scan(NOTED, Vec::new(), 1).await?.is_empty())
}

pub(super) async fn mark_done(uploader: &Uploader) {
    let notebook = &*uploader.host.notebook;
    if is_done(notebook).await == Ok(false) {
        // Without it a backup is only larger.
        let _ = notebook.write(vec![Note { shelf: NOTED, key: Vec::new(), value: Some(Vec::new()) }]).await;
    }
}

pub(super) async fn run(uploader: Arc<Uploader>, mut unnoted: OwnIds) {
    let noting = async {
        for failures in 0.. {
            match send_all(&uploader, &unnoted).await {
                Ok(None) => return mark_done(&uploader).await,
                Ok(Some(failed)) => unnoted = failed,
                Err(error) => tracing::warn!(%error, "cannot read the list of uploads"),
            }
            sleep(back_off(failures, uploader.host.settings.watch_period())).await;
        }
    };
    futures::join!(noting, pin::finish_unfinished(&uploader));
}

/// Returns those that failed, if any did.
async fn send_all(uploader: &Uploader, unnoted: &OwnIds) -> Result<Option<OwnIds>, StoreError> {
    let mut failed: Option<OwnIds> = None;
    for (mut pages, is_pins) in [(journal::pages(uploader), false), (pin::pages(uploader), true)] {
        while let Some(page) = pages.next().await? {
            let entry = |(key, value): (Vec<u8>, Vec<u8>)| {
                let id = key.last_chunk().copied().map(LeaseId).filter(|id| unnoted.contains(id))?;
                Some((id, if is_pins { pin::note(value) } else { notes::Upload::decode(&value[..]).ok()? }))
            };
            let sends: Vec<_> =
                page.into_iter().filter_map(entry).map(|(id, upload)| send(uploader, id, upload)).collect();
            let failures: Vec<Option<LeaseId>> = stream::iter(sends).buffered(AT_ONCE).collect().await;
            failures.into_iter().flatten().for_each(|id| failed.get_or_insert_default().insert(id));
        }
    }
    Ok(failed)
}

/// Returns `id` if it is to be tried again.
async fn send(uploader: &Uploader, id: LeaseId, upload: notes::Upload) -> Option<LeaseId> {
    let is_released = |lease: &Lease| lease.stage() == Stage::Released;
    if uploader.host.store.lease(id).await.ok().flatten().as_ref().is_some_and(is_released) {
        return None;
    }
    let key = &uploader.host.key;
    let items = note::items(key, id, &upload);
    uploader.host.pace.spend(items.len()).await;
    let lease = Lease::sign(key, id, Stage::Committed);
    let error = place_copies(
        &uploader.pusher,
        &lease,
        items,
        uploader.membership.view().required_copies(),
        Sending::Everything,
    )
    .await
    .err()?;
    tracing::debug!(%error, "cannot store the note of an upload");
    // An old copy of a light node hears in no other way of what it has removed since.
    let has_ended =
        release::latest_stages(&uploader.pusher, &[id]).await.is_some_and(|leases| leases.iter().any(is_released));
    (!has_ended).then_some(id)
}
