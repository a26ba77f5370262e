//! Gets a generation back, from this device's disk or from its own rows and those of the others.

mod bulk;
mod collected;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{self, BoxFuture, join_all};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_host::channel::Channel;
use skep_host::hedge::{Event, Hedge, UsualDelay};
use skep_proto::drive::{ask, fetch::Rows};
use skep_proto::limits::DRIVE_BYTES_PER_MESSAGE;
use tokio::sync::Semaphore;

pub use self::bulk::{Bulk, ask, hashes};
use self::collected::{Collected, Origin};
use super::content::{Generation, Hash, PIECES};
use super::error::{DriveError, Result};
use super::inventory::{DeviceId, Holding};
use super::peers::Peer;
use super::state::{Shared, State};
use super::storage::Storage;
use crate::datagram::Transfers;

/// The kernel reads a generation in many small parts, so the last few stay in memory.
const RECENT_BYTES: usize = 32 << 20;
const RECENT_COUNT: usize = 64;
/// For all readers together. Each holds a generation, and its rows, in memory.
const LOADS_AT_ONCE: usize = 8;
/// Requests for single rows that one device has at once.
const SINGLE_ROWS_AT_ONCE: usize = 4;

type Loading = future::Shared<BoxFuture<'static, Result<Bytes>>>;

struct Source {
    key: PublicKey,
    channel: Arc<Channel>,
    holding: Holding,
    is_failing: bool,
}

/// A request for rows that is under way.
#[derive(Clone)]
struct Asked {
    channel: Arc<Channel>,
    origin: Origin,
    first: usize,
}

/// The rows of a generation that fit one reply.
fn rows_per_reply(generation: &Generation) -> usize {
    DRIVE_BYTES_PER_MESSAGE / generation.piece_bytes()
}

pub struct Fetcher {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    bulk: Arc<Bulk>,
    /// The last that was asked for is last. No other lock is taken under this one.
    recent: Mutex<VecDeque<(Generation, Loading)>>,
    load_turns: Semaphore,
    usual_delay: UsualDelay,
}

impl Fetcher {
    pub fn new(shared: &Arc<Shared>, storage: &Arc<Storage>, bulk: &Arc<Bulk>) -> Arc<Fetcher> {
        Arc::new(Fetcher {
            shared: shared.clone(),
            storage: storage.clone(),
            bulk: bulk.clone(),
            recent: Mutex::default(),
            load_turns: Semaphore::new(LOADS_AT_ONCE),
            usual_delay: UsualDelay::default(),
        })
    }

    pub fn counts(&self) -> Transfers {
        self.bulk.counts()
    }

    pub fn forget_recent(&self) {
        self.recent.lock().clear();
    }

    /// A generation for a reader. The work starts at once and is shared by all who ask.
    pub fn load(self: &Arc<Self>, generation: Generation) -> Loading {
        let mut recent = self.recent.lock();
        let known = recent.iter().position(|(other, _)| *other == generation).and_then(|place| recent.remove(place));
        let loading = known.map(|(_, loading)| loading).unwrap_or_else(|| {
            let fetcher = self.clone();
            let task = self.shared.host().spawn_owned(async move {
                let outcome = fetcher.read_through_cache(generation).await;
                // A miss is never remembered.
                outcome.inspect_err(|_| fetcher.recent.lock().retain(|(other, _)| *other != generation))
            });
            async { task.await.ok().flatten().unwrap_or(Err(DriveError::Stopped)) }.boxed().shared()
        });
        recent.push_back((generation, loading.clone()));
        while recent.len() > RECENT_COUNT || recent.iter().map(|(it, _)| it.length).sum::<usize>() > RECENT_BYTES {
            recent.pop_front();
        }
        loading
    }

    async fn read_through_cache(&self, generation: Generation) -> Result<Bytes> {
        let _turn = self.load_turns.acquire().await;
        if let Some(bytes) = self.storage.read_whole(&generation).await {
            return Ok(bytes);
        }
        let bytes = self.gather(generation).await?;
        if generation.length as u64 <= self.shared.options().cache_bytes.min(self.storage.room() / 2) {
            let _ = self.storage.put_whole(generation, bytes.clone()).await;
        }
        Ok(bytes)
    }

    /// The linked devices, the quick ones first and else in an order that shares the load.
    fn sources(&self, hash: &Hash) -> Vec<Source> {
        let state = self.shared.lock();
        let source = |(peer, channel): (&Peer, _)| {
            let holding = state.inventory.holding(DeviceId::of(&peer.key()), hash);
            Source { key: peer.key(), channel, holding, is_failing: peer.is_failing() }
        };
        let mut sources: Vec<_> = state.peers.linked().map(source).collect();
        let turn = usize::from(hash.0[2]) % sources.len().max(1);
        sources.rotate_left(turn);
        sources.sort_by_key(|source| (source.channel.is_suspect(), source.is_failing, !source.holding.is_whole));
        sources
    }

