//! Chooses the next hop: towards the holders of a chunk, or towards given nodes.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use skep_coding::{Address, Overlay};
use skep_proto::limits;

use crate::overlay::{KnownNode, MemberChannel, View};

/// A holder, or a relay that will deal with the holders.
#[derive(Clone, PartialEq)]
pub(super) struct Route {
    pub to: KnownNode,
    pub relayed: bool,
}

impl Route {
    /// The `wanted` best holders of `address` that are not asked yet, or else one relay.
    pub fn to_holders(
        view: &View,
        address: &Address,
        wanted: usize,
        hops_left: u32,
        failed: &BTreeSet<Overlay>,
        is_asked: impl Fn(&Overlay) -> bool,
    ) -> Vec<Route> {
        if view.relays(address) {
            let relay = view.nearer(address, |overlay| failed.contains(overlay)).filter(|_| hops_left > 0);
            return relay.map(|relay| Route { to: relay.clone(), relayed: true }).into_iter().collect();
        }
        let mut fit = view.around(address);
        fit.retain(|node| {
            !(node.is_away() || node.leaving || failed.contains(&node.overlay) || is_asked(&node.overlay))
        });
        // One that called itself full may have found room since, and one that ails gives the true cause if it must refuse.
        fit.sort_by_key(|node| (node.is_ailing(), node.full));
        fit.into_iter().take(wanted).map(|node| Route { to: node.clone(), relayed: false }).collect()
    }

    /// What a request on this route carries, if the sender has `hops_left`.
    pub fn hops(&self, hops_left: u32) -> u32 {
        if self.relayed { hops_left } else { 0 }
    }
}

impl Eq for Route {}

impl Ord for Route {
    fn cmp(&self, other: &Route) -> Ordering {
        self.to.overlay.cmp(&other.to.overlay).then(self.relayed.cmp(&other.relayed))
    }
}

impl PartialOrd for Route {
    fn partial_cmp(&self, other: &Route) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// As many nodes as one request may name, and the link that leads to them.
pub(super) struct Addressees {
    pub channel: Arc<MemberChannel>,
    pub nodes: Vec<Overlay>,
}

/// Leaves out this node, and any that no link leads to.
pub(super) fn to_nodes(view: &View, nodes: &BTreeSet<Overlay>, hops_left: u32) -> Vec<Addressees> {
    let mut routes: BTreeMap<Overlay, Addressees> = BTreeMap::new();
    // A neighbour that has just been given up would only keep a relay waiting in its turn.
    let is_gone = |node: &Overlay| view.covers(&node.position()) && view.node(node).is_some_and(KnownNode::is_away);
    for node in nodes.iter().filter(|node| **node != view.own && hops_left > 0 && !is_gone(node)) {
        let direct = view.channel_to(node);
        if let Some(channel) = direct.or_else(|| view.nearer(&node.position(), |_| false)?.channel()) {
            let none = || Addressees { channel: channel.clone(), nodes: Vec::new() };
            routes.entry(channel.overlay).or_insert_with(none).nodes.push(*node);
        }
    }
    let mut batches = Vec::new();
    for Addressees { channel, nodes } in routes.into_values() {
        batches.extend(
            nodes.chunks(limits::LISTED_PEERS).map(|some| Addressees { channel: channel.clone(), nodes: some.into() }),
        );
    }
    batches
}
