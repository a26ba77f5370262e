//! The task that brings this device's holding of each generation to what the plan says. It grows before any shrinks.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use skep_coding::linear;
use skep_proto::drive::ask;
use skep_proto::limits::BATCH_CHUNKS;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until};

use super::{Verdict, coefficients, plan_among, survives};
use crate::drive::content::{GENERATION_BYTES, Generation, Hash, PIECES};
use crate::drive::error::Result;
use crate::drive::inventory::{Entry, Holding};
use crate::drive::journal::Journal;
use crate::drive::peers::Peer;
use crate::drive::state::{Shared, State, Task};
use crate::drive::storage::Storage;
use crate::drive::transfers::{Fetcher, ask, hashes};

/// Generations that are decided under one hold of the lock. Those that shrink are confirmed in one request.
const DECIDED_AT_ONCE: usize = 64;
const _: () = assert!(DECIDED_AT_ONCE <= BATCH_CHUNKS);
/// Jobs that may wait for one flush together.
const MOST_JOBS: usize = 1024;
/// What the jobs that are fetching may have in memory, and how many they may be, however small.
const FETCH_BYTES: usize = 3 * GENERATION_BYTES;
const MOST_FETCHES: usize = 32;
const RETRY: Duration = Duration::from_secs(2);

/// Some generations, and whether the work on them succeeded.
type Job = BoxFuture<'static, (Vec<Hash>, bool)>;

pub struct Balancer {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    journal: Arc<Journal>,
    fetcher: Arc<Fetcher>,
    fetch_budget: Semaphore,
}

impl Balancer {
    pub fn new(
        shared: &Arc<Shared>,
        storage: &Arc<Storage>,
        journal: &Arc<Journal>,
        fetcher: &Arc<Fetcher>,
    ) -> Arc<Self> {
        Arc::new(Balancer {
            shared: shared.clone(),
            storage: storage.clone(),
            journal: journal.clone(),
            fetcher: fetcher.clone(),
            fetch_budget: Semaphore::new(FETCH_BYTES),
        })
    }

    pub async fn run(self: Arc<Self>) {
        let mut jobs = FuturesUnordered::<Job>::new();
        // The generations whose last job failed, and when each may have another.
        let mut resting = BTreeSet::new();
        let mut retries = VecDeque::<(Instant, Hash)>::new();
        loop {
            let has_more = jobs.len() < MOST_JOBS && self.start_jobs(&mut jobs, &resting);
            let retry_at = retries.front().map(|(at, _)| *at);
            let done = tokio::select! {
                biased;
                Some(done) = jobs.next() => Some(done),
                () = sleep_until(retry_at.unwrap_or_else(Instant::now)), if retry_at.is_some() => None,
                () = tokio::task::yield_now(), if has_more => None,
                () = self.shared.alarm(Task::Balancer).notified() => None,
            };
            // Not under the lock, which the jobs take.
            let finished: Vec<_> = done.into_iter().chain(std::iter::from_fn(|| jobs.next().now_or_never()?)).collect();
            let state = &mut *self.shared.lock();
            for (hashes, succeeded) in finished {
                for hash in hashes {
                    state.placement.set_busy(hash, false);
                    state.inventory.make_due(hash);
                    if !succeeded && resting.insert(hash) {
                        retries.push_back((Instant::now() + RETRY, hash));
                    }
                }
            }
            while let Some((_, hash)) = retries.pop_front_if(|(at, _)| *at <= Instant::now()) {
                resting.remove(&hash);
                state.inventory.make_due(hash);
            }
        }
    }

    /// Decides on some of the generations that are due. Returns whether more are.
    fn start_jobs(self: &Arc<Self>, jobs: &mut FuturesUnordered<Job>, resting: &BTreeSet<Hash>) -> bool {
        let state = &mut *self.shared.lock();
        self.storage.release_pins(state);
        let State { tree, inventory, damage, placement, peers, .. } = state;
        let health = self.storage.health();
        let had_due = inventory.has_due();
        let needs_stopgap = had_due && !peers.iter().all(Peer::is_available);
        let stopgap = needs_stopgap.then(|| plan_among(tree, peers, Peer::is_available));
        let mut shrinks = Vec::new();
        for _ in 0..DECIDED_AT_ONCE {
            let Some(hash) = inventory.pop_due() else { break };
            let Some(generation) = inventory.used(hash) else {
                inventory.note_unused(hash);
                continue;
            };
            let verdict = placement.decide(hash, inventory, peers, health.is_full(), stopgap.as_ref());
            let is_here = inventory.is_on_disk(&hash);
            // An old version of which all the devices together have too little is not waited for.
            let is_only_old = !inventory.get(&hash).is_some_and(Entry::is_current);
            let is_lost = is_only_old && !is_here && !inventory.is_enough(peers.all_keys(), &hash);
            inventory.set_settled(hash, verdict == Verdict::Settled || is_lost);
            if placement.is_busy(&hash) || resting.contains(&hash) || health.is_failing() {
                continue;
            }
            let linked = || peers.all_keys().filter(|key| peers.is_linked(key));
            let is_within_reach = || is_here || inventory.is_enough(linked(), &hash);
            // What was set aside may still decode. Only a whole copy then lets the others make their shares.
            let is_salvage = damage.take_salvage_turn(hash) && !is_within_reach();
            match if is_salvage { Verdict::Grow(inventory.own(&hash).with(Holding::WHOLE)) } else { verdict } {
                Verdict::Grow(target) if is_salvage || is_within_reach() => {
                    let balancer = self.clone();
                    jobs.push(async move { (vec![hash], balancer.grow(generation, target).await.is_ok()) }.boxed());
                }
                Verdict::Shrink(target) => {
                    inventory.set_shrinking(hash, Some(target));
                    shrinks.push((generation, target));
                }
                _ => continue,
            }
            placement.set_busy(hash, true);
        }
        if !shrinks.is_empty() {
            let balancer = self.clone();
            let hashes = shrinks.iter().map(|(generation, _)| generation.hash).collect();
            jobs.push(async move { (hashes, balancer.shrink(&shrinks).await) }.boxed());
        }
        if inventory.cache().bytes() > self.shared.options().cache_bytes {
            self.shared.wake(Task::Maintenance);
        }
        // Not `announce`, which would wake this task again.
        if had_due && !inventory.has_due() {
            self.shared.news().send_replace(());
        }
        inventory.has_due()
    }

