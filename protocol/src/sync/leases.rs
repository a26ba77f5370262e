//! How the later stages of leases spread, and how those that never reach one are reclaimed.
//!
//! A release floods the network, and every node keeps it for good. That is what stops a node that was off, or a repair
//! that was under way, from bringing the chunks back.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use lru::LruCache;
use parking_lot::Mutex;
use skep_proto::limits;
use skep_proto::wire::ranges::Set;
use skep_proto::wire::{Leases, Listing, Refusal, reply, request};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::compare::{Comparison, Settled, SyncError};
use crate::call::{CallError, Line};
use crate::context::Cx;
use crate::memory::lazy_lru;
use crate::notebook::Pages;
use crate::overlay::View;
use crate::refusal::{bounded, field, word};
use crate::world::{Batch, Note, Shelf, StoreError};
use crate::{Lease, LeaseId, Prefix, Stage};

/// The ids of this node's own releases that no peer had heard when they were made.
pub(crate) const UNHEARD: Shelf = Shelf("unheard-releases");
/// Releases that overflow this are not lost: they spread by the slower comparison.
const UNSENT_RELEASES: usize = 4096;
/// A run of removals is passed on as one message.
const GATHER: Duration = Duration::from_millis(100);
const UNHEARD_PAUSE: Duration = Duration::from_secs(5);
/// Open leases followed at once. Any more get their turn as these end.
const OPEN_LEASES: usize = 4096;

pub(crate) struct LeaseState {
    unsent: Mutex<Vec<Lease>>,
    send_due: Notify,
    /// Since when each open lease has had no push. A restart starts them afresh, which errs towards keeping.
    quiet_since: Mutex<BTreeMap<LeaseId, Instant>>,
    /// The store's count of damaged chunks at each lease's first push, if that was seen in this run.
    damage_at_start: Mutex<LruCache<LeaseId, Option<u64>>>,
    /// Reclaimed here, and not to be fetched again from a neighbour whose timer is slower.
    reclaimed: Mutex<LruCache<LeaseId, ()>>,
    /// Held from reading the note of a suspended upload until it is written back.
    pub suspended_turn: tokio::sync::Mutex<()>,
}

impl Default for LeaseState {
    fn default() -> LeaseState {
        LeaseState {
            unsent: Mutex::default(),
            send_due: Notify::new(),
            quiet_since: Mutex::default(),
            damage_at_start: lazy_lru(OPEN_LEASES).into(),
            reclaimed: lazy_lru(OPEN_LEASES).into(),
            suspended_turn: tokio::sync::Mutex::default(),
        }
    }
}

/// Notes a push under an open lease, before it is written.
pub(crate) async fn note_push(cx: &Cx, id: LeaseId) -> Result<(), StoreError> {
    cx.leases.quiet_since.lock().remove(&id);
    if cx.leases.damage_at_start.lock().get(&id).is_none() {
        let is_first = cx.lease(id).await?.is_none();
        let damaged = cx.world.store.usage().damaged_chunks;
        cx.leases.damage_at_start.lock().get_or_insert(id, || is_first.then_some(damaged));
    }
    Ok(())
}

/// Whether this node can tell that it still has everything that it was pushed under a lease.
pub(crate) fn has_kept_all(cx: &Cx, id: &LeaseId) -> bool {
    cx.leases.damage_at_start.lock().peek(id) == Some(&Some(cx.world.store.usage().damaged_chunks))
}

impl LeaseState {
    fn pass_on(&self, releases: impl Iterator<Item = Lease>) {
        let mut unsent = self.unsent.lock();
        let room = UNSENT_RELEASES - unsent.len();
        unsent.extend(releases.take(room));
        self.send_due.notify_one();
    }
}

/// Releases leases of this node's own. Returns once that is on its disk, and its peers have had their chance to
/// hear, with whether any did.
pub(crate) async fn release(cx: &Cx, ids: &[LeaseId]) -> Result<bool, StoreError> {
    let releases: Vec<Lease> = ids.iter().map(|id| Lease::sign(&cx.identity.key, *id, Stage::Released)).collect();
    record(cx, releases.clone()).await?;
    let is_heard = broadcast(cx, &releases).await || cx.view().other_members() == 0;
    if !is_heard {
        cx.leases.pass_on(releases.into_iter());
        // The store is then its only record, and a store can be lost.
        if let Err(error) = note_unheard(cx, ids, true).await {
            tracing::warn!(%error, "cannot note a removal that no peer has heard");
        }
    }
    Ok(is_heard)
}

/// Tells the peers of a release that this node's own disk will not take.
pub(crate) async fn announce_release(cx: &Cx, id: LeaseId) {
    broadcast(cx, &[Lease::sign(&cx.identity.key, id, Stage::Released)]).await;
}

async fn note_unheard(cx: &Cx, ids: &[LeaseId], is_unheard: bool) -> Result<(), StoreError> {
    let note = |id: &LeaseId| Note { shelf: UNHEARD, key: id.0.to_vec(), value: is_unheard.then(Vec::new) };
    cx.world.notebook.write(ids.iter().map(note).collect()).await
}

