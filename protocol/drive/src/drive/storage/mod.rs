//! This device's part of the content: its files, kept in step with what the inventory says of them.
//!
//! A file counts only after it is written, and stops counting before it is deleted. What cannot be read is no longer
//! claimed, and so is made again.

mod audit;
mod files;
mod fresh;
mod health;
mod renew;
mod scrub;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use skep_host::world::Files;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::{Instant, timeout_at};
use tokio_util::task::AbortOnDropHandle;

use self::files::GenerationFiles;
pub use self::{audit::audit, health::Health, scrub::scrub};
use super::content::{Generation, Hash, PIECES};
use super::error::{DriveError, Result};
use super::inventory::{Entry, Holding, Pin};
use super::state::{Shared, State, Task};

/// Generations share their turns by a byte of the hash.
const TURNS: usize = 256;
/// Left free for the journal, and for the rounding of small files up to disk blocks.
const SPARE_BYTES: u64 = 64 << 10;
/// A writer waits this long for each bit of room that the others are about to free by taking their shares.
const ROOM_PATIENCE: Duration = Duration::from_secs(5);
/// Less than this is hashed in place, without the trip to another thread.
const LEAST_OFFLOADED_BYTES: usize = 64 << 10;

pub struct Storage {
    shared: Arc<Shared>,
    files: GenerationFiles,
    health: Health,
    turns: Vec<Mutex<()>>,
    reserved_bytes: AtomicU64,
}

/// Room for bytes that an open file has taken and not yet stored.
pub struct Reservation {
    storage: Arc<Storage>,
    bytes: u64,
}

impl Reservation {
    pub fn new(storage: &Arc<Storage>) -> Reservation {
        Reservation { storage: storage.clone(), bytes: 0 }
    }

    pub async fn raise_to(&mut self, bytes: u64) -> Result<()> {
        if bytes > self.bytes {
            self.storage.await_room(bytes - self.bytes).await?;
            self.storage.reserved_bytes.fetch_add(bytes - self.bytes, Ordering::Relaxed);
            self.bytes = bytes;
        }
        Ok(())
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.storage.reserved_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl Storage {
    pub fn new(shared: &Arc<Shared>, files: Arc<dyn Files>) -> Arc<Storage> {
        Arc::new(Storage {
            shared: shared.clone(),
            files: GenerationFiles::new(files.clone()),
            health: Health::new(shared, files),
            turns: (0..TURNS).map(|_| Mutex::default()).collect(),
            reserved_bytes: AtomicU64::new(0),
        })
    }

    pub fn files(&self) -> &GenerationFiles {
        &self.files
    }

    pub fn health(&self) -> &Health {
        &self.health
    }

    /// Held while a generation's files and its entry in the inventory change together.
    pub async fn turn(&self, hash: &Hash) -> MutexGuard<'_, ()> {
        self.turns[usize::from(hash.0[1]) % TURNS].lock().await
    }

    /// Whether the tree names a generation.
    pub fn is_used(&self, hash: &Hash) -> bool {
        self.shared.lock().inventory.used(*hash).is_some()
    }

    /// What has no pin left is on its way to no flush, so nothing about it need be remembered.
    pub fn release_pins(&self, state: &mut State) {
        for hash in state.inventory.release_pins() {
            state.pending.clear_doubt(&hash);
            self.files.forget_fresh(&hash);
        }
    }
}

/// Writing and deleting.
impl Storage {
    /// Hashes and writes a generation of an open file, in a task of its own.
    pub fn start_storing(self: &Arc<Self>, bytes: Bytes, room: Reservation) -> AbortOnDropHandle<Option<Result<Pin>>> {
        let storage = self.clone();
        self.shared.host().spawn_owned(async move {
            let _room = room;
            let hashed = bytes.clone();
            let hash = match bytes.len() < LEAST_OFFLOADED_BYTES {
                true => Hash::of(&hashed),
                false => storage.shared.host().offload(move || Hash::of(&hashed)).await,
            };
            let pin = storage.put_whole(Generation { hash, length: bytes.len() }, bytes.clone()).await?;
            storage.files.offer_fresh(hash, &bytes);
            Ok(pin)
        })
    }

    /// Writes a generation whole, not yet synced.
    pub async fn put_whole(&self, generation: Generation, bytes: Bytes) -> Result<Pin> {
        let pin = self.shared.lock().inventory.pin(generation);
        let _turn = self.turn(&generation.hash).await;
        let was_there = self.shared.lock().may_have_whole(&generation.hash);
        if let Err(error) = self.files.put_whole(&generation, bytes).await {
            if !was_there {
                let _ = self.files.remove_whole(&generation.hash).await;
            }
            self.shared.wake(Task::DiskProbe);
            return Err(error.into());
        }
        self.shared.lock().inventory.add_whole_file(generation.hash);
        Ok(pin)
    }

