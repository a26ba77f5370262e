//! Notices damage unasked.
//!
//! A plain file is watched by the holders of its root and of its replicas. The marks on those chunks are the watches,
//! so they move with pull-sync. An encrypted file is watched by the nodes that were given its key.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use skep_coding::{Address, Chunk, Level, Overlay, Reference, replica};
use skep_host::pace::until;
use skep_host::sweep::{Step, Sweep};
use skep_host::world::{Shelf, StoreError};
use skep_host::{Holding, Lease, LeaseId};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::check::{check_all, check_trees};
use super::verdict::Basis;
use super::{Healer, Health, queue};
use crate::download::{fetch_root, trees};
use crate::memory::lazy_lru;
use crate::overlay::{KnownNode, View, distance};
use crate::retrieval::describe::claims;
use crate::retrieval::{Caching, Query, locate};
use crate::upload::journal;
use crate::{Miss, UploadEntry};

/// References of encrypted files, by root address.
const KEYS: Shelf = Shelf("watched-references");
/// Where the sweep of the watched files has got to.
const CURSOR: Shelf = Shelf("watch-cursor");
/// The first byte of that cursor says which list it is in, and the rest is a place in that list.
const MARKED_ROOTS: u8 = 0;
const ENCRYPTED_FILES: u8 = 1;
const OWN_UPLOADS: u8 = 2;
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

/// These watches have moved here, perhaps in the middle of a loss.
pub(super) fn take_over(healer: &Healer, roots: &[Holding]) {
    let mut taken_over = healer.watch.taken_over.lock();
    if taken_over.len() + roots.len() > 4 * PAGE_ENTRIES {
        healer.watch.sweep_due.notify_one();
    } else if !roots.is_empty() {
        taken_over.extend(roots);
        healer.watch.takeover_due.notify_one();
    }
}

pub(crate) fn start(healer: &Arc<Healer>) {
    if !healer.host.settings.unasked_repair {
        return;
    }
    healer.host.spawn(notice_losses(healer.clone()));
    healer.host.spawn(sweep_forever(healer.clone()));
    healer.host.spawn(look_at_takeovers(healer.clone()));
    healer.host.spawn(queue::run(healer.clone()));
}

/// Starts watching an encrypted file. Its key is written to this node's notebook, and goes nowhere else.
pub(crate) fn adopt(healer: &Healer, reference: Reference) {
    if reference.key.is_some() && healer.watch.adopted.lock().put(reference, ()).is_none() {
        let notebook = healer.host.notebook.clone();
        healer.host.spawn(async move {
            // The key is part of the entry's name, so that a mistyped one cannot replace the right one.
            if let Err(error) = notebook.set(KEYS, &reference.to_bytes(), Some(Vec::new())).await {
                tracing::warn!(%error, "cannot record an encrypted file to watch");
            }
        });
    }
}

async fn notice_losses(healer: Arc<Healer>) {
    let mut views = healer.membership.views();
    // A node that has just started has no links yet, but still counts the members.
    let is_alone = |view: &View| view.is_cut_off() && view.nodes.len() == 1;
    let mut before = views.now();
    loop {
        let view = views.next(SETTLE / 2).await;
        let has_lost =
            |old: &KnownNode| view.node(&old.overlay).is_none_or(|new| new.damaged_chunks > old.damaged_chunks);
        if before.nodes.iter().any(has_lost) || (is_alone(&before) && !is_alone(&view)) {
            healer.watch.sweep_due.notify_one();
        }
        before = view;
    }
}

async fn look_at_takeovers(healer: Arc<Healer>) {
    loop {
        healer.watch.takeover_due.notified().await;
        sleep(SETTLE).await;
        let roots = std::mem::take(&mut *healer.watch.taken_over.lock());
        Box::pin(watch_marked(&healer, roots, false)).await;
    }
}

