//! The drive's slow work: trimming the cache, expiry, freeing what nothing names any more, and keeping the plan
//! current.

mod round;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use skep_coding::PublicKey;
use skep_host::pace::until;
use tokio::time::{Instant, timeout};

pub use self::round::Round;
use super::content::GENERATION_BYTES;
use super::error::Result;
use super::journal::{Journal, trash_clock_note};
use super::peers::Peer;
use super::state::{Shared, State, Task};
use super::storage::Storage;
use super::transfers::Fetcher;
use super::tree::{Clock, SettingKey};

/// Between two turns at least, unless it is hurried. With nothing to wait for, it then sleeps until there is news, or
/// for the longer pause.
const BUSY_PAUSE: Duration = Duration::from_secs(1);
const IDLE_PAUSE: Duration = Duration::from_secs(10);
/// Expiry goes through every record, and the retention is days.
const EXPIRY_PAUSE: Duration = Duration::from_secs(600);
/// A device that was full takes shares again once it has room for several, so that it does not flap.
const ROOM_AFTER_FULL: u64 = 4 * GENERATION_BYTES as u64;
/// Each change of a capacity moves shares, so the others are told only of one by more than this part.
const CAPACITY_PARTS: u64 = 8;

pub async fn run(shared: Arc<Shared>, storage: Arc<Storage>, journal: Arc<Journal>, fetcher: Arc<Fetcher>) {
    let alarm = shared.alarm(Task::Maintenance);
    let mut news = shared.news().subscribe();
    let mut round: Option<Round> = None;
    let mut expired_at: Option<Instant> = None;
    let mut reviewed = Reviewed::default();
    loop {
        news.mark_unchanged();
        storage.trim_cache(|bytes| bytes > shared.options().cache_bytes).await;
        storage.review_damage().await;
        if expired_at.is_none_or(|at| at.elapsed() >= EXPIRY_PAUSE.min(shared.lock().tree.retention())) {
            expired_at = Some(Instant::now());
            if let Err(error) = expire(&shared, &journal).await {
                tracing::warn!(%error, "cannot drop the drive's expired versions");
                shared.wake(Task::DiskProbe);
            }
        }
        let (ended, is_waiting) = {
            let state = &mut *shared.lock();
            reviewed.review_plan(&shared, state);
            if storage.health().is_full() && storage.room() > ROOM_AFTER_FULL {
                storage.health().set_full(false);
            }
            if state.inventory.has_unsaved() || news.has_changed().unwrap_or(false) {
                shared.wake(Task::Flusher);
            }
            if state.inventory.has_due() {
                shared.wake(Task::Balancer);
            }
            round = round.take().or_else(|| Round::begin(state.inventory.doom_unused(), state.tree.seen()));
            // No news will come when a device that has just left stops being available.
            let has_just_left = |peer: &Peer| !peer.is_linked() && peer.is_available();
            let is_waiting = state.peers.iter().any(has_just_left) || state.inventory.has_unused();
            (round.take_if(|round| round.is_over(state.tree.published().seen(), &state.peers)), is_waiting)
        };
        for hash in ended.into_iter().flat_map(Round::into_doomed) {
            storage.free(hash).await;
        }
        until(Instant::now() + BUSY_PAUSE, alarm).await;
        let woken = async {
            tokio::select! { biased; _ = news.changed() => (), () = alarm.notified() => () }
        };
        if !is_waiting && timeout(IDLE_PAUSE, woken).await.is_err() {
            fetcher.forget_recent();
        }
    }
}

/// How things stood at the last review.
#[derive(Default)]
struct Reviewed {
    seen: Clock,
    unavailable: BTreeSet<PublicKey>,
}

impl Reviewed {
    fn review_plan(&mut self, shared: &Shared, state: &mut State) {
        let key = SettingKey::CapacityBytes(state.peers.own_key());
        let capacity = shared.options().capacity_bytes;
        let is_known = state.tree.setting(key).is_some_and(|it| it.abs_diff(capacity) <= capacity / CAPACITY_PARTS);
        if !is_known && state.peers.iter().len() > 0 {
            shared.set(state, key, capacity);
        }
        state.peers.review_failing(shared.host().settings.grace);
        state.replan();
        if self.seen != *state.tree.seen() {
            self.seen = state.tree.seen().clone();
            state.review_kept();
        }
        let unavailable = state.peers.iter().filter(|peer| !peer.is_available()).map(Peer::key).collect();
        if std::mem::replace(&mut self.unavailable, unavailable) != self.unavailable {
            state.inventory.make_unsettled_due();
        }
    }
}

/// Drops old versions whose time is up. That reaches every device, so neither a clock that leaps nor an old copy of the
/// settings must cause it.
async fn expire(shared: &Shared, journal: &Journal) -> Result<()> {
    shared.lock().tree.advance_trash_clock(shared.now());
    let note = trash_clock_note(&shared.lock().tree);
    shared.host().notebook.write(vec![note]).await?;
    {
        let state = &mut *shared.lock();
        if !state.peers.is_up_to_date(state.tree.seen()) {
            return Ok(());
        }
        shared.edit(state, &[], |editor| editor.drop_expired());
    }
    journal.log().await
}
