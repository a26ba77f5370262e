//! How the later stages of leases spread.
//!
//! A release floods the network, and every node keeps it for good. That is what stops a node that was off, or a repair
//! that was under way, from bringing the chunks back.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use parking_lot::Mutex;
use skep_host::channel::CallError;
use skep_host::pages::Pages;
use skep_host::refusal::{bounded, field, word};
use skep_host::world::{Batch, Note, Shelf, StoreError};
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::limits;
use skep_proto::wire::{Leases, Listing, Refusal, reply, request};
use tokio::sync::Notify;
use tokio::time::sleep;

use super::Pusher;
use crate::holder::SyncError;
use crate::overlay::MemberChannel;

/// The ids of this node's own releases that no peer had heard when they were made.
pub const UNHEARD: Shelf = Shelf("unheard-releases");
/// Releases that overflow this are not lost: they spread by the slower comparison.
const UNSENT_RELEASES: usize = 4096;
/// A run of removals is passed on as one message.
const GATHER: Duration = Duration::from_millis(100);
const UNHEARD_PAUSE: Duration = Duration::from_secs(5);

/// The releases that are still to be passed on.
#[derive(Default)]
pub(crate) struct Releases {
    unsent: Mutex<Vec<Lease>>,
    send_due: Notify,
}

impl Releases {
    pub fn pass_on(&self, releases: impl Iterator<Item = Lease>) {
        let mut unsent = self.unsent.lock();
        let room = UNSENT_RELEASES - unsent.len();
        unsent.extend(releases.take(room));
        self.send_due.notify_one();
    }
}

/// Releases leases of this node's own. Returns once that is on its disk, and its peers have had their chance to
/// hear, with whether any did.
pub(crate) async fn release(pusher: &Pusher, ids: &[LeaseId]) -> Result<bool, StoreError> {
    let releases: Vec<Lease> = ids.iter().map(|id| Lease::sign(&pusher.host.key, *id, Stage::Released)).collect();
    record(pusher, releases.clone()).await?;
    let is_heard = broadcast(pusher, &releases).await || pusher.membership.view().other_members() == 0;
    if !is_heard {
        pusher.releases.pass_on(releases.into_iter());
        // The store is then its only record, and a store can be lost.
        if let Err(error) = note_unheard(pusher, ids, true).await {
            tracing::warn!(%error, "cannot note a removal that no peer has heard");
        }
    }
    Ok(is_heard)
}

/// Tells the peers of a release that this node's own disk will not take.
pub(crate) async fn announce_release(pusher: &Pusher, id: LeaseId) {
    broadcast(pusher, &[Lease::sign(&pusher.host.key, id, Stage::Released)]).await;
}

async fn note_unheard(pusher: &Pusher, ids: &[LeaseId], is_unheard: bool) -> Result<(), StoreError> {
    let note = |id: &LeaseId| Note { shelf: UNHEARD, key: id.0.to_vec(), value: is_unheard.then(Vec::new) };
    pusher.host.notebook.write(ids.iter().map(note).collect()).await
}

/// Repeats the releases that nobody heard in an earlier run.
pub(super) async fn repeat_unheard(pusher: Arc<Pusher>) {
    pusher.membership.ready().await;
    let mut pages = Pages::new(&pusher.host, UNHEARD, Vec::new());
    while let Ok(Some(page)) = pages.next().await {
        let ids: Vec<LeaseId> = page.into_iter().filter_map(|(key, _)| key.try_into().ok()).map(LeaseId).collect();
        if release(&pusher, &ids).await == Ok(true) {
            // If this fails, they are repeated once more.
            let _ = note_unheard(&pusher, &ids, false).await;
        }
    }
}

pub(crate) async fn record(pusher: &Pusher, leases: Vec<Lease>) -> Result<(), StoreError> {
    if leases.is_empty() {
        return Ok(());
    }
    let frees = leases.iter().any(|lease| lease.stage() == Stage::Released);
    pusher.host.store.write(Batch { leases, ..Batch::default() }).await?;
    if frees {
        // The cache does not know whose its chunks are.
        pusher.retriever.cache.clear();
        if pusher.membership.view().here().full {
            pusher.holder.pull_due.notify_one();
        }
    }
    Ok(())
}

