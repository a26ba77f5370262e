//! Notices damage unasked.
//!
//! A plain file is watched by the holders of its root and of its replicas. The marks on those chunks are the watches,
//! so they move with pull-sync. An encrypted file is watched by the nodes that were given its key.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use skep_coding::{Address, Chunk, Level, Overlay, Reference, replica};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::check::{check_all, check_trees};
use super::describe::claims;
use super::verdict::Basis;
use super::{Health, Query, locate, queue, trees};
use crate::context::Cx;
use crate::file::{fetch_root, journal};
use crate::memory::lazy_lru;
use crate::notebook::Pages;
use crate::overlay::distance;
use crate::pace::until;
use crate::retrieval::Caching;
use crate::world::{Note, Shelf, StoreError};
use crate::{Holding, Lease, LeaseId, Miss};

/// References of encrypted files, by root address.
const KEYS: Shelf = Shelf("watched-references");
const PAGE_ENTRIES: usize = 256;
const FILES_AT_ONCE: usize = 4;
/// Lets pull-sync begin, and the neighbours' grace periods end too.
const SETTLE: Duration = Duration::from_secs(2);
/// In a routine sweep, one in this many watchers looks even though another leads, in case that one does not.
const SECOND_OPINION: u8 = 32;
/// Asking about a chunk costs about this fraction of moving it.
const CHUNKS_PER_CHUNK_MOVED: u64 = 16;
const RECENTLY_ADOPTED: usize = 256;

pub(crate) struct WatchState {
    sweep_due: Notify,
    pub(super) repair_due: Notify,
    taken_over: Mutex<Vec<Holding>>,
    takeover_due: Notify,
    adopted: Mutex<LruCache<Reference, ()>>,
}

impl Default for WatchState {
    fn default() -> WatchState {
        WatchState {
            sweep_due: Notify::new(),
            repair_due: Notify::new(),
            taken_over: Mutex::default(),
            takeover_due: Notify::new(),
            adopted: lazy_lru(RECENTLY_ADOPTED).into(),
        }
    }
}

impl WatchState {
    /// These watches have moved here, perhaps in the middle of a loss.
    pub fn take_over(&self, roots: Vec<Holding>) {
        let mut taken_over = self.taken_over.lock();
        if taken_over.len() + roots.len() > 4 * PAGE_ENTRIES {
            self.sweep_due.notify_one();
        } else if !roots.is_empty() {
            taken_over.extend(roots);
            self.takeover_due.notify_one();
        }
    }
}

pub(crate) fn start(cx: &Cx) {
    if !cx.settings.unasked_repair {
        return;
    }
    cx.spawn(notice_losses(cx.clone()));
    cx.spawn(sweep_forever(cx.clone()));
    cx.spawn(look_at_takeovers(cx.clone()));
    cx.spawn(queue::run(cx.clone()));
}

/// Starts watching an encrypted file. Its key is written to this node's notebook, and goes nowhere else.
pub(crate) fn adopt(cx: &Cx, reference: Reference) {
    if reference.key.is_some() && cx.watch.adopted.lock().put(reference, ()).is_none() {
        let notebook = cx.world.notebook.clone();
        cx.spawn(async move {
            // The key is part of the entry's name, so that a mistyped one cannot replace the right one.
            let note = Note { shelf: KEYS, key: reference.to_bytes(), value: Some(Vec::new()) };
            if let Err(error) = notebook.write(vec![note]).await {
                tracing::warn!(%error, "cannot record an encrypted file to watch");
            }
        });
    }
}

async fn notice_losses(cx: Cx) {
    let mut views = cx.membership.views();
    let (mut before, mut was_cut_off) = (Vec::<(Overlay, u64)>::new(), false);
    let mut view = views.now();
    loop {
        let now: Vec<(Overlay, u64)> = view.residents.iter().map(|node| (node.overlay, node.damaged_chunks)).collect();
        let find = |overlay: &Overlay| now.binary_search_by_key(overlay, |(overlay, _)| *overlay).ok();
        let has_lost = before.iter().any(|(overlay, damaged)| find(overlay).is_none_or(|at| now[at].1 > *damaged));
        // A node that has just started has no links yet, and still has its residents.
        let is_cut_off = view.is_cut_off() && now.len() == 1;
        if has_lost || (was_cut_off && !is_cut_off) {
            cx.watch.sweep_due.notify_one();
        }
        (before, was_cut_off) = (now, is_cut_off);
        view = views.next(SETTLE / 2).await;
    }
}