    async fn grow(&self, generation: Generation, target: Holding) -> Result<()> {
        let hash = generation.hash;
        // After a crash, the old claim would vouch for new bytes that were never synced.
        if self.shared.lock().inventory.is_lowered(&hash) {
            self.journal.flushed().await?;
        }
        let turn = self.fetch_budget.acquire_many(generation.length.max(FETCH_BYTES / MOST_FETCHES) as u32).await;
        let pin = self.shared.lock().inventory.pin(generation);
        let own = self.shared.lock().inventory.own(&hash);
        let rows = own.rows..target.rows.max(own.rows);
        let needs_whole = target.is_whole && !own.is_whole;
        let mut whole = self.storage.read_whole(&generation).await;
        let writes_whole = needs_whole && whole.is_none();
        let room =
            self.storage.make_room(Holding { rows: rows.len(), is_whole: writes_whole }.bytes(&generation)).await;
        room.inspect_err(|error| self.storage.health().note_failure(error))?;

        let mut made = None;
        if whole.is_none() && !needs_whole {
            made = self.fetcher.fetch_own_rows(generation, rows.clone()).await;
        }
        if whole.is_none() && made.is_none() {
            whole = Some(self.fetcher.gather(generation).await?);
        }
        let write = async {
            if let Some(whole) = whole {
                if writes_whole {
                    self.storage.put_whole(generation, whole.clone()).await?;
                }
                let host = self.shared.host();
                let matrix = coefficients(&self.shared.lock().peers.own_key(), &hash, rows.clone());
                made = Some(host.offload(move || linear::encode(&whole, PIECES, &matrix).into()).await);
            }
            self.storage.append_rows(&generation, rows.start, &made.unwrap_or_default(), needs_whole).await
        };
        write.await.inspect_err(|error| self.storage.health().note_failure(error))?;
        {
            let state = &mut *self.shared.lock();
            // Nobody has watched over the way of an older file to the disk.
            if needs_whole && !writes_whole || state.damage.is_set_aside(&hash) {
                state.pending.doubt(hash);
            }
            state.pending.add(pin, Holding { rows: if rows.is_empty() { 0 } else { rows.end }, is_whole: needs_whole });
        }
        drop(turn);
        self.journal.flushed().await
    }

    /// Asks the others afresh, since each confirms only what it is not itself about to delete. Returns whether all of
    /// the generations could shrink.
    async fn shrink(&self, shrinks: &[(Generation, Holding)]) -> bool {
        let own_key = self.shared.lock().peers.own_key();
        let (tolerance, channels): (_, Vec<_>) = {
            let State { tree, peers, .. } = &*self.shared.lock();
            // A plan that does without a failing device may promise less, which is no reason to keep less.
            let plan = plan_among(tree, peers, |_| true);
            (plan.tolerance, peers.linked().map(|(peer, channel)| (peer.key(), channel)).collect())
        };
        let confirm = ask::Body::Confirm(hashes(shrinks.iter().map(|(generation, _)| generation.hash)));
        let answers =
            join_all(channels.iter().map(|(_, channel)| ask(self.shared.host(), channel, confirm.clone()))).await;
        let mut all_shrunk = true;
        for (place, (generation, lower)) in shrinks.iter().enumerate() {
            let confirmed = channels.iter().zip(&answers).filter_map(|((key, _), answer)| {
                Some((*key, Holding::from_byte(*answer.as_ref().ok()?.data.get(place)?).worth()))
            });
            let shares: Vec<_> = confirmed.chain([(own_key, lower.worth())]).collect();
            let is_safe = survives(&generation.hash, &shares, tolerance) == Some(tolerance);
            all_shrunk &= is_safe && self.storage.lower_to(generation, *lower).await;
            self.shared.lock().inventory.set_shrinking(generation.hash, None);
        }
        self.shared.announce();
        self.shared.wake(Task::Flusher);
        all_shrunk
    }
}