    /// This device's rows from one that has the generation whole, which costs a share's worth of traffic and no
    /// decoding.
    pub async fn fetch_own_rows(&self, generation: Generation, rows: Range<usize>) -> Option<Bytes> {
        let is_fit = |source: &Source| source.holding.is_whole && !source.channel.is_suspect() && !source.is_failing;
        let channel = self.sources(&generation.hash).into_iter().find(is_fit)?.channel;
        let mut parts = Vec::new();
        for first in rows.clone().step_by(rows_per_reply(&generation)) {
            let wanted = first..rows.end.min(first + rows_per_reply(&generation));
            let part = self.bulk.fetch(&channel, generation, Rows::Yours, wanted.clone()).await;
            let part = part.inspect_err(|_| channel.suspect()).ok()?;
            parts.push((part.len() == wanted.len() * generation.piece_bytes()).then_some(part)?);
        }
        Some(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Decodes a generation from rows. It asks for just enough, then for what devices are not known to have, and, if
    /// what it decodes is wrong, for all that there is.
    pub async fn gather(&self, generation: Generation) -> Result<Bytes> {
        let host = self.shared.host();
        let own_key = self.shared.lock().peers.own_key();
        let mut collected = Collected::new(generation);
        collected.add((own_key, Rows::Stored), 0, self.storage.read_rows(&generation, 0..PIECES).await);
        let mut requests = Hedge::new(host, &self.usual_delay);
        // The first row that has not been asked for.
        let mut next_rows: BTreeMap<Origin, usize> = BTreeMap::new();
        let mut has_wrong_rows = false;
        let mut asks_blindly = false;
        loop {
            let needed = if has_wrong_rows { usize::MAX } else { collected.missing() };
            let mut wanted = needed.saturating_sub(requests.expected());
            let sources = if wanted > 0 { self.sources(&generation.hash) } else { Vec::new() };
            for Source { key, channel, holding, .. } in sources {
                let plain = if holding.is_whole { PIECES } else { 0 };
                for (kind, has) in [(Rows::Plain, plain), (Rows::Stored, holding.rows)] {
                    // Word of what a device has may lag, and nobody is told of its cache.
                    let has = if asks_blindly { PIECES } else { has };
                    let next = next_rows.entry((key, kind)).or_default();
                    while wanted > 0 && *next < has {
                        let rows = *next..has.min(*next + wanted.min(rows_per_reply(&generation)));
                        *next = rows.end;
                        wanted -= rows.len();
                        let channel = channel.clone();
                        let asked = Asked { channel: channel.clone(), origin: (key, kind), first: rows.start };
                        let count = rows.len();
                        requests.send(
                            asked,
                            count,
                            async move { self.bulk.fetch(&channel, generation, kind, rows).await },
                        );
                    }
                }
            }
            if collected.missing() == 0 && (!has_wrong_rows || requests.is_idle()) {
                let seed = has_wrong_rows.then(|| host.random());
                let rows = collected.clone();
                if let Some((bytes, spoiled)) = host.offload(move || rows.solve(seed)).await {
                    join_all(spoiled.iter().map(|key| self.report_spoiled(key, generation.hash))).await;
                    return Ok(bytes);
                }
                if has_wrong_rows {
                    break;
                }
                has_wrong_rows = true;
                asks_blindly = true;
                continue;
            }
            match requests.next().await {
                Some(Event::Answered(asked, Ok(data))) => {
                    let rows = data.chunks(generation.piece_bytes()).map(|row| data.slice_ref(row));
                    collected.add(asked.origin, asked.first, rows.collect());
                }
                Some(Event::Answered(Asked { channel, origin: (key, _), .. }, Err(_))) => {
                    channel.suspect();
                    next_rows.extend([Rows::Plain, Rows::Stored].map(|kind| ((key, kind), PIECES)));
                }
                Some(Event::Late(asked)) => asked.channel.suspect(),
                None if asks_blindly => break,
                None => asks_blindly = true,
            }
        }
        self.gather_row_by_row(generation, own_key, collected).await.ok_or_else(|| self.unavailable(&generation.hash))
    }

    /// The last resort. A reply ends at the first damaged row, so this asks by itself for each row that has not come.
    async fn gather_row_by_row(
        &self,
        generation: Generation,
        own: PublicKey,
        mut collected: Collected,
    ) -> Option<Bytes> {
        let had = collected.count();
        for (kind, row) in collected.lacking(own) {
            let found = match kind {
                Rows::Plain => self.storage.read_pieces(&generation, row..row + 1).await,
                _ => self.storage.read_rows(&generation, row..row + 1).await,
            };
            collected.add((own, kind), row, found);
        }
        for Source { key, channel, .. } in self.sources(&generation.hash) {
            let lacking = if channel.is_suspect() { Vec::new() } else { collected.lacking(key) };
            let fetches: Vec<_> =
                lacking.iter().map(|(kind, row)| self.bulk.fetch(&channel, generation, *kind, *row..row + 1)).collect();
            let mut replies = stream::iter(fetches).buffered(SINGLE_ROWS_AT_ONCE);
            for (kind, row) in lacking {
                let Some(Ok(data)) = replies.next().await else { break };
                collected.add((key, kind), row, Vec::from_iter((!data.is_empty()).then_some(data)));
            }
        }
        if collected.count() == had || collected.missing() > 0 {
            return None;
        }
        let seed = self.shared.host().random();
        let solve_either_way = move || collected.solve(None).or_else(|| collected.solve(Some(seed)));
        self.shared.host().offload(solve_either_way).await.map(|(bytes, _)| bytes)
    }

    /// Names the devices that have some of a generation and do not answer.
    fn unavailable(&self, hash: &Hash) -> DriveError {
        let State { peers, inventory, .. } = &*self.shared.lock();
        let silent = peers.iter().filter(|peer| peer.channel().is_none_or(|channel| channel.is_suspect()));
        let needed = silent.filter(|peer| inventory.has_any(peer.key(), hash));
        DriveError::Unavailable { needed: needed.map(|peer| peer.name().into()).collect() }
    }

    async fn report_spoiled(&self, key: &PublicKey, hash: Hash) {
        tracing::warn!(device = %key.owner(), "a device had a wrong share of the drive, and will make it again");
        let channel = self.shared.lock().peers.get(key).map(|peer| peer.channel().cloned());
        match channel {
            // It is none of the others, and so this one.
            None => self.storage.give_up_rows(hash).await,
            Some(None) => {}
            Some(Some(channel)) => _ = ask(self.shared.host(), &channel, ask::Body::Spoiled(hashes([hash]))).await,
        }
    }
}
