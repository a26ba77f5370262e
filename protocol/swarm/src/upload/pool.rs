//! Lets a burst of bare chunks share a lease.
//!
//! Every node keeps every release for good, so a lease for each leaf would make a removal cost a quarter of what it
//! frees, on every node. A pool is an upload of one random chunk, its anchor, under whose lease others are pushed
//! later. When some of them are removed, the rest move to a new pool, and the old one is released.
//!
//! A pool that was open when the node died is never released unasked: the notebook may be an old copy that lacks some
//! of its members. Its anchor is listed, so that the user can.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use skep_coding::{Address, Chunk, Level, Reference};
use skep_host::Lease;
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep_until};

use super::references::records::{Id, listed, under};
use super::references::{Kind, Part, ReferenceWalk, Trust, may_point};
use super::{Unfinished, Upload, Uploader, pieces};
use crate::overlay::news;
use crate::push::{self, KeepHere, PushItem, Sending, release};
use crate::{UploadEntry, UploadError, UploadOptions, Uploaded};

/// By anchor: a byte of [`State`]. An open pool has no entry.
const POOLS: Shelf = Shelf("pools");
/// By chunk and anchor: its length in two bytes, and the time in eight.
const POOLED: Shelf = Shelf("pooled-chunks");
/// By anchor and chunk.
const MEMBERS: Shelf = Shelf("pool-members");
/// So many chunks in a row get a lease each, which a restored node can list one by one.
const SHORT_BURST: usize = 16;
/// A removal moves up to this many chunks for each pool that it touches, and costs one release.
const POOL_CHUNKS: usize = 1024;
/// A pause that ends a burst.
const IDLE: Duration = Duration::from_secs(10);
const UPLOADS_AT_ONCE: usize = 16;
const ANCHOR_NAME: &str = "chunks sent one by one";

#[derive(Clone, Copy)]
enum State {
    /// All its members are known.
    Closed = 1,
    /// And some have been removed.
    Stale = 2,
}

impl State {
    fn note(self, anchor: &Address) -> Note {
        Note { shelf: POOLS, key: anchor.as_bytes().into(), value: Some(vec![self as u8]) }
    }
}

#[derive(Clone, Copy)]
struct Pool {
    anchor: Address,
    lease: Lease,
}

#[derive(Default)]
struct Burst {
    pool: Option<Pool>,
    /// Since the burst or its pool began.
    chunks: usize,
    last: Option<Instant>,
}

#[derive(Default)]
pub(super) struct PoolState {
    burst: Mutex<Burst>,
    began: Notify,
}

/// One chunk in one pool.
pub(super) struct Pooled {
    pub address: Address,
    anchor: Address,
    value: Vec<u8>,
}

impl Pooled {
    fn read((key, value): (Vec<u8>, Vec<u8>)) -> Option<Pooled> {
        let [address, anchor] = key.as_chunks::<32>().0 else { return None };
        Some(Pooled { address: (*address).into(), anchor: (*anchor).into(), value })
    }

    fn notes(&self, is_member: bool) -> [Note; 2] {
        let address = &self.address.as_bytes()[..];
        let anchor = &self.anchor.as_bytes()[..];
        [
            Note { shelf: POOLED, key: [address, anchor].concat(), value: is_member.then(|| self.value.clone()) },
            Note { shelf: MEMBERS, key: [anchor, address].concat(), value: is_member.then(Vec::new) },
        ]
    }

    fn entry(&self) -> Option<UploadEntry> {
        let (size, time) = self.value.split_first_chunk()?;
        Some(UploadEntry {
            reference: Reference { address: self.address, key: None },
            name: String::new(),
            size: u16::from_be_bytes(*size).into(),
            level: Level::None,
            unix_secs: u64::from_be_bytes(*time.first_chunk()?),
            lone_chunk: true,
            manifest: false,
            health: None,
        })
    }
}

