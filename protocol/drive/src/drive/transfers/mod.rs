//! Gets a generation back, from this device's disk or from its own rows and those of the others.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{BoxFuture, Shared, join_all};
use futures::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_coding::linear::{self, Decoder, Rank, Row};
use skep_host::channel::Channel;
use skep_host::hedge::{Event, Hedge};
use skep_proto::drive::ask;
use skep_proto::drive::fetch::Rows;
use skep_proto::limits::DRIVE_BYTES_PER_MESSAGE;
use tokio::sync::Semaphore;

use super::DriveError;
use super::content::{Generation, Hash, PIECES};
use super::error::Result;
use super::inventory::{DeviceId, Stock};
use super::plan::coefficients;
use super::serve::{ask, hashes};
use super::state::Core;

/// The kernel reads a generation in many small parts, so the last few stay in memory.
const RECENT_BYTES: usize = 32 << 20;
const RECENT_COUNT: usize = 64;
const LOADS_AT_ONCE: usize = 8;
/// Requests for single rows that one device has at once.
const GLEANED_AT_ONCE: usize = 4;

type Loading = Shared<BoxFuture<'static, Result<Bytes>>>;

pub(super) struct Recent {
    loads: Mutex<VecDeque<(Generation, Loading)>>,
    turns: Semaphore,
}

impl Default for Recent {
    fn default() -> Recent {
        Recent { loads: Mutex::default(), turns: Semaphore::new(LOADS_AT_ONCE) }
    }
}

impl Recent {
    pub fn clear(&self) {
        self.loads.lock().clear();
    }
}

#[derive(Clone)]
pub(super) struct Source {
    pub key: PublicKey,
    pub channel: Arc<Channel>,
    pub stock: Stock,
    pub is_failing: bool,
}

/// The rows of a generation that fit one reply.
pub(super) fn rows_per_reply(generation: &Generation) -> usize {
    DRIVE_BYTES_PER_MESSAGE / generation.piece_bytes()
}

impl Core {
    /// A generation for a reader. The work starts at once and is shared by all who ask.
    pub(super) fn load_generation(self: &Arc<Self>, generation: Generation) -> Loading {
        let mut loads = self.recent.loads.lock();
        let known = loads.iter().position(|(other, _)| *other == generation).and_then(|place| loads.remove(place));
        let loading = known.map(|(_, loading)| loading).unwrap_or_else(|| {
            let core = self.clone();
            let task = self.host.spawn_owned(async move {
                let outcome = core.read_through_cache(generation).await;
                if outcome.is_err() {
                    core.recent.loads.lock().retain(|(other, _)| *other != generation);
                }
                outcome
            });
            async { task.await.ok().flatten().unwrap_or(Err(DriveError::Stopped)) }.boxed().shared()
        });
        loads.push_back((generation, loading.clone()));
        while loads.len() > RECENT_COUNT
            || loads.iter().map(|(generation, _)| generation.length).sum::<usize>() > RECENT_BYTES
        {
            loads.pop_front();
        }
        loading
    }

    async fn read_through_cache(self: &Arc<Self>, generation: Generation) -> Result<Bytes> {
        let _turn = self.recent.turns.acquire().await;
        if let Some(bytes) = self.own_whole(&generation).await {
            return Ok(bytes);
        }
        let bytes = self.gather(generation).await?;
        if generation.length as u64 <= self.options.cache_bytes.min(self.room() / 2) {
            let _ = self.put_whole(generation, bytes.clone()).await;
        }
        Ok(bytes)
    }

    /// The linked devices that have any of a generation, the quick ones first and else in an order that shares the load.
    pub(super) fn sources(&self, hash: &Hash) -> Vec<Source> {
        let state = self.state.lock();
        let linked = state.mates.iter().filter_map(|(key, mate)| Some((*key, mate.channel.clone()?)));
        let mut sources: Vec<_> = linked
            .map(|(key, channel)| Source {
                stock: state.inventory.stock(DeviceId::of(&key), hash),
                is_failing: state.is_failing(&key),
                key,
                channel,
            })
            .collect();
        let turn = usize::from(hash.0[2]) % sources.len().max(1);
        sources.rotate_left(turn);
        sources.sort_by_key(|source| (source.channel.is_suspect(), source.is_failing, !source.stock.is_whole));
        sources
    }

