//! The cache, and the room that can be made by emptying it.
//!
//! A whole generation that the device does not answer for, and that nothing has pinned, is cache.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::DriveError;
use super::content::{Hash, PIECES};
use super::error::Result;
use super::state::{Core, State};

/// Left free for the journal, and for the rounding of small files up to disk blocks.
const SPARE_BYTES: u64 = 64 << 10;
/// A writer waits this long for each bit of room that the others are about to free by taking their shares.
const ROOM_PATIENCE: Duration = Duration::from_secs(5);

/// The order in which cached generations go.
#[derive(Default)]
pub(super) struct Cache {
    pub bytes: u64,
    uses: u64,
    by_use: BTreeMap<u64, Hash>,
    members: BTreeMap<Hash, (u64, u64)>,
}

impl State {
    /// Puts a generation last in the cache's order if it is cache, and takes it out if not.
    pub fn review_cache(&mut self, hash: Hash) {
        let (own, cache) = (self.own(), &mut self.cache);
        if let Some((used, bytes)) = cache.members.remove(&hash) {
            cache.by_use.remove(&used);
            cache.bytes -= bytes;
        }
        if let Some(entry) =
            self.inventory.get(&hash).filter(|entry| entry.is_on_disk && !entry.stock(own).is_whole && entry.pins == 0)
        {
            (cache.uses, cache.bytes) = (cache.uses + 1, cache.bytes + entry.length as u64);
            cache.members.insert(hash, (cache.uses, entry.length as u64));
            cache.by_use.insert(cache.uses, hash);
        }
    }

    pub fn is_cached(&self, hash: &Hash) -> bool {
        self.cache.members.contains_key(hash)
    }
}

impl Core {
    pub(super) async fn evict(&self, hash: Hash) {
        let _turn = self.vault.lock(&hash).await;
        if self.state.lock().is_cached(&hash) {
            self.drop_whole(hash).await;
        }
    }

    /// Evicts for as long as `is_too_large` says so of the cache's size.
    pub(super) async fn trim_cache(&self, is_too_large: impl Fn(u64) -> bool) {
        let oldest = || {
            let state = &mut *self.state.lock();
            self.release_pins(state);
            state.cache.by_use.first_key_value().map(|(_, hash)| *hash).filter(|_| is_too_large(state.cache.bytes))
        };
        while let Some(hash) = oldest() {
            self.evict(hash).await;
        }
    }

    /// What can still be written, without emptying the cache.
    pub(super) fn room(&self) -> u64 {
        self.vault.files.room().saturating_sub(self.vault.buffered_bytes.load(Ordering::Relaxed) + SPARE_BYTES)
    }

    /// Gives up cache for `bytes`.
    pub(super) async fn make_room(&self, bytes: u64) -> Result<()> {
        if self.room() < bytes {
            self.trim_cache(|_| self.room() < bytes).await;
        }
        if self.room() < bytes { Err(DriveError::Full) } else { Ok(()) }
    }

    /// The same, but waits while the other devices are taking over what was written before.
    pub(super) async fn await_room(&self, bytes: u64) -> Result<()> {
        let mut news = self.news.subscribe();
        let mut most_room = 0;
        let mut deadline = Instant::now();
        while let Err(full) = self.make_room(bytes).await {
            let is_hopeful = {
                let state = self.state.lock();
                let is_moving =
                    !state.unsynced.is_empty() || !state.unsettled.is_empty() || !state.inventory.due.is_empty();
                is_moving
                    && state
                        .plan
                        .rows
                        .iter()
                        .zip(&state.plan.members)
                        .any(|(rows, member)| member.key == state.key && *rows < PIECES)
            };
            if self.room() + 1 > most_room {
                (most_room, deadline) = (self.room() + 1, Instant::now() + ROOM_PATIENCE);
            }
            if !is_hopeful || timeout(deadline - Instant::now(), news.changed()).await.is_err() {
                return Err(full);
            }
        }
        Ok(())
    }
}
