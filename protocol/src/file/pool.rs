//! Lets a run of bare chunks share a lease.
//!
//! Every node keeps every release for good, so a lease for each leaf would make a removal cost a quarter of what it
//! frees, on every node. A pool is an upload of one random chunk, its anchor, under whose lease others are pushed
//! later. When some of them are removed, the rest move to a new pool, and the old one is released.
//!
//! A pool that was open when the node died is never released unasked: the notebook may be an old copy that lacks some
//! of its members. Its anchor is listed, so that the user can.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use skep_coding::{Address, Chunk, Level, Reference};
use tokio::sync::{Mutex, Notify};
use tokio::time::{Instant, sleep_until};

use super::keeping::records::{Id, listed, under};
use super::keeping::{Keeper, Kind, Part, Trust, may_point};
use super::{Unfinished, Upload, pieces};
use crate::context::Cx;
use crate::notebook::Pages;
use crate::overlay::news;
use crate::push::{self, KeepHere, Parcel, Sending};
use crate::world::{Note, Shelf, StoreError};
use crate::{Lease, UploadEntry, UploadError, UploadOptions, Uploaded, sync};

/// By anchor: a byte of [`State`]. An open pool has no entry.
const POOLS: Shelf = Shelf("pools");
/// By chunk and anchor: its length in two bytes, and the time in eight.
const POOLED: Shelf = Shelf("pooled-chunks");
/// By anchor and chunk.
const MEMBERS: Shelf = Shelf("pool-members");
/// So many chunks in a row get a lease each, which a restored node can list one by one.
const SHORT_RUN: usize = 16;
/// A removal moves up to this many chunks for each pool that it touches, and costs one release.
const POOL_CHUNKS: usize = 1024;
/// A pause that ends a run.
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
struct Run {
    pool: Option<Pool>,
    /// Since the run or its pool began.
    chunks: usize,
    last: Option<Instant>,
}

#[derive(Default)]
pub(super) struct PoolState {
    run: Mutex<Run>,
    began: Notify,
}

/// One chunk in one pool.
pub(super) struct Member {
    pub address: Address,
    anchor: Address,
    value: Vec<u8>,
}

