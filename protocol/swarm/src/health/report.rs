//! What a check says.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use skep_coding::Level;

use super::HealthMap;
use crate::State;

/// What a check found, over all of a manifest's files. A chunk that occurs in several groups counts in each.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Health {
    /// The verdict.
    pub state: State,
    /// Whether all of it can be read now.
    pub recoverable: bool,
    /// It stays readable whichever this many nodes are lost. Never too high, and exact on small networks.
    pub survives_nodes: usize,
    /// The chunks looked for, with parities and replicas.
    pub chunks: u64,
    /// Those that no node has.
    pub missing_chunks: u64,
    /// Those of the missing that a node which is down, or did not answer, may have.
    pub unreachable_chunks: u64,
    /// Those with at least one copy, but fewer than required.
    pub undercopied_chunks: u64,
    /// The fewest copies of any chunk that is not missing.
    pub fewest_copies: usize,
    /// The copies that each should have.
    pub required_copies: usize,
    /// How many more chunks the weakest group can lose; negative if it is lost. A file of one chunk has no group.
    pub weakest_margin: Option<i64>,
    /// Whether the root chunk itself is stored.
    pub root_present: bool,
    /// The root's replicas that are stored.
    pub root_replicas: usize,
    /// The replicas that it should have.
    pub expected_root_replicas: usize,
    /// The length of the file, or of a manifest's root node, if its root could be read.
    pub size: Option<u64>,
    /// The trees looked at: 1 for a file, and for a manifest its nodes and distinct files.
    pub trees: u64,
    /// Those that cannot be read.
    pub lost_trees: u64,
    /// Its redundancy level.
    pub level: Level,
    /// The first bytes that cannot be read, if they are of the file that the reference names.
    pub lost: Option<Range<u64>>,
    /// Each group, if that was asked for.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub map: Option<HealthMap>,
}

impl Health {
    /// Adds one of a manifest's other trees.
    pub(super) fn include(&mut self, part: &Health) {
        if part.chunks > part.missing_chunks {
            self.fewest_copies = self.fewest_copies.min(part.fewest_copies);
        }
        if self.state == State::Healthy || (self.recoverable && !part.recoverable) {
            self.state = part.state;
        }
        self.recoverable &= part.recoverable;
        self.survives_nodes = self.survives_nodes.min(part.survives_nodes);
        self.weakest_margin = self.weakest_margin.into_iter().chain(part.weakest_margin).min();
        self.chunks += part.chunks;
        self.missing_chunks += part.missing_chunks;
        self.unreachable_chunks += part.unreachable_chunks;
        self.undercopied_chunks += part.undercopied_chunks;
        self.trees += part.trees;
        self.lost_trees += part.lost_trees;
        if let Some((map, more)) = self.map.as_mut().zip(part.map.as_ref()) {
            more.groups.iter().for_each(|group| map.add(group.clone(), self.required_copies));
            map.omitted += more.omitted;
        }
    }
}
