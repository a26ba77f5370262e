//! The task that brings this device's stock of each generation to what the plan says. It grows before any shrinks.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use skep_coding::linear;
use skep_proto::drive::{ask, fetch::Rows};
use skep_proto::limits::BATCH_CHUNKS;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::DriveError;
use super::content::{GENERATION_BYTES, Generation, Hash, PIECES};
use super::error::Result;
use super::gather::rows_per_reply;
use super::inventory::Stock;
use super::judge::Verdict;
use super::plan::{coefficients, survives};
use super::serve::{ask, hashes};
use super::state::{Core, Mate};

/// Generations that are judged under one hold of the lock.
const JUDGED_AT_ONCE: usize = 64;
/// Jobs that may wait for one flush together.
const MOST_JOBS: usize = 1024;
/// What the jobs that are fetching may have in memory, each counting at least a thirty-second of it.
const FETCH_BYTES: usize = 3 * GENERATION_BYTES;
const RETRY: Duration = Duration::from_secs(2);

/// Some generations, and whether the work on them succeeded.
type Job = BoxFuture<'static, (Vec<Hash>, bool)>;

impl Core {
    pub(super) async fn tend_forever(self: Arc<Self>) {
        let (mut jobs, mut retries) = (FuturesUnordered::<Job>::new(), VecDeque::<(Instant, Hash)>::new());
        let (mut resting, budget) = (BTreeSet::new(), Arc::new(Semaphore::new(FETCH_BYTES)));
        loop {
            let has_more = jobs.len() < MOST_JOBS && self.start_jobs(&mut jobs, &resting, &budget);
            let retry_at = retries.front().map(|(at, _)| *at);
            let mut done = tokio::select! {
                biased;
                Some(done) = jobs.next() => Some(done),
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => None,
                () = tokio::task::yield_now(), if has_more => None,
                () = self.wake.notified() => None,
            };
            // Not under the lock, which the jobs take.
            let mut finished = Vec::new();
            while let Some(outcome) = done.take().or_else(|| jobs.next().now_or_never().flatten()) {
                finished.push(outcome);
            }
            let state = &mut *self.state.lock();
            for (hash, succeeded) in
                finished.iter().flat_map(|(hashes, succeeded)| hashes.iter().map(|hash| (*hash, *succeeded)))
            {
                state.busy.remove(&hash);
                state.inventory.due.insert(hash);
                if !succeeded && resting.insert(hash) {
                    retries.push_back((Instant::now() + RETRY, hash));
                }
            }
            while let Some((_, hash)) = retries.pop_front_if(|(at, _)| *at <= Instant::now()) {
                resting.remove(&hash);
                state.inventory.due.insert(hash);
            }
        }
    }

    /// Judges some of the generations that are due. Returns whether more are.
    fn start_jobs(
        self: &Arc<Self>,
        jobs: &mut FuturesUnordered<Job>,
        resting: &BTreeSet<Hash>,
        budget: &Arc<Semaphore>,
    ) -> bool {
        let state = &mut *self.state.lock();
        self.release_pins(state);
        let has_work = !state.inventory.due.is_empty();
        let stopgap = (has_work && !state.mates.values().all(Mate::is_at_hand))
            .then(|| Arc::new(state.plan_among(Mate::is_at_hand)));
        let mut shrinks = Vec::new();
        for _ in 0..JUDGED_AT_ONCE {
            let Some(hash) = state.inventory.due.pop_first() else { break };
            let used = state.inventory.get(&hash).filter(|entry| entry.is_used());
            let Some(generation) = used.map(|entry| Generation { hash, length: entry.length }) else {
                state.unsettled.remove(&hash);
                state.note_unused(hash);
                continue;
            };
            let verdict = state.judge(generation, stopgap.as_ref());
            let is_free = !state.busy.contains(&hash) && !resting.contains(&hash) && state.disk_error.is_none();
            let is_settled = verdict == Verdict::Settled || state.is_lost_past(&hash);
            _ = if is_settled { state.unsettled.remove(&hash) } else { state.unsettled.insert(hash) };
            // What was set aside may still decode. Only a whole copy then lets the others make their shares.
            let is_salvage = is_free && state.damage.take_turn(&hash) && !state.is_within_reach(&hash);
            let whole = state.inventory.stock(state.own(), &hash).with(Stock::WHOLE);
            match if is_salvage { Verdict::Grow(whole) } else { verdict } {
                Verdict::Grow(stock) if is_free && (is_salvage || state.is_within_reach(&hash)) => {
                    let (core, budget) = (self.clone(), budget.clone());
                    state.busy.insert(hash);
                    jobs.push(async move { (vec![hash], core.grow(generation, stock, &budget).await.is_ok()) }.boxed());
                }
                Verdict::Shrink(stock) if is_free => {
                    state.busy.insert(hash);
                    state.inventory.note(hash, |entry| entry.shrinking_to = Some(stock));
                    shrinks.push((generation, stock));
                }
                _ => {}
            }
        }
        const { assert!(JUDGED_AT_ONCE <= BATCH_CHUNKS) };
        if !shrinks.is_empty() {
            let core = self.clone();
            jobs.push(
                async move {
                    (shrinks.iter().map(|(generation, _)| generation.hash).collect(), core.shrink(&shrinks).await)
                }
                .boxed(),
            );
        }
        if state.cache.bytes > self.options.cache_bytes {
            self.chores.notify_one();
        }
        if has_work && state.inventory.due.is_empty() {
            self.news.send_replace(());
        }
        !state.inventory.due.is_empty()
    }

