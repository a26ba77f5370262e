//! Files that can be read and may yet never reach the disk: those that a failed sync covered, and those that an earlier
//! run left unclaimed. Each is checked and written again before it counts.

use std::collections::BTreeSet;

use super::DriveError;
use super::content::{Generation, Hash, PIECES};
use super::error::Result;
use super::inventory::{DeviceId, Stock};
use super::name::text;
use super::record::{Body, ItemId};
use super::state::{Core, State};

/// Changes that were taken back because the disk lost their content.
#[derive(Default)]
pub(super) struct Losses {
    count: u64,
    reported: u64,
    last_path: String,
}

impl State {
    /// After a failed sync. The error may have been that of any file that is being written.
    pub fn doubt_unsynced(&mut self) {
        self.doubtful.extend(self.inventory.all().filter(|(_, entry)| entry.pins > 0).map(|(hash, _)| *hash));
    }

    /// A generation that must be written again before the next flush, with all that it would add to the stock.
    pub fn next_doubtful(&self) -> Option<(Generation, Stock)> {
        let generation =
            self.unsynced.iter().find(|(pin, _)| self.doubtful.contains(&pin.generation.hash))?.0.generation;
        let gains = self.unsynced.iter().filter(|(pin, _)| pin.generation.hash == generation.hash);
        Some((generation, gains.fold(Stock::NONE, |all, (_, gain)| all.with(*gain))))
    }

    /// Whether this device made the body, and nothing but its memory knows of it.
    fn is_unpublished(&self, body: &Body) -> bool {
        !self.published.seen.covers(body.dot) && !self.mates.values().any(|mate| mate.seen.covers(body.dot))
    }
}

impl Core {
    pub(super) async fn rewrite_doubtful(&self) -> Result<()> {
        let next = || self.state.lock().next_doubtful();
        while let Some((generation, gain)) = next() {
            let _turn = self.vault.lock(&generation.hash).await;
            let is_whole = gain.is_whole && self.rewrite_whole(generation).await?;
            let rows = if gain.rows > 0 { self.rewrite_rows(generation).await } else { 0 };
            let state = &mut *self.state.lock();
            for (_, pending) in state.unsynced.iter_mut().filter(|(pin, _)| pin.generation == generation) {
                pending.rows = pending.rows.min(rows);
                pending.is_whole &= is_whole || !gain.is_whole;
            }
            state.doubtful.remove(&generation.hash);
            if gain.is_whole && !is_whole {
                self.take_back(state, generation.hash);
            }
        }
        Ok(())
    }

    /// Returns whether it was still there. This may be a user's only copy, so a disk that fails is tried again later.
    async fn rewrite_whole(&self, generation: Generation) -> Result<bool> {
        let mut found = self.vault.whole(&generation).await;
        if found.is_err() {
            self.probe().await?;
            found = self.vault.whole(&generation).await;
        }
        let Ok(Some(bytes)) = found else {
            self.set_whole_aside(generation.hash);
            return Ok(false);
        };
        self.vault.renew_whole(&generation, bytes).await?;
        self.state.lock().inventory.note(generation.hash, |entry| entry.is_on_disk = true);
        Ok(true)
    }

    /// Returns how many are on disk for certain. The rest can be fetched again, so a failure holds nothing up.
    async fn rewrite_rows(&self, generation: Generation) -> usize {
        let rows = self.vault.rows(&generation, 0..PIECES - 1).await;
        let own = {
            let state = self.state.lock();
            state.inventory.stock(state.own(), &generation.hash)
        };
        if rows.len() <= own.rows {
            return rows.len();
        }
        let Err(error) = self.vault.renew_rows(&generation, &rows.concat()).await else { return rows.len() };
        self.note_failure(&error.into());
        let left = self.vault.rows(&generation, 0..own.rows).await.len();
        let state = &mut *self.state.lock();
        state.doubt_unsynced();
        state.damage.set_aside(generation.hash);
        if left < own.rows {
            self.note_damage(state, generation.hash, Stock { rows: left, ..own });
        }
        0
    }

    /// Puts each file whose new content needs a lost generation back as it was at the last flush. Otherwise a version
    /// that nobody can read would replace a good one on every device.
    fn take_back(&self, state: &mut State, hash: Hash) {
        let keys = state.mates.keys().chain([&state.key]);
        if keys.map(|key| state.inventory.stock(DeviceId::of(key), &hash).worth()).sum::<usize>() >= PIECES {
            return;
        }
        for id in state.unsaved.iter().copied().collect::<Vec<_>>() {
            let Some(record) = state.tree.get(id).cloned() else { continue };
            let needs_it = |body: &&Body| body.content.generations().any(|generation| generation.hash == hash);
            let bodies = record.bodies.iter().chain(record.past.iter().map(|past| &past.body));
            let lost: BTreeSet<_> =
                bodies.filter(needs_it).filter(|body| state.is_unpublished(body)).map(|body| body.dot).collect();
            if lost.is_empty() {
                continue;
            }
            if record.bodies.iter().any(|body| lost.contains(&body.dot)) {
                note_loss(state, id);
            }
            let earlier = state.published.get(id).and_then(|record| record.body().cloned());
            let _ = self.edit_now(state, &[], |editor| {
                editor.change(id, false, |record, dot| {
                    let replaced = record.bodies.extract_if(.., |body| lost.contains(&body.dot)).last();
                    record.past.retain(|past| !lost.contains(&past.body.dot));
                    if let Some(earlier) = earlier.filter(|_| replaced.is_some() && record.bodies.is_empty()) {
                        record.past.retain(|past| past.body.dot != earlier.dot);
                        record.bodies.push(Body { dot, ..earlier });
                    }
                });
                Ok(())
            });
        }
    }

    /// Like [`Core::flush`], but it also fails if a change has been lost of which no earlier caller was told.
    pub(super) async fn sync(&self) -> Result<()> {
        let reported = self.state.lock().losses.reported;
        self.flush().await?;
        let losses = &mut self.state.lock().losses;
        if losses.count == reported {
            return Ok(());
        }
        losses.reported = losses.count;
        Err(DriveError::Disk(format!(
            "it lost what was last written to {:?}, which is as it was before; write it again",
            losses.last_path
        )))
    }
}

fn note_loss(state: &mut State, id: ItemId) {
    let path = state.tree.place(id).and_then(|place| state.tree.path(place)).unwrap_or_default();
    state.losses.count += 1;
    state.losses.last_path = format!("/{}", text(&path));
    tracing::error!(path = ?state.losses.last_path, "the disk lost a file's new content before it was synced");
}