async fn look_at_takeovers(cx: Cx) {
    loop {
        cx.watch.takeover_due.notified().await;
        sleep(SETTLE).await;
        let roots = std::mem::take(&mut *cx.watch.taken_over.lock());
        Box::pin(watch_marked(&cx, roots, false)).await;
    }
}

async fn sweep_forever(cx: Cx) {
    let mut routine = Instant::now() + cx.settings.warm_up();
    loop {
        let is_routine = !until(routine, &cx.watch.sweep_due).await;
        sleep(SETTLE).await;
        let began = Instant::now();
        if let Err(error) = Box::pin(sweep(&cx, is_routine)).await {
            tracing::warn!(%error, "cannot check the watched files");
        }
        routine = Instant::now() + cx.settings.watch_period();
        sleep(began.elapsed().min(cx.settings.warm_up())).await;
    }
}

async fn sweep(cx: &Cx, is_routine: bool) -> Result<(), StoreError> {
    let mut after = None;
    while !cx.view().is_cut_off() {
        let roots = cx.world.store.roots(after, PAGE_ENTRIES).await?;
        let Some(last) = roots.last() else { break };
        after = Some(*last);
        watch_marked(cx, roots, is_routine).await;
    }
    let mut pages = Pages::new(cx, KEYS, Vec::new());
    while !cx.view().is_cut_off()
        && let Some(page) = pages.next().await?
    {
        let references = page.iter().filter_map(|(key, _)| Reference::try_from(&key[..]).ok()).collect();
        for_each(references, |reference| watch_encrypted(cx, reference)).await;
    }
    let mut after = None;
    while !cx.view().is_cut_off() {
        let uploads = journal::list(cx, after, PAGE_ENTRIES).await?;
        let Some(last) = uploads.last() else { break };
        after = Some(last.reference.address);
        for_each(uploads, |upload| async move {
            let basis = Basis::now(cx);
            if !upload.lone_chunk
                && let Ok(health) = check_all(cx, upload.reference, upload.level, Query::default()).await
            {
                basis.record(cx, &upload.reference.address, &health).await;
                cx.pace.spend(health.chunks.div_ceil(CHUNKS_PER_CHUNK_MOVED) as usize).await;
            }
            Ok(())
        })
        .await;
    }
    Ok(())
}

/// One file's failure does not keep the others from their turn.
async fn for_each<T, F: Future<Output = Result<(), StoreError>>>(files: Vec<T>, watch: impl Fn(T) -> F) {
    let watches: Vec<F> = files.into_iter().map(watch).collect();
    let outcomes: Vec<_> = stream::iter(watches).buffered(FILES_AT_ONCE).collect().await;
    if let Some(error) = outcomes.into_iter().find_map(Result::err) {
        tracing::warn!(%error, "cannot watch a file");
    }
}

async fn watch_marked(cx: &Cx, mut holdings: Vec<Holding>, is_routine: bool) {
    holdings.retain(|holding| holding.mark.is_some_and(|mark| !mark.encrypted));
    // A folder's files share a lease, and so their requests.
    let by_lease = Holding::by_lease(holdings).into_iter().collect();
    for_each(by_lease, |(id, holdings)| watch_lease(cx, id, holdings, is_routine)).await;
}