    /// Writes rows after the `held` ones, not yet synced. It fails if those, or a whole copy that the caller counts on,
    /// have meanwhile been found damaged or been freed: they would be counted again.
    pub async fn append_rows(
        &self,
        generation: &Generation,
        held: usize,
        rows: &[u8],
        needs_whole: bool,
    ) -> Result<()> {
        let hash = &generation.hash;
        let _turn = self.turn(hash).await;
        let is_intact =
            |state: &State| state.inventory.own(hash).rows == held && (!needs_whole || state.may_have_whole(hash));
        if !is_intact(&self.shared.lock()) {
            return Err(DriveError::Stopped);
        }
        if rows.is_empty() { Ok(()) } else { Ok(self.files.put_rows(generation, held, rows).await?) }
    }

    /// Returns whether it could. A whole copy that is given up stays as cache.
    pub async fn lower_to(&self, generation: &Generation, lower: Holding) -> bool {
        let _turn = self.turn(&generation.hash).await;
        let own = {
            let inventory = &mut self.shared.lock().inventory;
            let own = inventory.own(&generation.hash);
            if !own.includes(lower) {
                return false;
            }
            inventory.set_own(generation.hash, lower);
            own
        };
        own.rows == lower.rows || self.files.cut_rows(generation, lower.rows).await.is_ok()
    }

    /// Drops rows that are wrong in spite of their checksums, so that they are made again.
    pub async fn give_up_rows(&self, hash: Hash) {
        let _turn = self.turn(&hash).await;
        {
            let inventory = &mut self.shared.lock().inventory;
            inventory.set_own(hash, Holding { rows: 0, ..inventory.own(&hash) });
        }
        // Or the next start would find them, and count them again.
        if let Err(error) = self.files.remove_rows(&hash).await {
            tracing::warn!(%error, "cannot delete a wrong share");
        }
        self.shared.announce();
    }

    /// At the end of a round of freeing, unless it has been used since the round began.
    pub async fn free(&self, hash: Hash) {
        let _turn = self.turn(&hash).await;
        // All at once, or a new use could count on a file while it is being deleted.
        if self.shared.lock().inventory.give_up_doomed(hash) {
            let _ = self.files.remove_rows(&hash).await;
            self.remove_whole(hash).await;
        }
    }

    /// The caller has the generation's turn.
    async fn remove_whole(&self, hash: Hash) {
        self.shared.lock().inventory.drop_whole_file(hash);
        if let Err(error) = self.files.remove_whole(&hash).await {
            tracing::warn!(%error, "cannot delete a file of the drive");
        }
        self.shared.announce();
    }
}

/// Reading, and what turns out damaged.
impl Storage {
    pub async fn read_whole(&self, generation: &Generation) -> Option<Bytes> {
        let hash = generation.hash;
        if !self.shared.lock().may_have_whole(&hash) {
            return None;
        }
        if let Ok(Some(bytes)) = self.files.whole(generation).await {
            self.shared.lock().inventory.review_cache(hash);
            return Some(bytes);
        }
        // It may have been written or evicted meanwhile, so only a read in its turn shows damage.
        let _turn = self.turn(&hash).await;
        if !self.shared.lock().inventory.is_on_disk(&hash) {
            return None;
        }
        let whole = self.files.whole(generation).await.ok().flatten();
        if whole.is_none() {
            self.set_whole_aside(hash);
        }
        whole
    }

    /// The plain pieces of a whole copy that was set aside, up to the first that cannot be read. Only the generation's
    /// hash can tell whether they are right.
    pub async fn read_pieces(&self, generation: &Generation, pieces: Range<usize>) -> Vec<Bytes> {
        let mut found = Vec::new();
        if self.shared.lock().damage.is_set_aside(&generation.hash) {
            for index in pieces {
                let Some(piece) = self.files.piece(generation, index).await else { break };
                found.push(piece);
            }
        }
        found
    }

    /// This device's rows, up to the first that is damaged. That one and the rest are no longer claimed.
    pub async fn read_rows(&self, generation: &Generation, rows: Range<usize>) -> Vec<Bytes> {
        let hash = generation.hash;
        let claimed = || self.shared.lock().inventory.own(&hash).rows;
        let claimed_end = rows.end.min(claimed());
        let end = if self.shared.lock().damage.is_set_aside(&hash) { rows.end } else { claimed_end };
        let intact = self.files.rows(generation, rows.start..end).await;
        if rows.start + intact.len() < claimed_end {
            let _turn = self.turn(&hash).await;
            let claimed = claimed();
            let found = self.files.rows(generation, 0..claimed).await.len();
            if found < claimed {
                self.set_rows_aside(&mut self.shared.lock(), hash, found);
            }
        }
        intact
    }

