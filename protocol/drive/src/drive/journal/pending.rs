//! What has been changed or written here, and is not yet durable.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::log::put_frame;
use crate::drive::content::{Generation, Hash};
use crate::drive::inventory::{Holding, Pin};
use crate::drive::tree::Edit;

#[derive(Default)]
pub struct Pending {
    /// Local changes that are not yet in the log.
    frames: Vec<u8>,
    /// Files that are written and not yet synced, each with what it adds to this device's holding.
    unsynced: Vec<(Pin, Holding)>,
    /// Pinned generations whose files a sync alone would not make durable.
    doubtful: BTreeSet<Hash>,
}

impl Pending {
    pub fn add_frame(&mut self, edit: &Edit, written: &[Generation]) {
        put_frame(&mut self.frames, edit, written);
    }

    pub(super) fn take_frames(&mut self) -> Bytes {
        std::mem::take(&mut self.frames).into()
    }

    /// Has the next flush sync a generation's files, and then add `gain` to what this device claims of it.
    pub fn add(&mut self, pin: Pin, gain: Holding) {
        self.unsynced.push((pin, gain));
    }

    pub fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    pub(super) fn take_unsynced(&mut self) -> Vec<(Pin, Holding)> {
        std::mem::take(&mut self.unsynced)
    }

    pub fn doubt(&mut self, hash: Hash) {
        self.doubtful.insert(hash);
    }

    pub fn clear_doubt(&mut self, hash: &Hash) {
        self.doubtful.remove(hash);
    }

    /// A generation that must be written again before the next flush, with all that it would add to the holding.
    pub(super) fn next_doubtful(&self) -> Option<(Generation, Holding)> {
        let mut generations = self.unsynced.iter().map(|(pin, _)| pin.generation());
        let generation = generations.find(|generation| self.doubtful.contains(&generation.hash))?;
        let gains = self.unsynced.iter().filter(|(pin, _)| pin.generation().hash == generation.hash);
        Some((generation, gains.fold(Holding::NONE, |all, (_, gain)| all.with(*gain))))
    }

    /// Ends the doubt about a generation, of which no more than `most` may be claimed.
    pub(super) fn note_rewritten(&mut self, generation: Generation, most: Holding) {
        for (_, gain) in self.unsynced.iter_mut().filter(|(pin, _)| pin.generation() == generation) {
            *gain = gain.within(most);
        }
        self.clear_doubt(&generation.hash);
    }
}
