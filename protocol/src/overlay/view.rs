//! A snapshot of the table, and where it sends each address.

use std::sync::Arc;

use skep_coding::{Address, Overlay};
use skep_proto::limits;

use super::Condition;
use crate::call::Line;
use crate::prefix::shared_bits;

/// How a node can be reached from here.
#[derive(Clone)]
pub(crate) enum Reach {
    /// It is this node.
    Here,
    Linked(Arc<Line>),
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
pub(crate) struct Resident {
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
    pub crowd: bool,
}

impl Resident {
    pub fn line(&self) -> Option<&Arc<Line>> {
        match &self.reach {
            Reach::Linked(line) => Some(line),
            Reach::Here | Reach::Away => None,
        }
    }

    pub fn is_away(&self) -> bool {
        matches!(self.reach, Reach::Away)
    }

    /// How many nodes it counts for when deciding whose share an address is.
    pub fn weight(&self) -> usize {
        if self.crowd { limits::COPIES } else { usize::from(!self.full) }
    }

    pub fn is_suspect(&self) -> bool {
        self.is_ailing() || self.line().is_some_and(|line| line.is_suspect())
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
    pub residents: Vec<Resident>,
    /// Every node that shares this many bits with this one is among the residents.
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
        self.lines().count() + usize::from(!self.light)
    }

    /// Whether there are other members and none can be reached.
    pub fn is_cut_off(&self) -> bool {
        (self.members > 1 || self.light) && self.lines().next().is_none()
    }

    pub fn lines(&self) -> impl Iterator<Item = &Arc<Line>> {
        self.residents.iter().filter_map(Resident::line)
    }

    /// Whether this node knows the holders of `address`, and so deals with them itself.
    pub fn covers(&self, address: &Address) -> bool {
        !self.light && shared_bits(&self.own.position(), address) >= self.depth
    }

    /// The best linked peer that is strictly nearer to `address`. Strictly, so that no request goes round in a circle.
    pub fn nearer(&self, address: &Address, skip: impl Fn(&Overlay) -> bool) -> Option<&Resident> {
        let nearer = self.all_nearer(address).filter(|node| node.line().is_some() && !skip(&node.overlay));
        nearer.min_by_key(|node| (node.is_suspect(), distance(&node.overlay, address)))
    }

    pub fn all_nearer(&self, address: &Address) -> impl Iterator<Item = &Resident> + use<'_> {
        let address = *address;
        self.residents.iter().filter(move |node| self.is_nearer(&node.overlay, &address))
    }

    /// Than this node.
    pub fn is_nearer(&self, other: &Overlay, address: &Address) -> bool {
        if self.light { *other != self.own } else { distance(other, address) < distance(&self.own, address) }
    }

    pub fn here(&self) -> &Resident {
        &self.residents[self.residents.partition_point(|node| node.overlay < self.own)]
    }

    /// The other nodes whose shares may overlap this one's.
    pub fn neighbours(&self) -> impl Iterator<Item = &Resident> {
        self.residents
            .iter()
            .filter(|node| !node.crowd && node.overlay != self.own && !node.condition.is_as_good_as_gone())
    }

    /// Whether the disk of the node at `overlay` has been failing for longer than the grace period.
    pub fn is_retired(&self, overlay: &Overlay) -> bool {
        let place = self.residents.binary_search_by_key(overlay, |node| node.overlay);
        place.is_ok_and(|place| self.residents[place].condition.is_retired)
    }

    /// Whether `address` is this node's to keep: fewer than `copies` nearer nodes have room for it.
    pub fn is_share(&self, address: &Address) -> bool {
        !self.light && self.all_nearer(address).map(Resident::weight).sum::<usize>() < self.copies
    }

    /// Whether a request for `address` is for someone else to deal with.
    pub fn relays(&self, address: &Address) -> bool {
        !self.covers(address) && self.nearer(address, |_| false).is_some()
    }

    /// The nodes that may have `address`, nearest first: its holders, and then those that stand in for them.
    pub fn around(&self, address: &Address) -> Vec<&Resident> {
        let mut ranked: Vec<&Resident> =
            self.residents.iter().filter(|node| !self.light || node.overlay != self.own).collect();
        ranked.sort_unstable_by_key(|resident| distance(&resident.overlay, address));
        let mut present = ranked.iter().enumerate().filter(|(_, resident)| !resident.is_away());
        let end = present.nth(self.reach - 1).map_or(ranked.len(), |(last, _)| last + 1);
        // However many of the nearest are full, the chunk is somewhere in the neighbourhood.
        let inside = ranked.iter().take_while(|node| shared_bits(&node.overlay.position(), address) >= self.depth);
        ranked.truncate(end.max(inside.take(3 * self.reach).count()));
        ranked
    }
}