/// Repeats the releases that nobody heard in an earlier run.
pub(super) async fn repeat_unheard(cx: Cx) {
    cx.membership.ready().await;
    let mut pages = Pages::new(&cx, UNHEARD, Vec::new());
    while let Ok(Some(page)) = pages.next().await {
        let ids: Vec<LeaseId> = page.into_iter().filter_map(|(key, _)| key.try_into().ok()).map(LeaseId).collect();
        if release(&cx, &ids).await == Ok(true) {
            // If this fails, they are repeated once more.
            let _ = note_unheard(&cx, &ids, false).await;
        }
    }
}

async fn record(cx: &Cx, leases: Vec<Lease>) -> Result<(), StoreError> {
    if leases.is_empty() {
        return Ok(());
    }
    let frees = leases.iter().any(|lease| lease.stage() == Stage::Released);
    cx.world.store.write(Batch { leases, ..Batch::default() }).await?;
    if frees {
        // The cache does not know whose its chunks are.
        cx.cache.clear();
        if cx.view().here().full {
            cx.sync.pull_due.notify_one();
        }
    }
    Ok(())
}

/// Returns whether each reached some peer.
async fn broadcast(cx: &Cx, releases: &[Lease]) -> bool {
    let (view, mut is_heard) = (cx.view(), true);
    for batch in releases.chunks(limits::BATCH_CHUNKS) {
        let released = batch.iter().map(|lease| field(&lease.to_bytes())).collect();
        let request = request::Body::Leases(Leases { released, wanted_ids: Vec::new() });
        let replies = join_all(view.lines().map(|line| line.call(request.clone(), cx.settings.request_timeout))).await;
        is_heard &= replies.iter().any(Result::is_ok);
    }
    is_heard
}

pub(super) async fn pass_on_forever(cx: Cx) {
    loop {
        cx.leases.send_due.notified().await;
        sleep(GATHER).await;
        let releases = std::mem::take(&mut *cx.leases.unsent.lock());
        // Members ask one another for what they missed, but nobody asks a light node.
        if !broadcast(&cx, &releases).await && cx.settings.light {
            sleep(UNHEARD_PAUSE).await;
            cx.leases.pass_on(releases.into_iter());
        }
    }
}

/// Those of a peer's records that are genuine and later than what this node knows, each with whether it knew the lease.
async fn news_in(cx: &Cx, records: &[Bytes]) -> Result<Vec<(Lease, bool)>, StoreError> {
    let claimed: Vec<Lease> = records.iter().filter_map(|bytes| Lease::from_stored(bytes)).collect();
    let known = cx.world.store.leases(claimed.iter().map(Lease::id).collect()).await?;
    let is_later = |(lease, known): &(Lease, Option<Lease>)| known.is_none_or(|known| known.stage() < lease.stage());
    let later: Vec<_> = claimed.into_iter().zip(known).filter(is_later).collect();
    if later.is_empty() {
        return Ok(Vec::new());
    }
    let compute = cx.world.compute.clone();
    let verify = move |(lease, known): (Lease, Option<Lease>)| {
        Some((Lease::verify(&lease.to_bytes(), &*compute)?, known.is_some()))
    };
    Ok(cx.offload(move || later.into_iter().filter_map(verify).collect()).await)
}

pub(crate) async fn answer(cx: &Cx, request: Leases) -> Result<Listing, Refusal> {
    let news = news_in(cx, bounded(&request.released, limits::BATCH_CHUNKS, "releases")?).await?;
    let releases: Vec<Lease> =
        news.into_iter().map(|(lease, _)| lease).filter(|lease| lease.stage() == Stage::Released).collect();
    if !releases.is_empty() {
        record(cx, releases.clone()).await?;
        cx.leases.pass_on(releases.into_iter());
    }
    let ids = bounded(&request.wanted_ids, limits::BATCH_CHUNKS, "leases")?.iter();
    let ids = ids.map(|id| word(id, "lease id").map(LeaseId)).collect::<Result<_, _>>()?;
    let known = cx.world.store.leases(ids).await?.into_iter().flatten();
    Ok(Listing { leases: known.map(|lease| field(&lease.to_bytes())).collect(), ..Listing::default() })
}

/// What `line` knows of these leases that this node does not.
async fn ask(cx: &Cx, line: &Line, ids: &[LeaseId]) -> Result<Vec<Lease>, SyncError> {
    let mut learned = Vec::new();
    for batch in ids.chunks(limits::BATCH_CHUNKS) {
        let request = Leases { released: Vec::new(), wanted_ids: batch.iter().map(|id| field(&id.0)).collect() };
        let reply = line.call(request::Body::Leases(request), cx.settings.request_timeout).await?;
        let reply::Body::Listing(listing) = reply else { return Err(CallError::Garbled.into()) };
        let news = news_in(cx, &listing.leases).await?.into_iter().map(|(lease, _)| lease);
        learned.extend(news.filter(|lease| batch.contains(&lease.id())));
    }
    Ok(learned)
}

