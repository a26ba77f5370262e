//! Generations whose files here are damaged, or may hold more than is claimed.
//!
//! Such a file is set aside, and stays until the generation is made good: the error may pass, and the rest of the file
//! may be needed.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::drive::content::Hash;

/// Between attempts to make a generation good for which the devices claim too little.
const SALVAGE_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Damage {
    /// Each with the time of its next salvage.
    set_aside: BTreeMap<Hash, Instant>,
    found: u64,
}

impl Damage {
    /// The damaged files that were found since the start.
    pub fn found(&self) -> u64 {
        self.found
    }

    pub fn note_found(&mut self, hash: Hash) {
        self.found += 1;
        self.set_aside(hash);
    }

    pub fn set_aside(&mut self, hash: Hash) {
        self.set_aside.entry(hash).or_insert_with(Instant::now);
    }

    pub fn is_set_aside(&self, hash: &Hash) -> bool {
        self.set_aside.contains_key(hash)
    }

    pub fn all(&self) -> Vec<Hash> {
        self.set_aside.keys().copied().collect()
    }

    pub fn forget(&mut self, hash: &Hash) {
        self.set_aside.remove(hash);
    }

    pub fn is_salvage_due(&self, hash: &Hash) -> bool {
        self.set_aside.get(hash).is_some_and(|at| *at <= Instant::now())
    }

    /// Whether a salvage is due. If so, the next one is not for a while.
    pub fn take_salvage_turn(&mut self, hash: Hash) -> bool {
        self.is_salvage_due(&hash) && self.set_aside.insert(hash, Instant::now() + SALVAGE_PAUSE).is_some()
    }
}
