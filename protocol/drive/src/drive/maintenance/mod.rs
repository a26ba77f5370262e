//! The drive's slow work: freeing what nothing names any more, expiry, the scrub, and keeping the books current.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use skep_coding::PublicKey;
use skep_host::pace::until;
use tokio::time::{Instant, sleep};

use super::clock::Clock;
use super::content::{GENERATION_BYTES, Generation, Hash};
use super::inventory::Stock;
use super::name::split_path;
use super::settings::Key;
use super::state::{Core, Mate, State};

const BUSY_PAUSE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_secs(10);
const EXPIRY_PAUSE: Duration = Duration::from_secs(600);

/// A device that was away may have made a new version out of an old one's generations. So those that are unused are
/// freed only once every device has seen what this one had seen, and this one what they had made until then.
struct Round {
    doomed: Vec<Hash>,
    seen: Clock,
    /// Each device's clock when it first included `seen`.
    answers: BTreeMap<PublicKey, Clock>,
}

impl Round {
    fn begin(state: &mut State) -> Option<Round> {
        let doomed: Vec<Hash> = std::mem::take(&mut state.unused).into_iter().collect();
        doomed.iter().for_each(|hash| state.inventory.note(*hash, |entry| entry.is_doomed = true));
        (!doomed.is_empty()).then(|| Round { doomed, seen: state.seen.clone(), answers: BTreeMap::new() })
    }

    fn is_over(&mut self, state: &State) -> bool {
        for (key, mate) in state.mates.iter().filter(|(_, mate)| mate.seen.includes(&self.seen)) {
            self.answers.entry(*key).or_insert_with(|| mate.seen.clone());
        }
        let is_heard = |key| self.answers.get(key).is_some_and(|theirs| state.published.seen.includes(theirs));
        state.published.seen.includes(&self.seen) && state.mates.keys().all(is_heard)
    }
}

impl State {
    pub fn note_unused(&mut self, hash: Hash) {
        let is_here = |entry: &super::inventory::Entry| entry.is_on_disk || entry.stock(self.own()) != Stock::NONE;
        if self.inventory.get(&hash).is_some_and(|entry| is_here(entry) && entry.pins == 0 && !entry.is_doomed) {
            self.unused.insert(hash);
        }
    }

    /// Works out again which generations the kept paths need.
    pub fn review_kept(&mut self) {
        let mut kept = BTreeSet::new();
        for item in self.kept_paths.iter().filter_map(|path| self.tree.resolve(&split_path(path).ok()?).ok()) {
            kept.extend(item.content().generations().map(|generation| generation.hash));
            if let Ok(folder) = self.tree.folder(item.id) {
                self.tree.walk(folder, Vec::new(), |_, item| {
                    kept.extend(item.content().generations().map(|generation| generation.hash))
                });
            }
        }
        self.inventory.due.extend(kept.symmetric_difference(&self.kept));
        self.kept = kept;
    }
}