    /// The caller has the generation's turn.
    pub fn set_whole_aside(&self, hash: Hash) {
        let state = &mut *self.shared.lock();
        if state.inventory.is_on_disk(&hash) {
            state.inventory.drop_whole_file(hash);
            self.note_damage(state, hash);
        }
    }

    /// All but the first `intact`. The caller has the generation's turn.
    pub fn set_rows_aside(&self, state: &mut State, hash: Hash, intact: usize) {
        state.inventory.set_own(hash, Holding { rows: intact, ..state.inventory.own(&hash) });
        self.note_damage(state, hash);
    }

    fn note_damage(&self, state: &mut State, hash: Hash) {
        tracing::warn!(generation = hex::encode(hash.0), "a file of the drive is damaged, and will be made again");
        state.damage.note_found(hash);
        self.shared.wake(Task::DiskProbe);
        self.shared.wake(Task::Flusher);
        self.shared.announce();
    }

    /// Deletes what was set aside and is no longer needed, and has the rest looked at again when its time comes.
    pub async fn review_damage(&self) {
        let set_aside = self.shared.lock().damage.all();
        for hash in set_aside {
            let _turn = self.turn(&hash).await;
            let Some((generation, needed)) = self.take_made_good(hash) else { continue };
            let _ = self.files.cut_rows(&generation, needed.rows).await;
            if !needed.is_whole {
                self.remove_whole(hash).await;
            }
        }
    }

    /// If a generation that was set aside has been made good, how much of its files is to stay.
    fn take_made_good(&self, hash: Hash) -> Option<(Generation, Holding)> {
        let State { inventory, damage, placement, .. } = &mut *self.shared.lock();
        if self.health.is_failing() {
            return None;
        }
        let is_done = |entry: &Entry| !entry.is_pinned() && (!entry.is_used() || placement.is_met(entry));
        if !inventory.get(&hash).is_none_or(is_done) || placement.is_busy(&hash) {
            if damage.is_salvage_due(&hash) {
                inventory.make_due(hash);
            }
            return None;
        }
        damage.forget(&hash);
        let Some(generation) = inventory.used(hash) else {
            // It is freed like any other, once every device agrees.
            inventory.add_whole_file(hash);
            inventory.make_due(hash);
            return None;
        };
        Some((generation, Holding { is_whole: inventory.is_on_disk(&hash), ..inventory.own(&hash) }))
    }
}

/// Room, and the cache that gives way for it.
impl Storage {
    /// For the buffers of all open files.
    pub fn reserved_bytes(&self) -> u64 {
        self.reserved_bytes.load(Ordering::Relaxed)
    }

    /// What can still be written, without emptying the cache.
    pub fn room(&self) -> u64 {
        self.files.room().saturating_sub(self.reserved_bytes() + SPARE_BYTES)
    }

    /// The same, counting the cache as free.
    pub fn free_bytes(&self) -> u64 {
        self.room().saturating_add(self.shared.lock().inventory.cache().bytes())
    }

    /// Evicts for as long as `is_too_large` says so of the cache's size.
    pub async fn trim_cache(&self, is_too_large: impl Fn(u64) -> bool) {
        let oldest = || {
            let state = &mut *self.shared.lock();
            self.release_pins(state);
            state.inventory.cache().oldest().filter(|_| is_too_large(state.inventory.cache().bytes()))
        };
        while let Some(hash) = oldest() {
            let _turn = self.turn(&hash).await;
            if self.shared.lock().inventory.cache().contains(&hash) {
                self.remove_whole(hash).await;
            }
        }
    }

    /// Gives up cache for `bytes`.
    pub async fn make_room(&self, bytes: u64) -> Result<()> {
        if self.room() < bytes {
            self.trim_cache(|_| self.room() < bytes).await;
        }
        if self.room() < bytes { Err(DriveError::Full) } else { Ok(()) }
    }

    /// The same, but waits while the other devices are taking over what was written before.
    async fn await_room(&self, bytes: u64) -> Result<()> {
        let mut news = self.shared.news().subscribe();
        let mut most_room = None;
        let mut deadline = Instant::now();
        let will_shrink = |state: &State| {
            let plan = state.placement.plan();
            !state.is_settled() && plan.place_of(&state.peers.own_key()).is_some_and(|own| plan.rows[own] < PIECES)
        };
        while let Err(full) = self.make_room(bytes).await {
            if Some(self.room()) > most_room {
                most_room = Some(self.room());
                deadline = Instant::now() + ROOM_PATIENCE;
            }
            let is_hopeful = will_shrink(&self.shared.lock());
            if !is_hopeful || timeout_at(deadline, news.changed()).await.is_err() {
                return Err(full);
            }
        }
        Ok(())
    }
}
