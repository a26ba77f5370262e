//! Reads this device's own part of a generation, and deals with what turns out damaged.
//!
//! What cannot be read is no longer claimed. Its file stays until the generation is made good: the error may pass, and
//! the rest of the file may be needed.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::Instant;

use super::content::{Generation, Hash};
use super::inventory::{Entry, Stock};
use super::state::{Core, State};

/// Between attempts to make a generation good for which the devices claim too little.
const SALVAGE_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Damage {
    /// Generations whose files here may hold more than is claimed, each with the time of its next salvage.
    set_aside: BTreeMap<Hash, Instant>,
    /// Damaged files found since the start.
    pub found: u64,
}

impl Damage {
    pub fn set_aside(&mut self, hash: Hash) {
        self.set_aside.entry(hash).or_insert_with(Instant::now);
    }

    pub fn is_set_aside(&self, hash: &Hash) -> bool {
        self.set_aside.contains_key(hash)
    }

    /// Whether a salvage is due. If so, the next one is not for a while.
    pub fn take_turn(&mut self, hash: &Hash) -> bool {
        let now = Instant::now();
        self.set_aside.get_mut(hash).filter(|at| **at <= now).map(|at| *at = now + SALVAGE_PAUSE).is_some()
    }
}

impl State {
    fn is_made_good(&self, hash: &Hash) -> bool {
        let is_done = |entry: &Entry| entry.pins == 0 && (!entry.is_used() || self.meets_plan(entry));
        self.inventory.get(hash).is_none_or(is_done) && !self.busy.contains(hash)
    }
}

impl Core {
    pub(super) fn note_damage(&self, state: &mut State, hash: Hash, left: Stock) {
        tracing::warn!(generation = hex::encode(hash.0), "a file of the drive is damaged, and will be made again");
        state.damage.found += 1;
        state.damage.set_aside(hash);
        state.set_own_stock(hash, left);
        self.suspicion.notify_one();
        self.flusher.soon();
        self.announce();
    }

    /// The caller holds the generation's lock.
    pub(super) fn set_whole_aside(&self, hash: Hash) {
        let state = &mut *self.state.lock();
        if state.inventory.note(hash, |entry| std::mem::take(&mut entry.is_on_disk)) {
            let left = Stock { is_whole: false, ..state.inventory.stock(state.own(), &hash) };
            self.note_damage(state, hash, left);
            state.review_cache(hash);
        }
    }

    /// The generation from this disk. One that turns out damaged is given up, and so is made again if it is wanted.
    pub(super) async fn own_whole(&self, generation: &Generation) -> Option<Bytes> {
        let hash = generation.hash;
        let is_on_disk = || self.state.lock().inventory.get(&hash).is_some_and(|entry| entry.is_on_disk);
        if !is_on_disk() && !self.state.lock().damage.is_set_aside(&hash) {
            return None;
        }
        if let Ok(Some(bytes)) = self.vault.whole(generation).await {
            self.state.lock().review_cache(hash);
            return Some(bytes);
        }
        let _turn = self.vault.lock(&hash).await;
        let whole = is_on_disk().then(|| self.vault.whole(generation))?.await.ok().flatten();
        if whole.is_none() {
            self.set_whole_aside(hash);
        }
        whole
    }

    /// The plain pieces of a whole copy that was set aside, up to the first that cannot be read. Only the generation's
    /// hash can tell whether they are right.
    pub(super) async fn own_pieces(&self, generation: &Generation, pieces: Range<usize>) -> Vec<Bytes> {
        let mut found = Vec::new();
        if self.state.lock().damage.is_set_aside(&generation.hash) {
            for index in pieces {
                let Some(piece) = self.vault.piece(generation, index).await else { break };
                found.push(piece);
            }
        }
        found
    }

    /// This device's rows, up to the first that is damaged. That one and the rest are no longer claimed.
    pub(super) async fn own_rows(&self, generation: &Generation, rows: Range<usize>) -> Vec<Bytes> {
        let hash = generation.hash;
        let stock = || {
            let state = self.state.lock();
            state.inventory.stock(state.own(), &hash)
        };
        let claimed_end = rows.end.min(stock().rows);
        let end = if self.state.lock().damage.is_set_aside(&hash) { rows.end } else { claimed_end };
        let intact = self.vault.rows(generation, rows.start..end).await;
        if rows.start + intact.len() < claimed_end {
            let _turn = self.vault.lock(&hash).await;
            let claimed = stock().rows;
            let found = self.vault.rows(generation, 0..claimed).await.len();
            if found < claimed {
                let left = Stock { rows: found, ..stock() };
                self.note_damage(&mut self.state.lock(), hash, left);
            }
        }
        intact
    }

    /// Deletes what was set aside and is no longer needed, and has the rest looked at again when its time comes.
    pub(super) async fn review_damage(&self) {
        let set_aside: Vec<Hash> = self.state.lock().damage.set_aside.keys().copied().collect();
        for hash in set_aside {
            let _turn = self.vault.lock(&hash).await;
            let Some(Leftover { generation, rows, is_whole_needless }) = self.take_leftover(hash) else { continue };
            let _ = self.vault.cut_rows(&generation, rows).await;
            if is_whole_needless {
                self.drop_whole(hash).await;
            }
        }
    }

    fn take_leftover(&self, hash: Hash) -> Option<Leftover> {
        let state = &mut *self.state.lock();
        if state.disk_error.is_some() {
            return None;
        }
        if !state.is_made_good(&hash) {
            if state.damage.set_aside.get(&hash).is_some_and(|at| *at <= Instant::now()) {
                state.inventory.due.insert(hash);
            }
            return None;
        }
        state.damage.set_aside.remove(&hash);
        let Some(entry) = state.inventory.get(&hash).filter(|entry| entry.is_used()) else {
            // It is freed like any other, once every device agrees.
            state.inventory.update(hash, |entry| entry.is_on_disk = true);
            return None;
        };
        Some(Leftover {
            generation: Generation { hash, length: entry.length },
            rows: entry.stock(state.own()).rows,
            is_whole_needless: !entry.is_on_disk,
        })
    }
}

/// What is to stay of a generation that has been made good.
struct Leftover {
    generation: Generation,
    rows: usize,
    is_whole_needless: bool,
}