/// Returns whether each reached some peer.
async fn broadcast(pusher: &Pusher, releases: &[Lease]) -> bool {
    let view = pusher.membership.view();
    let mut is_heard = true;
    for batch in releases.chunks(limits::BATCH_CHUNKS) {
        let released = batch.iter().map(|lease| field(&lease.to_bytes())).collect();
        let request = request::Body::Leases(Leases { released, wanted_ids: Vec::new() });
        let replies = join_all(view.channels().map(|channel| channel.call(request.clone()))).await;
        is_heard &= replies.iter().any(Result::is_ok);
    }
    is_heard
}

pub(super) async fn pass_on_forever(pusher: Arc<Pusher>) {
    loop {
        pusher.releases.send_due.notified().await;
        sleep(GATHER).await;
        let releases = std::mem::take(&mut *pusher.releases.unsent.lock());
        // Members ask one another for what they missed, but nobody asks a light node.
        if !broadcast(&pusher, &releases).await && pusher.host.settings.light {
            sleep(UNHEARD_PAUSE).await;
            pusher.releases.pass_on(releases.into_iter());
        }
    }
}

/// Those of a peer's records that are genuine and later than what this node knows, each with whether it knew the lease.
pub(crate) async fn news_in(pusher: &Pusher, records: &[Bytes]) -> Result<Vec<(Lease, bool)>, StoreError> {
    let claimed: Vec<Lease> = records.iter().filter_map(|bytes| Lease::from_stored(bytes)).collect();
    let known = pusher.host.store.leases(claimed.iter().map(Lease::id).collect()).await?;
    let is_later = |(lease, known): &(Lease, Option<Lease>)| known.is_none_or(|known| known.stage() < lease.stage());
    let later: Vec<_> = claimed.into_iter().zip(known).filter(is_later).collect();
    if later.is_empty() {
        return Ok(Vec::new());
    }
    let compute = pusher.host.compute.clone();
    let verify = move |(lease, known): (Lease, Option<Lease>)| {
        Some((Lease::verify(&lease.to_bytes(), &*compute)?, known.is_some()))
    };
    Ok(pusher.host.offload(move || later.into_iter().filter_map(verify).collect()).await)
}

pub(crate) async fn answer(pusher: &Pusher, request: Leases) -> Result<Listing, Refusal> {
    let news = news_in(pusher, bounded(&request.released, limits::BATCH_CHUNKS, "releases")?).await?;
    let releases: Vec<Lease> =
        news.into_iter().map(|(lease, _)| lease).filter(|lease| lease.stage() == Stage::Released).collect();
    if !releases.is_empty() {
        record(pusher, releases.clone()).await?;
        pusher.releases.pass_on(releases.into_iter());
    }
    let ids = bounded(&request.wanted_ids, limits::BATCH_CHUNKS, "leases")?.iter();
    let ids = ids.map(|id| word(id, "lease id").map(LeaseId)).collect::<Result<_, _>>()?;
    let known = pusher.host.store.leases(ids).await?.into_iter().flatten();
    Ok(Listing { leases: known.map(|lease| field(&lease.to_bytes())).collect(), ..Listing::default() })
}

/// What `channel` knows of these leases that this node does not.
pub(crate) async fn ask(pusher: &Pusher, channel: &MemberChannel, ids: &[LeaseId]) -> Result<Vec<Lease>, SyncError> {
    let mut learned = Vec::new();
    for batch in ids.chunks(limits::BATCH_CHUNKS) {
        let request = Leases { released: Vec::new(), wanted_ids: batch.iter().map(|id| field(&id.0)).collect() };
        let reply = channel.call(request::Body::Leases(request)).await?;
        let reply::Body::Listing(listing) = reply else { return Err(CallError::Garbled.into()) };
        let news = news_in(pusher, &listing.leases).await?.into_iter().map(|(lease, _)| lease);
        learned.extend(news.filter(|lease| batch.contains(&lease.id())));
    }
    Ok(learned)
}

/// The latest stage of each lease that this node or any linked peer knows, or `None` if one did not answer. The
/// releases among them are recorded.
pub(crate) async fn latest_stages(pusher: &Pusher, ids: &[LeaseId]) -> Option<Vec<Lease>> {
    let mut leases: Vec<Lease> = pusher.host.store.leases(ids.to_vec()).await.ok()?.into_iter().flatten().collect();
    for learned in join_all(pusher.membership.view().channels().map(|channel| ask(pusher, channel, ids))).await {
        leases.extend(learned.ok()?);
    }
    leases.sort_by_key(|lease| (lease.id(), std::cmp::Reverse(lease.stage())));
    leases.dedup_by_key(|lease| lease.id());
    record(pusher, leases.iter().copied().filter(|lease| lease.stage() == Stage::Released).collect()).await.ok()?;
    Some(leases)
}
