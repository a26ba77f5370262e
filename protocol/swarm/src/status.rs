//! What a peer says of itself and of the members that it knows.

use serde::{Deserialize, Serialize};
use skep_coding::{Overlay, PublicKey};
use skep_host::world::{Gauge, Underlay, Usage};
use skep_host::{Ailment, DiskTrouble};

use crate::{Healing, LeaveProgress, Twin};

/// A peer's state at a glance.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Status {
    /// Its place in the address space.
    pub overlay: Overlay,
    /// Its network.
    pub network_id: u64,
    /// How many nodes keep each chunk.
    pub copies: usize,
    /// Whether it has tried every peer that it wants.
    pub ready: bool,
    /// It knows every node that shares this many leading bits with it.
    pub depth: usize,
    /// Members that it has a link to.
    pub connected_peers: usize,
    /// Members that it remembers, itself included unless it is light. In a large network this is a sample.
    pub known_members: usize,
    /// What it stores.
    pub store: Usage,
    /// Chunks in its cache.
    pub cached_chunks: usize,
    /// Whether it has every chunk of its share that its neighbours have. A node that is full or cut off, or that
    /// has a failing disk or a twin, never has.
    pub in_sync: bool,
    /// What it has done to keep the network whole.
    pub healing: Healing,
    /// How far its hand-over has come, if it is leaving.
    pub leaving: Option<LeaveProgress>,
    /// Whether it stores nothing for others.
    #[serde(default)]
    pub light: bool,
    /// Whether there are other members and it can reach none.
    #[serde(default)]
    pub cut_off: bool,
    /// What is wrong with its disk, if anything.
    #[serde(default)]
    pub disk: Option<DiskTrouble>,
    /// Calls to its disk that have failed or been given up since it started.
    #[serde(default)]
    pub disk_errors: u64,
    /// Another running node with its identity, if one is seen.
    #[serde(default)]
    pub twin: Option<Twin>,
    /// Its troubles and those of its peers, each with the next step, for a person to read.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl Status {
    /// What keeps the node from doing its work, in a word or two.
    pub fn trouble(&self) -> Option<&'static str> {
        match &self.disk {
            _ if self.twin.is_some() => Some("duplicate identity"),
            Some(disk) => Some(if disk.hung { "disk hung" } else { "disk failing" }),
            None => (self.cut_off && self.ready).then_some("cut off"),
        }
    }
}

/// One remembered member.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PeerInfo {
    /// Its place in the address space.
    pub overlay: Overlay,
    /// Its proximity order with this node, and so its bin.
    pub proximity: u8,
    /// Whether there is a link to it.
    pub connected: bool,
    /// Whether it is in this node's neighbourhood.
    pub neighbour: bool,
    /// Where it listens.
    pub underlays: Vec<Underlay>,
    /// For how long it has been out of reach.
    pub down_secs: Option<u64>,
    /// Its key, if there is a link to it.
    pub key: Option<PublicKey>,
    /// What has been measured of that link.
    pub gauge: Option<Gauge>,
    /// What is wrong with its disk, by its own word or by what is seen of it.
    pub disk: Option<Ailment>,
    /// Whether two running nodes are seen with its identity.
    pub twin: bool,
}