impl Member {
    fn read((key, value): (Vec<u8>, Vec<u8>)) -> Option<Member> {
        let [address, anchor] = key.as_chunks::<32>().0 else { return None };
        Some(Member { address: (*address).into(), anchor: (*anchor).into(), value })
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
pub(crate) async fn add(cx: &Cx, options: UploadOptions, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
    let first = chunks.first().ok_or_else(|| UploadError::Input("there are no chunks".into()))?;
    let mut total = Uploaded {
        reference: Reference { address: first.address(), key: None },
        size: chunks.iter().map(|chunk| chunk.bytes().len() as u64).sum(),
        chunks: chunks.len() as u64,
        copies: cx.view().required_copies(),
        pending: false,
        survives_nodes: None,
        chunks_reused: 0,
        resumed: false,
        changed: false,
    };
    let (pointing, mut leaves): (Vec<Chunk>, Vec<Chunk>) = chunks.into_iter().partition(may_point);
    if !leaves.is_empty() {
        let _turn = cx.keeping.turn.read().await;
        if let Some(pool) = room_for(cx, leaves.len(), options.deferred).await? {
            total.pending = !pour(cx, pool, std::mem::take(&mut leaves), options.deferred).await?;
        }
    }
    // Children first, so that their parents find them.
    for chunks in [leaves, pointing] {
        let upload = |chunk| Upload::new(cx, options.clone()).finish_with_chunks(vec![chunk]);
        let uploads: Vec<_> = chunks.into_iter().map(upload).collect();
        let uploaded: Vec<Uploaded> = stream::iter(uploads).buffered(UPLOADS_AT_ONCE).boxed().try_collect().await?;
        total.pending |= uploaded.iter().any(|uploaded| uploaded.pending);
    }
    Ok(if total.pending { Uploaded { copies: 1, ..total } } else { total })
}

/// `None` while the run is short.
async fn room_for(cx: &Cx, chunks: usize, deferred: bool) -> Result<Option<Pool>, UploadError> {
    let mut run = cx.keeping.pool.run.lock().await;
    if run.last.replace(Instant::now()).is_none() {
        cx.keeping.pool.began.notify_one();
    }
    run.chunks += chunks;
    if run.chunks > run.pool.map_or(SHORT_RUN, |_| POOL_CHUNKS) {
        run.close(cx).await?;
        run.pool = Some(open(cx, deferred).await?);
        run.chunks = chunks;
    }
    Ok(run.pool)
}

async fn open(cx: &Cx, deferred: bool) -> Result<Pool, UploadError> {
    let bytes = [&16_u64.to_le_bytes()[..], &cx.random::<16>()].concat();
    let anchor = Chunk::content(bytes.into()).expect("it has a span and a short payload");
    let options = UploadOptions { level: Level::None, name: ANCHOR_NAME.into(), deferred, ..UploadOptions::default() };
    let address = anchor.address();
    let lease = Upload::new(cx, options).commit_chunks(vec![anchor]).await?.lease;
    Ok(Pool { anchor: address, lease })
}

/// Returns whether the chunks have all their copies.
async fn pour(cx: &Cx, pool: Pool, chunks: Vec<Chunk>, deferred: bool) -> Result<bool, UploadError> {
    let _urgent = cx.membership.urgent();
    news::refresh_if_light(cx).await;
    let mut notes = Vec::new();
    for chunk in &chunks {
        let value = [&(chunk.bytes().len() as u16).to_be_bytes()[..], &cx.unix_secs().to_be_bytes()].concat();
        notes.extend(Member { address: chunk.address(), anchor: pool.anchor, value }.notes(true));
        notes.extend(pieces::notes_of_replica(chunk));
    }
    let keep_here = if deferred { KeepHere::IfNeeded } else { KeepHere::Never };
    let parcels = chunks.into_iter().map(Parcel::from).collect();
    let pushed = push::deliver(cx, &pool.lease, parcels, cx.view().required_copies(), keep_here, Sending::Everything);
    // Listed even if the push fails: some holder may have taken them, and only the list lets them be removed.
    let (delivered, recorded) = futures::join!(pushed, cx.world.notebook.write(notes));
    recorded?;
    Ok(delivered?.is_complete)
}

impl Run {
    async fn close(&mut self, cx: &Cx) -> Result<(), StoreError> {
        let Some(pool) = self.pool.take() else { return Ok(()) };
        cx.world.notebook.write(vec![State::Closed.note(&pool.anchor)]).await
    }
}

/// Ends the present run.
async fn close(cx: &Cx) -> Result<(), StoreError> {
    let mut run = cx.keeping.pool.run.lock().await;
    std::mem::take(&mut *run).close(cx).await
}

pub(super) async fn end_run(cx: &Cx) {
    if let Err(error) = close(cx).await {
        tracing::warn!(%error, "cannot record the end of a run of chunks");
    }
}

pub(super) async fn close_when_idle(cx: &Cx) {
    let state = &cx.keeping.pool;
    loop {
        let last = state.run.lock().await.last;
        match last {
            None => state.began.notified().await,
            Some(last) if last.elapsed() < IDLE => sleep_until(last + IDLE).await,
            Some(_) => end_run(cx).await,
        }
    }
}

pub(super) async fn members(cx: &Cx, addresses: &BTreeSet<Address>) -> Result<Vec<Member>, StoreError> {
    Ok(under(cx, POOLED, addresses).await?.into_iter().filter_map(Member::read).collect())
}

/// Up to `limit` pooled chunks in the order of their addresses, starting after `after`. One may come more than once.
pub(super) async fn list(cx: &Cx, after: Option<Address>, limit: usize) -> Result<Vec<UploadEntry>, StoreError> {
    let from = after.map(|after| [&after.as_bytes()[..], &[0xff; 33]].concat()).unwrap_or_default();
    let page = cx.world.notebook.scan(POOLED, from, limit).await?;
    Ok(page.into_iter().filter_map(Member::read).filter_map(|member| member.entry()).collect())
}

/// Those of `addresses` that are the anchors of pools whose members are all known, and so are no user's business.
pub(super) async fn anchors(cx: &Cx, addresses: &BTreeSet<Address>) -> Result<BTreeSet<Address>, StoreError> {
    let open = cx.keeping.pool.run.lock().await.pool.map(|pool| pool.anchor);
    let closed = under(cx, POOLS, addresses).await?.into_iter().filter_map(|(key, _)| key[..].try_into().ok());
    Ok(closed.chain(open).collect())
}

/// Takes `leaving` out of their pools, which [`repack`] then frees. Returns the anchors of those that it will not,
/// because they were never closed.
pub(super) async fn leave(cx: &Cx, leaving: &[Member]) -> Result<BTreeSet<Address>, StoreError> {
    close(cx).await?;
    let touched: BTreeSet<Address> = leaving.iter().map(|member| member.anchor).collect();
    let closed = anchors(cx, &touched).await?;
    let stale = closed.iter().map(|anchor| State::Stale.note(anchor));
    cx.world.notebook.write(leaving.iter().flat_map(|member| member.notes(false)).chain(stale).collect()).await?;
    Ok(&touched - &closed)
}

/// If `anchor` is that of a pool with members, has [`repack`] release it but keep those, and returns true.
pub(super) async fn give_up(cx: &Cx, anchor: Address) -> Result<bool, StoreError> {
    if under(cx, MEMBERS, &[anchor].into()).await?.is_empty() {
        return Ok(false);
    }
    cx.world.notebook.write(vec![State::Stale.note(&anchor)]).await.map(|()| true)
}

async fn stale(cx: &Cx) -> Result<Vec<Address>, StoreError> {
    let mut stale = Vec::new();
    let mut pages = Pages::new(cx, POOLS, Vec::new());
    while let Some(page) = pages.next().await? {
        let keys = page.into_iter().filter(|(_, state)| *state == [State::Stale as u8]);
        stale.extend(keys.filter_map(|(key, _)| Address::try_from(&key[..]).ok()));
    }
    Ok(stale)
}

/// Finishes what a removal could not. Returns whether nothing is left.
pub(super) async fn tidy(cx: &Cx) -> Result<bool, StoreError> {
    if stale(cx).await?.is_empty() {
        return Ok(true);
    }
    let _turn = cx.keeping.turn.write().await;
    Ok(repack(cx).await?.is_complete)
}

pub(super) struct Repacked {
    pub is_heard: bool,
    /// False if a pool stays because its other members could not be moved.
    pub is_complete: bool,
}

/// Releases the stale pools, once their members are in new ones. The caller has the turn alone.
pub(super) async fn repack(cx: &Cx) -> Result<Repacked, StoreError> {
    let mut repacked = Repacked { is_heard: true, is_complete: true };
    let mut anchors = Vec::new();
    for anchor in stale(cx).await? {
        let first = cx.world.notebook.scan(MEMBERS, anchor.as_bytes().into(), 1).await?;
        anchors.push((first.iter().any(|(key, _)| key.starts_with(anchor.as_bytes())), anchor));
    }
    // The empty ones first: on full nodes, they make the room in which the others are moved.
    anchors.sort_unstable();
    for (_, anchor) in anchors {
        let keys = under(cx, MEMBERS, &[anchor].into()).await?;
        let addresses = keys.iter().filter_map(|(key, _)| key.last_chunk::<32>().copied().map(Address::from)).collect();
        let mut staying = members(cx, &addresses).await?;
        staying.retain(|member| member.anchor == anchor);
        if !staying.is_empty()
            && let Err(error) = relocate(cx, staying).await
        {
            tracing::warn!(%error, "removed chunks stay until those that share their lease can be moved");
            repacked.is_complete = false;
            continue;
        }
        let ids: Vec<Id> = listed(cx, &[anchor].into()).await?.into_iter().map(|upload| upload.id).collect();
        repacked.is_heard &= sync::release(cx, &ids.iter().map(|id| id.lease).collect::<Vec<_>>()).await?;
        let gone = Note { shelf: POOLS, key: anchor.as_bytes().into(), value: None };
        cx.world.notebook.write(ids.iter().flat_map(Id::forget).chain([gone]).collect()).await?;
    }
    Ok(repacked)
}

async fn relocate(cx: &Cx, members: Vec<Member>) -> Result<(), UploadError> {
    let out_of_reach = || UploadError::Interrupted("some nodes are out of reach".into());
    // Each try that fails would cost a release.
    if cx.view().is_cut_off() {
        return Err(out_of_reach());
    }
    let pool = open(cx, true).await?;
    let mut unfinished = Unfinished::new(cx, pool.lease.id());
    unfinished.listed_under(&pool.anchor);
    let parts: Vec<Part> = members.iter().map(|member| Part::plain(Kind::Chunk, member.address)).collect();
    if Keeper::new(cx, &pool.lease, Trust::Leased).keep(&parts).await?.is_unsure {
        return Err(out_of_reach());
    }
    let mut notes = vec![State::Closed.note(&pool.anchor)];
    for member in members {
        notes.extend(member.notes(false));
        notes.extend(Member { anchor: pool.anchor, ..member }.notes(true));
    }
    // A write that fails or is cancelled may still take effect, and the new pool must then be there.
    unfinished.keep();
    Ok(cx.world.notebook.write(notes).await?)
}