/// The latest stage of each lease that this node or any linked peer knows, or `None` if one did not answer. The
/// releases among them are recorded.
pub(crate) async fn latest_stages(cx: &Cx, ids: &[LeaseId]) -> Option<Vec<Lease>> {
    let mut leases: Vec<Lease> = cx.world.store.leases(ids.to_vec()).await.ok()?.into_iter().flatten().collect();
    for learned in join_all(cx.view().lines().map(|line| ask(cx, line, ids))).await {
        leases.extend(learned.ok()?);
    }
    leases.sort_by_key(|lease| (lease.id(), std::cmp::Reverse(lease.stage())));
    leases.dedup_by_key(|lease| lease.id());
    record(cx, leases.iter().copied().filter(|lease| lease.stage() == Stage::Released).collect()).await.ok()?;
    Some(leases)
}

/// The latest stage of each lease that this node or `line` knows.
pub(super) async fn resolve(cx: &Cx, line: &Line, ids: Vec<LeaseId>) -> Result<Vec<Lease>, SyncError> {
    let known = cx.world.store.leases(ids.clone()).await?.into_iter().flatten();
    let mut leases: BTreeMap<LeaseId, Lease> = known.map(|lease| (lease.id(), lease)).collect();
    let unsettled = |id: &LeaseId| leases.get(id).is_none_or(|lease| lease.stage() == Stage::Open);
    let unsettled: Vec<LeaseId> = ids.into_iter().filter(unsettled).collect();
    leases.extend(ask(cx, line, &unsettled).await?.into_iter().map(|lease| (lease.id(), lease)));
    let reclaimed = cx.leases.reclaimed.lock();
    leases.retain(|id, lease| lease.stage() != Stage::Open || !reclaimed.contains(id));
    Ok(leases.into_values().collect())
}

/// Learns from one peer the releases that this node has missed.
pub(super) async fn compare_releases(cx: &Cx, line: &Line) -> Result<(), SyncError> {
    let mut comparison = Comparison::new(cx, line, Set::Releases, &[Prefix::ALL]);
    while let Some(ranges) = comparison.next(&mut Settled::default()).await? {
        let mut news = news_in(cx, &comparison.list(&ranges, None).await?.leases).await?;
        news.retain(|(lease, _)| lease.stage() == Stage::Released);
        comparison.reward(news.len());
        record(cx, news.iter().map(|(lease, _)| *lease).collect()).await?;
        // If this node still had the upload, others may too. A newcomer's backlog is no news to anyone.
        cx.leases.pass_on(news.into_iter().filter_map(|(lease, was_known)| was_known.then_some(lease)));
    }
    line.has_releases.store(true, Ordering::Relaxed);
    Ok(())
}

/// Learns from one neighbour what became of the leases that are open here. On a new link, the releases come first.
pub(super) async fn catch_up(cx: &Cx, line: &Line) -> Result<(), SyncError> {
    if !line.has_releases.load(Ordering::Relaxed) {
        compare_releases(cx, line).await?;
    }
    let open = cx.world.store.open_leases(LeaseId::MIN, OPEN_LEASES).await?;
    let later = ask(cx, line, &open.iter().map(Lease::id).collect::<Vec<_>>()).await?;
    Ok(record(cx, later).await?)
}

/// Drops the uploads that stopped halfway and whose uploader never released them.
pub(super) async fn reclaim_abandoned(cx: &Cx, view: &View) -> Result<(), SyncError> {
    let open = cx.world.store.open_leases(LeaseId::MIN, OPEN_LEASES).await?;
    let is_abandoned = |(_, since): &(&LeaseId, &Instant)| since.elapsed() > cx.settings.lease_life();
    let abandoned =
        || -> Vec<LeaseId> { cx.leases.quiet_since.lock().iter().filter(is_abandoned).map(|(id, _)| *id).collect() };
    {
        let mut quiet_since = cx.leases.quiet_since.lock();
        let since = |lease: &Lease| (lease.id(), quiet_since.get(&lease.id()).copied().unwrap_or_else(Instant::now));
        *quiet_since = open.iter().map(since).collect();
    }
    // Whoever is out of reach may be the one that knows of a commit.
    let ids = abandoned();
    if ids.is_empty() || view.is_cut_off() || view.neighbours().any(|node| node.is_away()) {
        return Ok(());
    }
    for line in view.lines() {
        record(cx, ask(cx, line, &ids).await?).await?;
    }
    let ids: Vec<LeaseId> = abandoned().into_iter().filter(|id| ids.contains(id)).collect();
    tracing::info!(uploads = ids.len(), "reclaiming abandoned uploads");
    for id in &ids {
        cx.leases.reclaimed.lock().put(*id, ());
        cx.leases.damage_at_start.lock().put(*id, None);
    }
    Ok(cx.world.store.expire(ids).await?)
}