/// Stores bare chunks so that each can be removed by itself, or with its tree. The first names the result.
pub(crate) async fn add(
    uploader: &Arc<Uploader>,
    options: UploadOptions,
    chunks: Vec<Chunk>,
) -> Result<Uploaded, UploadError> {
    let first = chunks.first().ok_or_else(|| UploadError::Input("there are no chunks".into()))?;
    let mut total = Uploaded {
        reference: Reference { address: first.address(), key: None },
        size: chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum(),
        chunks: chunks.len() as u64,
        copies: uploader.membership.view().required_copies(),
        pending: false,
        survives_nodes: None,
        chunks_reused: 0,
        resumed: false,
        changed: false,
    };
    let (pointing, mut leaves): (Vec<Chunk>, Vec<Chunk>) = chunks.into_iter().partition(may_point);
    if !leaves.is_empty() {
        let _turn = uploader.references.turn.read().await;
        if let Some(pool) = room_for(uploader, leaves.len(), options.deferred).await? {
            total.pending = !add_to(uploader, pool, std::mem::take(&mut leaves), options.deferred).await?;
        }
    }
    // Children first, so that their parents find them.
    for chunks in [leaves, pointing] {
        let upload = |chunk| Upload::new(uploader, options.clone()).finish_with_chunks(vec![chunk]);
        let uploads: Vec<_> = chunks.into_iter().map(upload).collect();
        let uploaded: Vec<Uploaded> = stream::iter(uploads).buffered(UPLOADS_AT_ONCE).boxed().try_collect().await?;
        total.pending |= uploaded.iter().any(|uploaded| uploaded.pending);
    }
    Ok(if total.pending { Uploaded { copies: 1, ..total } } else { total })
}

/// `None` while the burst is short.
async fn room_for(uploader: &Arc<Uploader>, chunks: usize, deferred: bool) -> Result<Option<Pool>, UploadError> {
    let mut burst = uploader.references.pool.burst.lock().await;
    if burst.last.replace(Instant::now()).is_none() {
        uploader.references.pool.began.notify_one();
    }
    burst.chunks += chunks;
    if burst.chunks > burst.pool.map_or(SHORT_BURST, |_| POOL_CHUNKS) {
        burst.close(uploader).await?;
        burst.pool = Some(open(uploader, deferred).await?);
        burst.chunks = chunks;
    }
    Ok(burst.pool)
}

async fn open(uploader: &Arc<Uploader>, deferred: bool) -> Result<Pool, UploadError> {
    let bytes = [&16_u64.to_le_bytes()[..], &uploader.host.random::<16>()].concat();
    let anchor = Chunk::content(bytes.into()).expect("it has a span and a short payload");
    let options = UploadOptions { level: Level::None, name: ANCHOR_NAME.into(), deferred, ..UploadOptions::default() };
    let address = anchor.address();
    let lease = Upload::new(uploader, options).commit_chunks(vec![anchor]).await?.lease;
    Ok(Pool { anchor: address, lease })
}

/// Returns whether the chunks have all their copies.
async fn add_to(uploader: &Uploader, pool: Pool, chunks: Vec<Chunk>, deferred: bool) -> Result<bool, UploadError> {
    let _urgent = uploader.membership.urgent();
    news::refresh_if_light(&uploader.membership).await;
    let mut notes = Vec::new();
    for chunk in &chunks {
        let value =
            [&(chunk.bytes().len() as u16).to_be_bytes()[..], &uploader.host.unix_secs().to_be_bytes()].concat();
        notes.extend(Pooled { address: chunk.address(), anchor: pool.anchor, value }.notes(true));
        notes.extend(pieces::notes_of_replica(chunk));
    }
    let keep_here = if deferred { KeepHere::IfNeeded } else { KeepHere::Never };
    let items = chunks.into_iter().map(PushItem::from).collect();
    let pushed = push::deliver(
        &uploader.pusher,
        &pool.lease,
        items,
        uploader.membership.view().required_copies(),
        keep_here,
        Sending::Everything,
    );
    // Listed even if the push fails: some holder may have taken them, and only the list lets them be removed.
    let (delivered, recorded) = futures::join!(pushed, uploader.host.notebook.write(notes));
    recorded?;
    Ok(delivered?.is_complete)
}