    pub(super) async fn gather(&self, generation: Generation) -> Result<Bytes> {
        let (key, hash, size) = (self.state.lock().key, generation.hash, generation.piece_bytes());
        let mut harvest =
            Harvest { generation, rows: BTreeMap::new(), taken: BTreeSet::new(), rank: Rank::new(PIECES) };
        harvest.add(key, Rows::Stored, 0, self.own_rows(&generation, 0..PIECES).await);
        let mut requests = Hedge::new(&self.host, &self.usual_delay);
        // For each device and kind, the rows that it has been asked for.
        let mut asked: BTreeMap<(PublicKey, Rows), usize> = BTreeMap::new();
        let (mut is_suspicious, mut asks_blindly) = (false, false);
        loop {
            let mut wanted =
                if is_suspicious { usize::MAX } else { harvest.rank.missing() }.saturating_sub(requests.expected());
            for Source { key, channel, stock, .. } in if wanted > 0 { self.sources(&hash) } else { Vec::new() } {
                for (kind, has) in [(Rows::Plain, if stock.is_whole { PIECES } else { 0 }), (Rows::Stored, stock.rows)]
                {
                    // Word of what a device has may lag, and nobody is told of its cache.
                    let (has, next) = (if asks_blindly { PIECES } else { has }, asked.entry((key, kind)).or_default());
                    while wanted > 0 && *next < has {
                        let rows = *next..has.min(*next + wanted.min(rows_per_reply(&generation)));
                        (*next, wanted) = (rows.end, wanted - rows.len());
                        let (tag, channel) = ((key, channel.clone(), kind, rows.start), channel.clone());
                        requests.send(
                            tag,
                            rows.len(),
                            async move { self.fetch(&channel, generation, kind, rows).await },
                        );
                    }
                }
            }
            if harvest.rank.missing() == 0 && (!is_suspicious || requests.is_idle()) {
                let (seed, taken) = (is_suspicious.then(|| self.host.random()), harvest.rows.clone());
                match self.host.offload(move || solve(generation, &taken, seed)).await {
                    Some((bytes, spoiled)) => {
                        join_all(spoiled.iter().map(|key| self.report_spoiled(key, hash))).await;
                        return Ok(bytes);
                    }
                    None if is_suspicious => break,
                    None => (is_suspicious, asks_blindly) = (true, true),
                }
                continue;
            }
            match requests.next().await {
                Some(Event::Answered((key, _, kind, first), Ok(data))) => {
                    harvest.add(key, kind, first, data.chunks(size).map(|row| data.slice_ref(row)).collect())
                }
                Some(Event::Answered((key, channel, ..), Err(_))) => {
                    channel.suspect();
                    asked.extend([Rows::Plain, Rows::Stored].map(|kind| ((key, kind), PIECES)));
                }
                Some(Event::Late((_, channel, ..))) => channel.suspect(),
                None if asks_blindly => break,
                None => asks_blindly = true,
            }
        }
        if let Some(bytes) = self.glean(key, harvest).await {
            return Ok(bytes);
        }
        let state = self.state.lock();
        let is_silent = |mate: &super::state::Mate| mate.channel.as_ref().is_none_or(|channel| channel.is_suspect());
        let needed = state
            .mates
            .iter()
            .filter(|(key, mate)| is_silent(mate) && state.inventory.stock(DeviceId::of(key), &hash) != Stock::NONE);
        Err(DriveError::Unavailable { needed: needed.map(|(_, mate)| mate.name.clone()).collect() })
    }