    async fn grow(&self, generation: Generation, target: Stock, budget: &Semaphore) -> Result<()> {
        // After a crash, the old claim would vouch for new bytes that were never synced.
        if self.state.lock().lowered.contains(&generation.hash) {
            self.flushed().await?;
        }
        let turn = budget.acquire_many(generation.length.max(FETCH_BYTES / 32) as u32).await;
        let (hash, stock_now) = (generation.hash, || {
            let state = self.state.lock();
            state.inventory.stock(state.own(), &generation.hash)
        });
        let (pin, key, own) = {
            let state = &mut *self.state.lock();
            (self.pin(state, generation), state.key, state.inventory.stock(state.own(), &hash))
        };
        let (rows, needs_whole) = (own.rows..target.rows.max(own.rows), target.is_whole && !own.is_whole);
        let mut whole = self.own_whole(&generation).await;
        let writes_whole = needs_whole && whole.is_none();
        let room = self.make_room(Stock { rows: rows.len(), is_whole: writes_whole }.bytes(&generation)).await;
        room.inspect_err(|error| self.note_failure(error))?;

        let mut made = None;
        if whole.is_none() && !needs_whole {
            made = self.fetch_own_rows(generation, rows.clone()).await;
        }
        if whole.is_none() && made.is_none() {
            whole = Some(self.gather(generation).await?);
        }
        let write = async {
            if let Some(whole) = whole {
                if writes_whole {
                    self.put_whole(generation, whole.clone()).await?;
                }
                let matrix = coefficients(&key, &hash, rows.clone());
                made = Some(self.host.offload(move || linear::encode(&whole, PIECES, &matrix).into()).await);
            }
            let _turn = self.vault.lock(&hash).await;
            // What was found damaged or was freed meanwhile would be counted again.
            let is_there = || {
                let state = self.state.lock();
                state.inventory.get(&hash).is_some_and(|entry| entry.is_on_disk) || state.damage.is_set_aside(&hash)
            };
            if stock_now().rows != own.rows || (needs_whole && !is_there()) {
                return Err(DriveError::Stopped);
            }
            if let Some(made) = made.filter(|made| !made.is_empty()) {
                self.vault.put_rows(&generation, rows.start, &made).await?;
            }
            Ok(())
        };
        write.await.inspect_err(|error| self.note_failure(error))?;
        {
            let state = &mut *self.state.lock();
            // Nobody has watched over the way of an older file to the disk.
            if needs_whole && !writes_whole || state.damage.is_set_aside(&hash) {
                state.doubtful.insert(hash);
            }
            state
                .unsynced
                .push((pin, Stock { rows: if rows.is_empty() { 0 } else { rows.end }, is_whole: needs_whole }));
        }
        drop(turn);
        self.flushed().await
    }

    /// From a device that has the generation whole, which costs a share's worth of traffic and no decoding.
    async fn fetch_own_rows(&self, generation: Generation, rows: std::ops::Range<usize>) -> Option<Bytes> {
        let source = self
            .sources(&generation.hash)
            .into_iter()
            .find(|source| source.stock.is_whole && !source.channel.is_suspect() && !source.is_failing)?;
        let mut parts = Vec::new();
        for first in rows.clone().step_by(rows_per_reply(&generation)) {
            let wanted = first..rows.end.min(first + rows_per_reply(&generation));
            let part = self
                .fetch(&source.channel, generation, Rows::Yours, wanted.clone())
                .await
                .inspect_err(|_| source.channel.suspect());
            parts.push(part.ok().filter(|part| part.len() == wanted.len() * generation.piece_bytes())?);
        }
        Some(if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() })
    }

    /// Asks the others afresh, since each confirms only what it is not itself about to delete. Returns whether all of
    /// the generations could shrink.
    async fn shrink(&self, shrinks: &[(Generation, Stock)]) -> bool {
        let (key, tolerance, channels) = {
            let state = self.state.lock();
            let channels: Vec<_> =
                state.mates.iter().filter_map(|(key, mate)| Some((*key, mate.channel.clone()?))).collect();
            // A plan that does without a failing device may promise less, which is no reason to keep less.
            (state.key, state.plan_among(|_| true).tolerance, channels)
        };
        let list = hashes(shrinks.iter().map(|(generation, _)| generation.hash));
        let answers =
            join_all(channels.iter().map(|(_, channel)| ask(self, channel, ask::Body::Confirm(list.clone())))).await;
        let mut all_shrunk = true;
        for (place, (generation, lower)) in shrinks.iter().enumerate() {
            let confirmed = channels
                .iter()
                .zip(&answers)
                .filter_map(|((key, _), answer)| Some((*key, *answer.as_ref().ok()?.data.get(place)?)));
            let shares: Vec<_> = confirmed
                .map(|(key, stock)| (key, Stock::from_byte(stock).worth()))
                .chain([(key, lower.worth())])
                .collect();
            let is_safe = survives(&generation.hash, &shares, tolerance) == Some(tolerance);
            all_shrunk &= is_safe && self.lower_to(generation, *lower).await;
            self.state.lock().inventory.note(generation.hash, |entry| entry.shrinking_to = None);
        }
        self.announce();
        self.flusher.soon();
        all_shrunk
    }

    /// A whole copy that is given up stays as cache.
    pub(super) async fn lower_to(&self, generation: &Generation, lower: Stock) -> bool {
        let _turn = self.vault.lock(&generation.hash).await;
        let own = {
            let state = &mut *self.state.lock();
            let own = state.inventory.stock(state.own(), &generation.hash);
            if own.with(lower) != own {
                return false;
            }
            state.set_own_stock(generation.hash, lower);
            own
        };
        own.rows == lower.rows || self.vault.cut_rows(generation, lower.rows).await.is_ok()
    }
}