impl Burst {
    async fn close(&mut self, uploader: &Uploader) -> Result<(), StoreError> {
        let Some(pool) = self.pool.take() else { return Ok(()) };
        uploader.host.notebook.write(vec![State::Closed.note(&pool.anchor)]).await
    }
}

/// Ends the present burst.
async fn close(uploader: &Uploader) -> Result<(), StoreError> {
    let mut burst = uploader.references.pool.burst.lock().await;
    std::mem::take(&mut *burst).close(uploader).await
}

pub(super) async fn end_burst(uploader: &Uploader) {
    if let Err(error) = close(uploader).await {
        tracing::warn!(%error, "cannot record the end of a burst of chunks");
    }
}

pub(super) async fn close_when_idle(uploader: &Uploader) {
    let state = &uploader.references.pool;
    loop {
        let last = state.burst.lock().await.last;
        match last {
            None => state.began.notified().await,
            Some(last) if last.elapsed() < IDLE => sleep_until(last + IDLE).await,
            Some(_) => end_burst(uploader).await,
        }
    }
}

pub(super) async fn members(uploader: &Uploader, addresses: &BTreeSet<Address>) -> Result<Vec<Pooled>, StoreError> {
    Ok(under(uploader, POOLED, addresses).await?.into_iter().filter_map(Pooled::read).collect())
}

/// Up to `limit` pooled chunks in the order of their addresses, starting after `after`. One may come more than once.
pub(super) async fn list(
    uploader: &Uploader,
    after: Option<Address>,
    limit: usize,
) -> Result<Vec<UploadEntry>, StoreError> {
    let from = after.map(|after| [&after.as_bytes()[..], &[0xff; 33]].concat()).unwrap_or_default();
    let page = uploader.host.notebook.scan(POOLED, from, limit).await?;
    Ok(page.into_iter().filter_map(Pooled::read).filter_map(|member| member.entry()).collect())
}

/// Those of `addresses` that are the anchors of pools whose members are all known, and so are no user's business.
pub(super) async fn anchors(
    uploader: &Uploader,
    addresses: &BTreeSet<Address>,
) -> Result<BTreeSet<Address>, StoreError> {
    let open = uploader.references.pool.burst.lock().await.pool.map(|pool| pool.anchor);
    let closed = under(uploader, POOLS, addresses).await?.into_iter().filter_map(|(key, _)| key[..].try_into().ok());
    Ok(closed.chain(open).collect())
}

/// Takes `leaving` out of their pools, which [`repack`] then frees. Returns the anchors of those that it will not,
/// because they were never closed.
pub(super) async fn leave(uploader: &Uploader, leaving: &[Pooled]) -> Result<BTreeSet<Address>, StoreError> {
    close(uploader).await?;
    let touched: BTreeSet<Address> = leaving.iter().map(|member| member.anchor).collect();
    let closed = anchors(uploader, &touched).await?;
    let stale = closed.iter().map(|anchor| State::Stale.note(anchor));
    uploader.host.notebook.write(leaving.iter().flat_map(|member| member.notes(false)).chain(stale).collect()).await?;
    Ok(&touched - &closed)
}

/// If `anchor` is that of a pool with members, has [`repack`] release it but keep those, and returns true.
pub(super) async fn give_up(uploader: &Uploader, anchor: Address) -> Result<bool, StoreError> {
    if under(uploader, MEMBERS, &[anchor].into()).await?.is_empty() {
        return Ok(false);
    }
    uploader.host.notebook.write(vec![State::Stale.note(&anchor)]).await.map(|()| true)
}