async fn sweep_forever(healer: Arc<Healer>) {
    let mut routine = Instant::now() + healer.host.settings.warm_up();
    loop {
        let is_routine = !until(routine, &healer.watch.sweep_due).await;
        sleep(SETTLE).await;
        let began = Instant::now();
        let sweep = Sweep { host: &healer.host, shelf: CURSOR, key: &[] };
        if let Err(Stopped::Store(error)) = sweep.run_now(|cursor| Box::pin(step(&healer, cursor, is_routine))).await {
            tracing::warn!(%error, "cannot check the watched files");
        }
        routine = Instant::now() + healer.host.settings.watch_period();
        sleep(began.elapsed().min(healer.host.settings.warm_up())).await;
    }
}

/// Why a sweep has not reached its end, and so keeps its cursor.
#[derive(Debug, thiserror::Error)]
enum Stopped {
    #[error("this node is cut off")]
    CutOff,
    #[error(transparent)]
    Store(#[from] StoreError),
}

async fn step(healer: &Healer, cursor: Vec<u8>, is_routine: bool) -> Result<Option<Step>, Stopped> {
    let (&list, place) = cursor.split_first().unwrap_or((&MARKED_ROOTS, &[]));
    let next_place = match list {
        _ if healer.membership.view().is_cut_off() => return Err(Stopped::CutOff),
        MARKED_ROOTS => {
            let roots = healer.host.store.roots(Holding::decode_all(place).pop(), PAGE_ENTRIES).await?;
            let last = roots.last().map(|last| Holding::encode_all(&[*last]).to_vec());
            watch_marked(healer, roots, is_routine).await;
            last
        }
        ENCRYPTED_FILES => {
            let page = healer.host.notebook.scan(KEYS, place.to_vec(), PAGE_ENTRIES).await?;
            let references = page.iter().filter_map(|(key, _)| Reference::try_from(&key[..]).ok()).collect();
            for_each(references, |reference| watch_encrypted(healer, reference)).await;
            page.last().map(|(key, _)| [key, &[0][..]].concat())
        }
        OWN_UPLOADS => {
            let uploads = journal::list(&healer.uploader, place.try_into().ok(), PAGE_ENTRIES).await?;
            let last = uploads.last().map(|last| last.reference.address.as_bytes().to_vec());
            for_each(uploads, |upload| watch_upload(healer, upload)).await;
            last
        }
        _ => return Ok(None),
    };
    let cursor = next_place.map_or(vec![list + 1], |place| [vec![list], place].concat());
    // It reads little, and its requests keep to the rate of repairs.
    Ok(Some(Step { cursor, bytes: 0 }))
}

/// Renews what the list of uploads says of it.
async fn watch_upload(healer: &Healer, upload: UploadEntry) -> Result<(), StoreError> {
    let basis = Basis::now(healer);
    if !upload.lone_chunk
        && let Ok(health) = check_all(healer, upload.reference, upload.level, Query::default()).await
    {
        basis.record(healer, &upload.reference.address, &health).await;
        healer.host.pace.spend(health.chunks.div_ceil(CHUNKS_PER_CHUNK_MOVED) as usize).await;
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

async fn watch_marked(healer: &Healer, mut holdings: Vec<Holding>, is_routine: bool) {
    holdings.retain(|holding| holding.mark.is_some_and(|mark| !mark.encrypted));
    // A folder's files share a lease, and so their requests.
    let by_lease = Holding::by_lease(holdings).into_iter().collect();
    for_each(by_lease, |(id, holdings)| watch_lease(healer, id, holdings, is_routine)).await;
}

async fn watch_lease(healer: &Healer, id: LeaseId, holdings: Vec<Holding>, is_routine: bool) -> Result<(), StoreError> {
    let Some(lease) = healer.host.store.committed_lease(id).await? else { return Ok(()) };
    healer.host.pace.spend(holdings.len()).await;
    let chunks = healer.host.store.get(Holding::addresses(&holdings)).await?;
    let watch = |(holding, chunk): (Holding, Option<Chunk>)| {
        let chunk = chunk?;
        let level = holding.mark?.level;
        let original = replica::original(&chunk).unwrap_or(chunk);
        Some(Watch { anchor: holding.address, root: original.address(), is_signed: original.is_single_owner(), level })
    };
    let watches: Vec<Watch> = holdings.into_iter().zip(chunks).filter_map(watch).collect();
    let query = Query { lease: Some(id), ..Query::default() };
    let roots = locate(&healer.retriever, &watches.iter().map(|watch| watch.root).collect::<Vec<_>>(), query).await;
    let mut led: BTreeMap<Level, Vec<Reference>> = BTreeMap::new();
    for (watch, root) in watches.iter().zip(roots) {
        let second_opinion = is_routine && healer.host.random::<1>()[0].is_multiple_of(SECOND_OPINION);
        if second_opinion || watch.leads(healer, &root.holders, query).await {
            led.entry(watch.level).or_default().push(Reference { address: watch.root, key: None });
        }
    }
    for (level, trees) in led {
        audit(healer, &trees, &lease, level).await?;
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
    async fn leads(&self, healer: &Healer, root_holders: &[Overlay], query: Query) -> bool {
        let is_first = |anchor: &Address, holders: &[Overlay]| {
            *anchor == self.anchor
                && holders.iter().min_by_key(|holder| distance(holder, anchor)) == Some(&healer.host.overlay)
        };
        if !root_holders.is_empty() {
            return is_first(&self.root, root_holders);
        }
        let addresses = if self.is_signed { replica::single_owner_addresses } else { replica::addresses };
        let replicas = addresses(&self.root, self.level);
        let mut found = replicas.iter().zip(locate(&healer.retriever, &replicas, query).await);
        found
            .find(|(_, found)| !found.holders.is_empty())
            .is_none_or(|(anchor, found)| is_first(anchor, &found.holders))
    }
}

async fn watch_encrypted(healer: &Healer, reference: Reference) -> Result<(), StoreError> {
    let claims = claims(&healer.retriever, reference.address).await;
    for claim in &claims {
        let Some(mark) = claim.mark else { continue };
        let mut batches = stream::iter([Ok(vec![reference])]).chain(trees::below(&healer.retriever, reference).await);
        while let Some(Ok(trees)) = batches.next().await {
            audit(healer, &trees, &claim.lease, mark.level).await?;
        }
    }
    // Once the file is gone for certain, and nobody who might have it is away, the key is not kept either.
    let view = healer.membership.view();
    if claims.is_empty()
        && view.members == view.reachable_members()
        && !view.nodes.iter().any(|node| node.is_ailing())
        && fetch_root(&healer.retriever, reference.address, Level::Paranoid, Caching::Bypass).await.chunk
            == Err(Miss::Absent)
    {
        healer.watch.adopted.lock().pop(&reference);
        healer.host.notebook.set(KEYS, &reference.to_bytes(), None).await?;
    }
    Ok(())
}

async fn audit(healer: &Healer, trees: &[Reference], lease: &Lease, level: Level) -> Result<(), StoreError> {
    let healths = check_trees(healer, trees, level, Query { lease: Some(lease.id()), ..Query::default() }).await;
    let chunks: u64 = healths.iter().flatten().map(|health| health.chunks).sum();
    healer.host.pace.spend(chunks.div_ceil(CHUNKS_PER_CHUNK_MOVED) as usize).await;
    let is_damaged = |(_, health): &(_, Health)| health.missing_chunks > 0;
    let well_formed = |(tree, health): (&Reference, Result<Health, _>)| {
        let health =
            health.inspect_err(|error| tracing::warn!(root = %tree.address, %error, "cannot look after a file"));
        Some((*tree, health.ok()?))
    };
    let damaged = trees.iter().zip(healths).filter_map(well_formed).filter(is_damaged);
    queue::enqueue(healer, damaged.collect(), lease, level).await
}
