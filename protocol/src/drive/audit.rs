//! Makes the books agree with the files at each start. What is missing is only missing: the tree is not touched.

use std::collections::BTreeSet;

use super::content::{Generation, Hash, PIECES};
use super::inventory::{DeviceId, Stock};
use super::plan::survives;
use super::state::{Core, State};
use super::vault::{CRC_BYTES, SHARES, WHOLE};
use crate::world::StoreError;

impl State {
    fn is_at_risk(&self, hash: &Hash) -> bool {
        let share = |key| (key, self.inventory.stock(DeviceId::of(&key), hash).worth());
        let shares: Vec<_> = self.mates.keys().copied().chain([self.key]).map(share).collect();
        let tolerance = self.tree.tolerance().min(self.mates.len());
        survives(hash, &shares, tolerance) != Some(tolerance)
    }
}

impl Core {
    pub(super) async fn audit(&self) -> Result<(), StoreError> {
        let (shares, wholes) = (self.vault.list(SHARES).await?, self.vault.list(WHOLE).await?);
        let mut unclaimed = Vec::new();
        {
            let state = &mut *self.state.lock();
            wholes.keys().for_each(|hash| state.inventory.update(*hash, |entry| entry.is_on_disk = true));
            let known: Vec<_> = state
                .inventory
                .all()
                .map(|(hash, entry)| (Generation { hash: *hash, length: entry.length }, entry.is_used()))
                .collect();
            for (generation @ Generation { hash, length }, is_used) in known {
                let found = Stock {
                    rows: shares
                        .get(&hash)
                        .map_or(0, |bytes| *bytes as usize / (generation.piece_bytes() + CRC_BYTES))
                        .min(PIECES - 1),
                    is_whole: wholes.get(&hash).is_some_and(|bytes| !is_used || *bytes == (length + CRC_BYTES) as u64),
                };
                let claimed = state.inventory.stock(state.own(), &hash);
                let stock = Stock { rows: claimed.rows.min(found.rows), is_whole: claimed.is_whole && found.is_whole };
                state.set_own_stock(hash, stock);
                state.review_cache(hash);
                if is_used && stock != found {
                    let is_needed = found.is_whole && !stock.is_whole && state.is_at_risk(&hash);
                    unclaimed.push((
                        generation,
                        Stock { rows: if found.rows > stock.rows { found.rows } else { 0 }, is_whole: is_needed },
                    ));
                }
            }
        }
        // They were written just before a crash, or their disk was not there at the last start.
        let mut unreadable = BTreeSet::new();
        for (generation, found) in unclaimed {
            let rows = self.vault.rows(&generation, 0..found.rows).await;
            let rows = rows.inspect_err(|_| _ = unreadable.insert(generation.hash)).map_or(0, |rows| rows.len());
            let is_whole = found.is_whole && self.vault.whole(&generation).await.is_ok_and(|whole| whole.is_some());
            if rows > 0 || is_whole {
                let state = &mut *self.state.lock();
                let pin = self.pin(state, generation);
                state.unsynced.push((pin, Stock { rows, is_whole }));
                self.flusher.soon();
            }
        }
        for hash in shares.into_keys().filter(|hash| !unreadable.contains(hash)) {
            let is_stray = {
                let state = self.state.lock();
                state.inventory.get(&hash).is_none_or(|entry| entry.stock(state.own()).rows == 0 && entry.pins == 0)
            };
            if is_stray {
                self.vault.cut_rows(&Generation { hash, length: 0 }, 0).await?;
            }
        }
        Ok(())
    }
}