async fn stale(uploader: &Uploader) -> Result<Vec<Address>, StoreError> {
    let mut stale = Vec::new();
    let mut pages = Pages::new(&uploader.host, POOLS, Vec::new());
    while let Some(page) = pages.next().await? {
        let keys = page.into_iter().filter(|(_, state)| *state == [State::Stale as u8]);
        stale.extend(keys.filter_map(|(key, _)| Address::try_from(&key[..]).ok()));
    }
    Ok(stale)
}

/// Finishes what a removal could not. Returns whether nothing is left.
pub(super) async fn tidy(uploader: &Arc<Uploader>) -> Result<bool, StoreError> {
    if stale(uploader).await?.is_empty() {
        return Ok(true);
    }
    let _turn = uploader.references.turn.write().await;
    Ok(repack(uploader).await?.is_complete)
}

pub(super) struct Repacked {
    pub is_heard: bool,
    /// False if a pool stays because its other members could not be moved.
    pub is_complete: bool,
}

/// Releases the stale pools, once their members are in new ones. The caller has the turn alone.
pub(super) async fn repack(uploader: &Arc<Uploader>) -> Result<Repacked, StoreError> {
    let mut repacked = Repacked { is_heard: true, is_complete: true };
    let mut anchors = Vec::new();
    for anchor in stale(uploader).await? {
        let first = uploader.host.notebook.scan(MEMBERS, anchor.as_bytes().into(), 1).await?;
        anchors.push((first.iter().any(|(key, _)| key.starts_with(anchor.as_bytes())), anchor));
    }
    // The empty ones first: on full nodes, they make the room in which the others are moved.
    anchors.sort_unstable();
    for (_, anchor) in anchors {
        let keys = under(uploader, MEMBERS, &[anchor].into()).await?;
        let addresses = keys.iter().filter_map(|(key, _)| key.last_chunk::<32>().copied().map(Address::from)).collect();
        let mut staying = members(uploader, &addresses).await?;
        staying.retain(|member| member.anchor == anchor);
        if !staying.is_empty()
            && let Err(error) = relocate(uploader, staying).await
        {
            tracing::warn!(%error, "removed chunks stay until those that share their lease can be moved");
            repacked.is_complete = false;
            continue;
        }
        let ids: Vec<Id> = listed(uploader, &[anchor].into()).await?.into_iter().map(|upload| upload.id).collect();
        repacked.is_heard &=
            release::release(&uploader.pusher, &ids.iter().map(|id| id.lease).collect::<Vec<_>>()).await?;
        let gone = Note { shelf: POOLS, key: anchor.as_bytes().into(), value: None };
        uploader.host.notebook.write(ids.iter().flat_map(Id::forget).chain([gone]).collect()).await?;
    }
    Ok(repacked)
}

async fn relocate(uploader: &Arc<Uploader>, members: Vec<Pooled>) -> Result<(), UploadError> {
    let out_of_reach = || UploadError::Interrupted("some nodes are out of reach".into());
    // Each try that fails would cost a release.
    if uploader.membership.view().is_cut_off() {
        return Err(out_of_reach());
    }
    let pool = open(uploader, true).await?;
    let mut unfinished = Unfinished::new(uploader, pool.lease.id());
    unfinished.listed_under(&pool.anchor);
    let parts: Vec<Part> = members.iter().map(|member| Part::plain(Kind::Chunk, member.address)).collect();
    if ReferenceWalk::new(uploader, &pool.lease, Trust::Leased).keep(&parts).await?.is_unsure {
        return Err(out_of_reach());
    }
    let mut notes = vec![State::Closed.note(&pool.anchor)];
    for member in members {
        notes.extend(member.notes(false));
        notes.extend(Pooled { anchor: pool.anchor, ..member }.notes(true));
    }
    // A write that fails or is cancelled may still take effect, and the new pool must then be there.
    unfinished.keep();
    Ok(uploader.host.notebook.write(notes).await?)
}