impl Core {
    pub(super) async fn do_chores_forever(self: Arc<Self>) {
        let (mut round, mut expired_at, mut reviewed_at) = (None::<Round>, None::<Instant>, Clock::default());
        let (mut absent, mut news) = (BTreeSet::new(), self.news.subscribe());
        loop {
            news.mark_unchanged();
            self.trim_cache(|bytes| bytes > self.options.cache_bytes).await;
            self.review_damage().await;
            if expired_at.is_none_or(|at| at.elapsed() >= EXPIRY_PAUSE.min(self.state.lock().tree.retention())) {
                expired_at = Some(Instant::now());
                if let Err(error) = self.expire().await {
                    tracing::warn!(%error, "cannot drop the drive's expired versions");
                    self.suspicion.notify_one();
                }
            }
            let (doomed, is_waiting) = {
                let state = &mut *self.state.lock();
                self.state_capacity(state);
                state.review_failing(self.host.settings.grace);
                if reviewed_at != state.seen {
                    reviewed_at = state.seen.clone();
                    state.review_kept();
                }
                let now_absent =
                    state.mates.iter().filter(|(_, mate)| !mate.is_at_hand()).map(|(key, _)| *key).collect();
                if std::mem::replace(&mut absent, now_absent) != absent {
                    state.inventory.due.extend(&state.unsettled);
                }
                if state.is_full && self.room() > 4 * GENERATION_BYTES as u64 {
                    state.is_full = false;
                    self.announce();
                }
                if !state.inventory.unsaved.is_empty() || news.has_changed().unwrap_or(false) {
                    self.flusher.soon();
                }
                if !state.inventory.due.is_empty() {
                    self.wake.notify_one();
                }
                round = round.take().or_else(|| Round::begin(state));
                let is_leaving = |mate: &Mate| mate.channel.is_none() && mate.is_at_hand();
                (
                    round.take_if(|round| round.is_over(state)),
                    state.mates.values().any(is_leaving) || !state.unused.is_empty(),
                )
            };
            for hash in doomed.into_iter().flat_map(|round| round.doomed) {
                self.free(hash).await;
            }
            until(Instant::now() + BUSY_PAUSE, &self.chores).await;
            if !is_waiting
                && tokio::time::timeout(IDLE_PAUSE, async {
                    tokio::select! { biased; _ = news.changed() => (), () = self.chores.notified() => () }
                })
                .await
                .is_err()
            {
                self.recent.clear();
            }
        }
    }

    /// Tells the others how large this device is, unless they know it roughly: each change moves shares.
    fn state_capacity(&self, state: &mut State) {
        let (key, capacity) = (Key::CapacityBytes(state.key), self.options.capacity_bytes);
        let is_known = state.tree.setting(key).is_some_and(|known| known.abs_diff(capacity) <= capacity / 8);
        if !is_known && !state.mates.is_empty() {
            let _ = self.edit_now(state, &[], |editor| {
                editor.set(key, capacity);
                Ok(())
            });
            state.replan();
        }
    }

    async fn free(&self, hash: Hash) {
        let _turn = self.vault.lock(&hash).await;
        let length = {
            let state = &mut *self.state.lock();
            let Some(length) = state.inventory.get(&hash).filter(|entry| entry.is_doomed).map(|entry| entry.length)
            else {
                return;
            };
            // At once, or a new use could count on the file while it is being deleted.
            state.inventory.note(hash, |entry| (entry.is_doomed, entry.is_on_disk) = (false, false));
            state.set_own_stock(hash, Stock::NONE);
            length
        };
        let _ = self.vault.cut_rows(&Generation { hash, length }, 0).await;
        self.drop_whole(hash).await;
    }

    /// Reads everything that this device answers for, so that what has rotted is made again while it still can be.
    pub(super) async fn scrub_forever(self: Arc<Self>) {
        let settings = &self.host.settings;
        if settings.scrub_rate == 0 {
            return;
        }
        sleep(settings.warm_up()).await;
        loop {
            let mut last = None;
            while let Some((generation, stock)) = self.next_to_scrub(last) {
                self.own_rows(&generation, 0..stock.rows).await;
                if stock.is_whole {
                    self.own_whole(&generation).await;
                }
                sleep(Duration::from_secs_f64(stock.bytes(&generation).max(4096) as f64 / settings.scrub_rate as f64))
                    .await;
                last = Some(generation.hash);
            }
            sleep(settings.scrub_rest()).await;
        }
    }

    fn next_to_scrub(&self, last: Option<Hash>) -> Option<(Generation, Stock)> {
        let state = self.state.lock();
        let stocks = state.inventory.after(last).filter(|(_, entry)| entry.is_used());
        stocks
            .map(|(hash, entry)| (Generation { hash: *hash, length: entry.length }, entry.stock(state.own())))
            .find(|(_, stock)| *stock != Stock::NONE)
    }
}
