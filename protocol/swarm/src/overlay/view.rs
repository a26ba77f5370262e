//! A snapshot of the table, and where it sends each address.

use std::sync::Arc;

use skep_coding::{Address, Overlay};
use skep_host::prefix::shared_bits;
use skep_proto::limits;

use super::{Condition, MemberChannel};

/// How a node can be reached from here.
#[derive(Clone)]
pub(crate) enum Reach {
    /// It is this node.
    Here,
    Linked(Arc<MemberChannel>),
    /// It has no link now, but keeps its share until its grace period ends.
    Away,
}

impl PartialEq for Reach {
    fn eq(&self, other: &Reach) -> bool {
        match (self, other) {
            (Reach::Linked(a), Reach::Linked(b)) => Arc::ptr_eq(a, b),
            (Reach::Here, Reach::Here) | (Reach::Away, Reach::Away) => true,
            _ => false,
        }
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct KnownNode {
    pub overlay: Overlay,
    pub reach: Reach,
    /// It has no room, or has handed its share on.
    pub full: bool,
    pub leaving: bool,
    pub damaged_chunks: u64,
    pub condition: Condition,
    /// Two running nodes are seen with its identity.
    pub has_twin: bool,
    /// It stands for a distant bin with more nodes than this one knows.
    pub is_distant: bool,
}

impl KnownNode {
    pub fn channel(&self) -> Option<&Arc<MemberChannel>> {
        match &self.reach {
            Reach::Linked(channel) => Some(channel),
            Reach::Here | Reach::Away => None,
        }
    }

    pub fn is_away(&self) -> bool {
        matches!(self.reach, Reach::Away)
    }

    /// How many nodes it counts for when deciding whose share an address is.
    pub fn weight(&self) -> usize {
        if self.is_distant { limits::COPIES } else { usize::from(!self.full) }
    }

    pub fn is_suspect(&self) -> bool {
        self.is_ailing() || self.channel().is_some_and(|channel| channel.is_suspect())
    }

    pub fn is_ailing(&self) -> bool {
        self.condition.ailment.is_some()
    }

    /// Whether it keeps its share although its copies cannot be relied on just now.
    pub fn is_in_doubt(&self) -> bool {
        self.is_away() || self.has_twin || (self.is_ailing() && !self.condition.is_retired)
    }
}

#[derive(PartialEq)]
pub(crate) struct View {
    pub own: Overlay,
    /// This node and the members that hold a share, in overlay order.
    pub nodes: Vec<KnownNode>,
    /// Every node that shares this many bits with this one is among `nodes`.
    pub depth: usize,
    /// Members that joined and have not left, however long they have been away. This node is one, unless it is light.
    pub members: usize,
    /// Whether this node holds no share. It then counts as farther from every address than any other.
    pub light: bool,
    pub copies: usize,
    pub reach: usize,
}

/// XOR distance on the leading 128 bits, in which no two overlays can be made to agree.
pub(crate) fn distance(overlay: &Overlay, address: &Address) -> u128 {
    let leading = |bytes: &[u8; 32]| u128::from_be_bytes(bytes.as_chunks::<16>().0[0]);
    leading(overlay.as_bytes()) ^ leading(address.as_bytes())
}

impl View {
    /// The copies that an upload needs.
    pub fn required_copies(&self) -> usize {
        self.copies.min(self.members).max(1)
    }

    pub fn other_members(&self) -> usize {
        self.members - usize::from(!self.light)
    }

    pub fn reachable_members(&self) -> usize {
        self.channels().count() + usize::from(!self.light)
    }

    /// Whether there are other members and none can be reached.
    pub fn is_cut_off(&self) -> bool {
        (self.members > 1 || self.light) && self.channels().next().is_none()
    }

    pub fn channels(&self) -> impl Iterator<Item = &Arc<MemberChannel>> {
        self.nodes.iter().filter_map(KnownNode::channel)
    }

    /// Whether this node knows the holders of `address`, and so deals with them itself.
    pub fn covers(&self, address: &Address) -> bool {
        !self.light && shared_bits(&self.own.position(), address) >= self.depth
    }

    /// The best linked peer that is strictly nearer to `address`. Strictly, so that no request goes round in a circle.
    pub fn nearer(&self, address: &Address, skip: impl Fn(&Overlay) -> bool) -> Option<&KnownNode> {
        let nearer = self.all_nearer(address).filter(|node| node.channel().is_some() && !skip(&node.overlay));
        nearer.min_by_key(|node| (node.is_suspect(), distance(&node.overlay, address)))
    }

    pub fn all_nearer(&self, address: &Address) -> impl Iterator<Item = &KnownNode> + use<'_> {
        let address = *address;
        self.nodes.iter().filter(move |node| self.is_nearer(&node.overlay, &address))
    }

    /// Than this node.
    pub fn is_nearer(&self, other: &Overlay, address: &Address) -> bool {
        if self.light { *other != self.own } else { distance(other, address) < distance(&self.own, address) }
    }

    pub fn here(&self) -> &KnownNode {
        &self.nodes[self.nodes.partition_point(|node| node.overlay < self.own)]
    }

    /// The other nodes whose shares may overlap this one's.
    pub fn neighbours(&self) -> impl Iterator<Item = &KnownNode> {
        self.nodes
            .iter()
            .filter(|node| !node.is_distant && node.overlay != self.own && !node.condition.is_as_good_as_gone())
    }

    pub fn node(&self, overlay: &Overlay) -> Option<&KnownNode> {
        self.nodes.get(self.nodes.binary_search_by_key(overlay, |node| node.overlay).ok()?)
    }

    pub fn channel_to(&self, overlay: &Overlay) -> Option<&Arc<MemberChannel>> {
        self.node(overlay)?.channel()
    }

    /// Whether the disk of the node at `overlay` has been failing for longer than the grace period.
    pub fn is_retired(&self, overlay: &Overlay) -> bool {
        self.node(overlay).is_some_and(|node| node.condition.is_retired)
    }

    /// Whether `address` is this node's to keep: fewer than `copies` nearer nodes have room for it.
    pub fn is_share(&self, address: &Address) -> bool {
        !self.light && self.all_nearer(address).map(KnownNode::weight).sum::<usize>() < self.copies
    }

    /// Whether a request for `address` is for someone else to deal with.
    pub fn relays(&self, address: &Address) -> bool {
        !self.covers(address) && self.nearer(address, |_| false).is_some()
    }

    /// The nodes that may have `address`, nearest first: its holders, and then those that stand in for them.
    pub fn around(&self, address: &Address) -> Vec<&KnownNode> {
        let mut ranked: Vec<&KnownNode> =
            self.nodes.iter().filter(|node| !self.light || node.overlay != self.own).collect();
        ranked.sort_unstable_by_key(|node| distance(&node.overlay, address));
        let mut present = ranked.iter().enumerate().filter(|(_, node)| !node.is_away());
        let end = present.nth(self.reach - 1).map_or(ranked.len(), |(last, _)| last + 1);
        // However many of the nearest are full, the chunk is somewhere in the neighbourhood.
        let inside = ranked.iter().take_while(|node| shared_bits(&node.overlay.position(), address) >= self.depth);
        ranked.truncate(end.max(inside.take(3 * self.reach).count()));
        ranked
    }
}
