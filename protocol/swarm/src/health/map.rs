//! A check's findings group by group.

use serde::{Deserialize, Serialize};
use skep_coding::Parent;

use crate::retrieval::counts::Counted;

/// Those of 250 MB at the default level.
const MOST_GROUPS: usize = 512;

/// The groups of a file, or of all of a manifest's trees.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct HealthMap {
    /// In the order of the walk. Of too many, those that lack nothing are left out first.
    pub groups: Vec<GroupHealth>,
    /// How many were left out.
    pub omitted: u64,
}

/// What a group's chunks are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum GroupKind {
    /// A root and its replicas, which begin each tree.
    Root,
    /// The parents of further groups.
    Parents,
    /// The file's bytes.
    Leaves,
}

/// Chunks of which any `needed` give back the rest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct GroupHealth {
    /// What they are.
    pub kind: GroupKind,
    /// The first byte of the file that depends on them.
    pub offset: u64,
    /// How many bytes do.
    pub size: u64,
    /// The first so many are data, and the rest parities or replicas.
    pub needed: usize,
    /// How many nodes have each.
    pub copies: Vec<usize>,
}

impl GroupHealth {
    pub(super) fn of_root(anchors: &Counted, size: u64) -> GroupHealth {
        let copies = anchors.all().map(|found| found.holders.len()).collect();
        GroupHealth { kind: GroupKind::Root, offset: 0, size, needed: 1, copies }
    }

    pub(super) fn of_group(parent: &Parent, offset: u64, counted: &[Counted]) -> GroupHealth {
        let mut copies = vec![0; parent.addresses().len()];
        for chunk in counted {
            // One that repeats may survive only as a replica.
            let count = chunk.found.holders.len().max(chunk.sources().len().min(1));
            chunk.positions.iter().for_each(|position| copies[*position] = count);
        }
        let kind = if parent.child_is_leaf(0) { GroupKind::Leaves } else { GroupKind::Parents };
        GroupHealth { kind, offset, size: parent.size(), needed: parent.data_count(), copies }
    }

    /// Higher for a group that is more worth showing.
    fn need(&self, required_copies: usize) -> u8 {
        let present = self.copies.iter().filter(|copies| **copies > 0).count();
        2 * u8::from(present < self.needed) + u8::from(self.copies.iter().any(|copies| *copies < required_copies))
    }
}

impl HealthMap {
    pub(super) fn add(&mut self, group: GroupHealth, required_copies: usize) {
        self.groups.push(group);
        if self.groups.len() > MOST_GROUPS {
            let soundest = (0..=MOST_GROUPS).rev().min_by_key(|at| self.groups[*at].need(required_copies));
            self.groups.remove(soundest.unwrap_or(MOST_GROUPS));
            self.omitted += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_map_keeps_the_damage() {
        let mut map = HealthMap::default();
        for offset in 0..600 {
            let copies = vec![if offset == 550 { 0 } else { 3 }; 2];
            map.add(GroupHealth { kind: GroupKind::Leaves, offset, size: 1, needed: 1, copies }, 3);
        }
        assert_eq!((map.omitted, map.groups[510].offset, map.groups[511].offset), (88, 510, 550));
    }
}
