//! When generations that nothing names any more may be deleted.
//!
//! A device that was away may have made a new version out of an old one's generations. So those that are unused are
//! freed only once every device has seen what this one had seen, and this one what they had made until then.

use std::collections::{BTreeMap, BTreeSet};

use skep_coding::PublicKey;

use crate::drive::content::Hash;
use crate::drive::peers::Peers;
use crate::drive::tree::Clock;

pub struct Round {
    doomed: BTreeSet<Hash>,
    seen: Clock,
    /// Each device's clock when it first included `seen`.
    answers: BTreeMap<PublicKey, Clock>,
}

impl Round {
    pub fn begin(doomed: BTreeSet<Hash>, seen: &Clock) -> Option<Round> {
        (!doomed.is_empty()).then(|| Round { doomed, seen: seen.clone(), answers: BTreeMap::new() })
    }

    /// `saved` is what this device has on its disk.
    pub fn is_over(&mut self, saved: &Clock, peers: &Peers) -> bool {
        for peer in peers.iter().filter(|peer| peer.seen().includes(&self.seen)) {
            self.answers.entry(peer.key()).or_insert_with(|| peer.seen().clone());
        }
        let is_heard = |key| self.answers.get(&key).is_some_and(|theirs| saved.includes(theirs));
        saved.includes(&self.seen) && peers.iter().all(|peer| is_heard(peer.key()))
    }

    pub fn into_doomed(self) -> BTreeSet<Hash> {
        self.doomed
    }
}
