//! Makes the inventory agree with the files at each start. What is missing is only missing: the tree is not touched.

use super::Storage;
use super::files::{CRC_BYTES, Listing, stride};
use crate::drive::content::{Generation, Hash, PIECES};
use crate::drive::inventory::{DeviceId, Holding};
use crate::drive::placement::survives;
use crate::drive::state::{Shared, State, Task};

/// It never fails: a device whose disk cannot be listed or changed still has the tree, and reads from the others.
pub async fn audit(shared: &Shared, storage: &Storage) {
    let listing = storage.files().list().await;
    if listing.has_gaps {
        shared.wake(Task::DiskProbe);
    }
    let strays = reconcile(&mut shared.lock(), listing);
    for hash in strays {
        if let Err(error) = storage.files().remove_rows(&hash).await {
            return storage.health().note_failure(&error.into());
        }
    }
}

/// Returns the generations whose rows are on the disk for no reason.
fn reconcile(state: &mut State, listing: Listing) -> Vec<Hash> {
    for hash in listing.wholes.keys() {
        state.inventory.add_whole_file(*hash);
        state.inventory.make_due(*hash);
    }
    let known: Vec<_> = state.inventory.all().map(|(generation, entry)| (generation, entry.is_used())).collect();
    for (generation @ Generation { hash, length }, is_used) in known {
        // The length of one that the tree does not name is not known.
        let is_whole = |bytes: &u64| !is_used || *bytes == (length + CRC_BYTES) as u64;
        let found = Holding {
            rows: listing.shares.get(&hash).map_or(0, |bytes| *bytes as usize / stride(&generation)).min(PIECES - 1),
            is_whole: listing.wholes.get(&hash).is_some_and(is_whole),
        };
        let claimed = state.inventory.own(&hash);
        let held = claimed.within(found);
        state.inventory.set_own(hash, held);
        // Files that are not claimed were written just before a crash, or their disk was not there at the last start.
        // A whole one would pass for cache, and could be evicted.
        let is_whole_needed = is_used && found.is_whole && !held.is_whole && is_at_risk(state, &hash);
        if is_whole_needed {
            state.inventory.drop_whole_file(hash);
        }
        if is_whole_needed || is_used && (found.rows > held.rows || held != claimed && listing.has_gaps) {
            state.damage.set_aside(hash);
        }
        state.inventory.review_cache(hash);
    }
    let is_stray = |hash: &Hash| state.inventory.own(hash).rows == 0 && !state.damage.is_set_aside(hash);
    listing.shares.into_keys().filter(is_stray).collect()
}

fn is_at_risk(state: &State, hash: &Hash) -> bool {
    let share = |key| (key, state.inventory.holding(DeviceId::of(&key), hash).worth());
    let shares: Vec<_> = state.peers.all_keys().map(share).collect();
    let tolerance = state.tree.tolerance().min(state.peers.iter().len());
    survives(hash, &shares, tolerance) != Some(tolerance)
}
