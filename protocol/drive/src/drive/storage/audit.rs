//! Makes the books agree with the files at each start. What is missing is only missing: the tree is not touched.

use super::content::{Generation, Hash, PIECES};
use super::inventory::{DeviceId, Stock};
use super::plan::survives;
use super::state::{Core, State};
use super::vault::{CRC_BYTES, SHARES, WHOLE};

impl State {
    fn is_at_risk(&self, hash: &Hash) -> bool {
        let share = |key| (key, self.inventory.stock(DeviceId::of(&key), hash).worth());
        let shares: Vec<_> = self.mates.keys().copied().chain([self.key]).map(share).collect();
        let tolerance = self.tree.tolerance().min(self.mates.len());
        survives(hash, &shares, tolerance) != Some(tolerance)
    }
}

impl Core {
    /// It never fails: a device whose disk cannot be listed or changed still has the tree, and reads from the others.
    pub(super) async fn audit(&self) {
        if let Err(error) = self.vault.restore_spares().await {
            tracing::warn!(%error, "cannot finish writing a file of the drive again");
        }
        let shares = self.vault.list(SHARES).await;
        let wholes = self.vault.list(WHOLE).await;
        let is_listed = shares.is_complete && wholes.is_complete;
        if !is_listed {
            self.suspicion.notify_one();
        }
        let strays: Vec<Hash> = {
            let state = &mut *self.state.lock();
            wholes.lengths.keys().for_each(|hash| state.inventory.update(*hash, |entry| entry.is_on_disk = true));
            let known: Vec<_> = state
                .inventory
                .all()
                .map(|(hash, entry)| (Generation { hash: *hash, length: entry.length }, entry.is_used()))
                .collect();
            for (generation @ Generation { hash, length }, is_used) in known {
                let rows = |bytes: &u64| *bytes as usize / (generation.piece_bytes() + CRC_BYTES);
                let is_whole = |bytes: &u64| !is_used || *bytes == (length + CRC_BYTES) as u64;
                let found = Stock {
                    rows: shares.lengths.get(&hash).map_or(0, rows).min(PIECES - 1),
                    is_whole: wholes.lengths.get(&hash).is_some_and(is_whole),
                };
                let claimed = state.inventory.stock(state.own(), &hash);
                let stock = Stock { rows: claimed.rows.min(found.rows), is_whole: claimed.is_whole && found.is_whole };
                state.set_own_stock(hash, stock);
                // They were written just before a crash, or their disk was not there at the last start.
                let is_whole_needed = is_used && found.is_whole && !stock.is_whole && state.is_at_risk(&hash);
                if is_whole_needed {
                    state.inventory.note(hash, |entry| entry.is_on_disk = false);
                }
                if is_whole_needed || is_used && (found.rows > stock.rows || stock != claimed && !is_listed) {
                    state.damage.set_aside(hash);
                }
                state.review_cache(hash);
            }
            let is_stray =
                |hash: &Hash| state.inventory.stock(state.own(), hash).rows == 0 && !state.damage.is_set_aside(hash);
            shares.lengths.into_keys().filter(is_stray).collect()
        };
        for hash in strays {
            if let Err(error) = self.vault.cut_rows(&Generation { hash, length: 0 }, 0).await {
                return self.note_failure(&error.into());
            }
        }
    }
}
