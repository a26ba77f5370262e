//! What a flood has learned of each node.

use std::collections::BTreeMap;
use std::ops::BitOr;

use skep_coding::Overlay;
use skep_proto::rekey::Answer;

/// As many fit in a frame with room to spare.
const MOST_NODES: usize = 16_384;
const ENTRY_BYTES: usize = 34;

/// A set of facts about one node. The bits are on the wire.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Facts(u16);

impl Facts {
    pub const NONE: Facts = Facts(0);
    /// It is a member, by its own word or another's.
    pub const MEMBER: Facts = Facts(1);
    /// It has taken the step.
    pub const ANSWERED: Facts = Facts(1 << 1);
    pub const IN_SYNC: Facts = Facts(1 << 2);
    /// It is in sync, or has had nothing to fetch since it started with a store.
    pub const SETTLED: Facts = Facts(1 << 3);
    pub const FULL: Facts = Facts(1 << 4);
    /// It stores a chunk, or lists an upload.
    pub const KNOWS_DATA: Facts = Facts(1 << 5);
    pub const OLD_RELEASE: Facts = Facts(1 << 6);
    /// It is busy with another change.
    pub const RIVAL: Facts = Facts(1 << 7);
    pub const LIGHT: Facts = Facts(1 << 8);
    /// It has been written off.
    pub const DEPARTED: Facts = Facts(1 << 9);
    /// It is excluded, and a ledger cannot do without it.
    pub const LEDGER_NEEDS: Facts = Facts(1 << 10);
    /// Some member is linked with it only through an excluded relay.
    pub const BEHIND_EXCLUDED: Facts = Facts(1 << 11);

    /// Whether any of `facts` is among these.
    pub fn has(self, facts: Facts) -> bool {
        self.0 & facts.0 != 0
    }

    pub fn when(self, condition: bool) -> Facts {
        if condition { self } else { Facts::NONE }
    }
}

impl BitOr for Facts {
    type Output = Facts;

    fn bitor(self, other: Facts) -> Facts {
        Facts(self.0 | other.0)
    }
}

#[derive(Clone, Default)]
pub(super) struct Findings {
    nodes: BTreeMap<Overlay, Facts>,
    /// The highest that is in use or prepared.
    pub epoch: u64,
}

impl Findings {
    pub fn note(&mut self, overlay: Overlay, facts: Facts) {
        if self.nodes.len() < MOST_NODES || self.nodes.contains_key(&overlay) {
            self.nodes.insert(overlay, self.of(&overlay) | facts);
        }
    }

    pub fn of(&self, overlay: &Overlay) -> Facts {
        self.nodes.get(overlay).copied().unwrap_or_default()
    }

    /// The nodes with any of `facts`, in order.
    pub fn with(&self, facts: Facts) -> impl Iterator<Item = Overlay> {
        self.nodes.iter().filter(move |(_, known)| known.has(facts)).map(|(overlay, _)| *overlay)
    }

    /// The part that is about one node.
    pub fn only(&self, overlay: Overlay) -> Findings {
        Findings { nodes: [(overlay, self.of(&overlay))].into(), epoch: self.epoch }
    }

    pub fn add(&mut self, answer: &Answer) {
        self.epoch = self.epoch.max(answer.epoch);
        for entry in answer.nodes.as_chunks::<ENTRY_BYTES>().0 {
            let [overlay @ .., high, low] = *entry;
            self.note(overlay.into(), Facts(u16::from_be_bytes([high, low])));
        }
    }

    pub fn encode(&self) -> Answer {
        let mut nodes = Vec::with_capacity(self.nodes.len() * ENTRY_BYTES);
        for (overlay, facts) in &self.nodes {
            nodes.extend(overlay.as_bytes());
            nodes.extend(facts.0.to_be_bytes());
        }
        Answer { working: false, nodes: nodes.into(), epoch: self.epoch }
    }
}