async fn watch_lease(cx: &Cx, id: LeaseId, holdings: Vec<Holding>, is_routine: bool) -> Result<(), StoreError> {
    let Some(lease) = cx.committed_lease(id).await? else { return Ok(()) };
    cx.pace.spend(holdings.len()).await;
    let chunks = cx.world.store.get(Holding::addresses(&holdings)).await?;
    let watch = |(holding, chunk): (Holding, Option<Chunk>)| {
        let (chunk, level) = (chunk?, holding.mark?.level);
        let original = replica::original(&chunk).unwrap_or(chunk);
        Some(Watch { anchor: holding.address, root: original.address(), is_signed: original.is_single_owner(), level })
    };
    let watches: Vec<Watch> = holdings.into_iter().zip(chunks).filter_map(watch).collect();
    let query = Query { lease: Some(id), ..Query::default() };
    let roots = locate(cx, &watches.iter().map(|watch| watch.root).collect::<Vec<_>>(), query).await;
    let mut led: BTreeMap<Level, Vec<Reference>> = BTreeMap::new();
    for (watch, root) in watches.iter().zip(roots) {
        let second_opinion = is_routine && cx.random::<1>()[0].is_multiple_of(SECOND_OPINION);
        if second_opinion || watch.leads(cx, &root.holders, query).await {
            led.entry(watch.level).or_default().push(Reference { address: watch.root, key: None });
        }
    }
    for (level, trees) in led {
        audit(cx, &trees, &lease, level).await?;
    }
    Ok(())
}

/// One marked chunk in this node's store: a root, or a replica of one.
struct Watch {
    anchor: Address,
    root: Address,
    is_signed: bool,
    level: Level,
}

impl Watch {
    /// Of all a file's watchers, the nearest holder of the first surviving anchor does the work.
    async fn leads(&self, cx: &Cx, root_holders: &[Overlay], query: Query) -> bool {
        let is_first = |anchor: &Address, holders: &[Overlay]| {
            *anchor == self.anchor && holders.iter().min_by_key(|holder| distance(holder, anchor)) == Some(&cx.overlay)
        };
        if !root_holders.is_empty() {
            return is_first(&self.root, root_holders);
        }
        let addresses = if self.is_signed { replica::single_owner_addresses } else { replica::addresses };
        let replicas = addresses(&self.root, self.level);
        let mut found = replicas.iter().zip(locate(cx, &replicas, query).await);
        found
            .find(|(_, found)| !found.holders.is_empty())
            .is_none_or(|(anchor, found)| is_first(anchor, &found.holders))
    }
}

async fn watch_encrypted(cx: &Cx, reference: Reference) -> Result<(), StoreError> {
    let claims = claims(cx, reference.address).await;
    for claim in &claims {
        let Some(mark) = claim.mark else { continue };
        let mut batches = stream::iter([Ok(vec![reference])]).chain(trees::below(cx, reference).await);
        while let Some(Ok(trees)) = batches.next().await {
            audit(cx, &trees, &claim.lease, mark.level).await?;
        }
    }
    // Once the file is gone for certain, and nobody who might have it is away, the key is not kept either.
    let view = cx.view();
    if claims.is_empty()
        && view.members == view.reachable_members()
        && !view.residents.iter().any(|node| node.is_ailing())
        && fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk == Err(Miss::Absent)
    {
        cx.watch.adopted.lock().pop(&reference);
        cx.world.notebook.write(vec![Note { shelf: KEYS, key: reference.to_bytes(), value: None }]).await?;
    }
    Ok(())
}

async fn audit(cx: &Cx, trees: &[Reference], lease: &Lease, level: Level) -> Result<(), StoreError> {
    let healths = check_trees(cx, trees, level, Query { lease: Some(lease.id()), ..Query::default() }).await;
    cx.pace
        .spend(
            healths.iter().flatten().map(|health| health.chunks).sum::<u64>().div_ceil(CHUNKS_PER_CHUNK_MOVED) as usize
        )
        .await;
    let is_damaged = |(_, health): &(_, Health)| health.missing_chunks > 0;
    let well_formed = |(tree, health): (&Reference, Result<Health, _>)| {
        let health =
            health.inspect_err(|error| tracing::warn!(root = %tree.address, %error, "cannot look after a file"));
        Some((*tree, health.ok()?))
    };
    let damaged = trees.iter().zip(healths).filter_map(well_formed).filter(is_damaged);
    queue::enqueue(cx, damaged.collect(), lease, level).await
}