    /// The last resort. A reply ends at the first damaged row, so this asks by itself for each row that has not come.
    async fn glean(&self, own: PublicKey, mut harvest: Harvest) -> Option<Bytes> {
        let generation = harvest.generation;
        let had = harvest.taken.len();
        for (kind, row) in harvest.lacking(own) {
            let found = match kind {
                Rows::Plain => self.own_pieces(&generation, row..row + 1).await,
                _ => self.own_rows(&generation, row..row + 1).await,
            };
            harvest.add(own, kind, row, found);
        }
        for Source { key, channel, .. } in self.sources(&generation.hash) {
            let lacking = if channel.is_suspect() { Vec::new() } else { harvest.lacking(key) };
            let channel = &channel;
            let fetches: Vec<_> =
                lacking.iter().map(|(kind, row)| self.fetch(channel, generation, *kind, *row..row + 1)).collect();
            let mut replies = stream::iter(fetches).buffered(GLEANED_AT_ONCE);
            for (kind, row) in lacking {
                let Some(Ok(data)) = replies.next().await else { break };
                harvest.add(key, kind, row, Vec::from_iter((!data.is_empty()).then_some(data)));
            }
        }
        if harvest.taken.len() == had || harvest.rank.missing() > 0 {
            return None;
        }
        let seed = self.host.random();
        let solve_either_way =
            move || solve(generation, &harvest.rows, None).or_else(|| solve(generation, &harvest.rows, Some(seed)));
        self.host.offload(solve_either_way).await.map(|(bytes, _)| bytes)
    }

    async fn report_spoiled(&self, key: &PublicKey, hash: Hash) {
        tracing::warn!(device = %key.owner(), "a device had a wrong share of the drive, and will make it again");
        let channel = self.state.lock().mates.get(key).map(|mate| mate.channel.clone());
        match channel {
            None => self.give_up_rows(hash).await,
            Some(None) => {}
            Some(Some(channel)) => _ = ask(self, &channel, ask::Body::Spoiled(hashes([hash]))).await,
        }
    }
}

type RowsByOrigin = BTreeMap<(PublicKey, Rows), Vec<Row>>;

struct Harvest {
    generation: Generation,
    rows: RowsByOrigin,
    taken: BTreeSet<(PublicKey, Rows, usize)>,
    rank: Rank,
}

impl Harvest {
    /// The rows of each kind that have not come from a device.
    fn lacking(&self, from: PublicKey) -> Vec<(Rows, usize)> {
        let all = [Rows::Plain, Rows::Stored].into_iter().flat_map(|kind| (0..PIECES).map(move |row| (kind, row)));
        all.filter(|(kind, row)| !self.taken.contains(&(from, *kind, *row))).collect()
    }

    fn add(&mut self, from: PublicKey, kind: Rows, first: usize, fragments: Vec<Bytes>) {
        let matrix = coefficients(&from, &self.generation.hash, first..first + fragments.len());
        for ((index, coefficients), fragment) in (first..).zip(matrix.chunks(PIECES)).zip(fragments) {
            let row = if kind == Rows::Plain {
                Row::plain(PIECES, index, fragment)
            } else {
                Row { coefficients: coefficients.into(), fragment }
            };
            self.taken.insert((from, kind, index));
            self.rank.add(&row.coefficients);
            self.rows.entry((from, kind)).or_default().push(row);
        }
    }
}

/// The generation. With a seed it sifts out wrong rows, and says which devices had stored some.
fn solve(generation: Generation, rows: &RowsByOrigin, seed: Option<[u8; 32]>) -> Option<(Bytes, Vec<PublicKey>)> {
    let is_true =
        |padded: &[u8]| padded.get(..generation.length).is_some_and(|bytes| Hash::of(bytes) == generation.hash);
    let mut padded = match seed {
        Some(seed) => {
            let sources: Vec<_> = rows.values().cloned().collect();
            linear::sift(PIECES, generation.piece_bytes(), &sources, seed, linear::SIFT_EFFORT / 10, is_true)?
        }
        None => {
            let mut decoder = Decoder::new(PIECES, generation.piece_bytes());
            rows.values().flatten().try_for_each(|row| decoder.add(row.clone()).map(drop)).ok()?;
            decoder.finish().ok().filter(|padded| is_true(padded))?
        }
    };
    padded.truncate(generation.length);
    let is_wrong = |row: &Row| linear::encode(&padded, PIECES, &row.coefficients) != row.fragment;
    let spoiled =
        rows.iter().filter(|((_, kind), rows)| seed.is_some() && *kind == Rows::Stored && rows.iter().any(is_wrong));
    let spoiled = spoiled.map(|((key, _), _)| *key).collect();
    Some((padded.into(), spoiled))
}
