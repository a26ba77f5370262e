//! A snapshot of the table, and where it sends each address.

use std::sync::Arc;

use skep_coding::{Address, Overlay};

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

    pub fn is_suspect(&self) -> bool {
        self.line().is_some_and(|line| line.is_suspect())
    }
}

#[derive(PartialEq)]
pub(crate) struct View {
    pub own: Overlay,
    /// This node and the members that hold a share, in overlay order.
    pub residents: Vec<Resident>,
    /// Every node that shares this many bits with this one is among the residents.
    pub depth: usize,
    /// Members that joined and have not left, however long they have been away. This node is one.
    pub members: usize,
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
        self.copies.min(self.members)
    }

    /// Whether there are other members and none can be reached.
    pub fn is_cut_off(&self) -> bool {
        self.members > 1 && self.lines().next().is_none()
    }

    pub fn lines(&self) -> impl Iterator<Item = &Arc<Line>> {
        self.residents.iter().filter_map(Resident::line)
    }

    /// Whether this node knows the holders of `address`, and so deals with them itself.
    pub fn covers(&self, address: &Address) -> bool {
        shared_bits(&self.own.position(), address) >= self.depth
    }

    /// The best linked peer that is strictly nearer to `address`. Strictly, so that no request goes round in a circle.
    pub fn nearer(&self, address: &Address, skip: impl Fn(&Overlay) -> bool) -> Option<&Arc<Line>> {
        let own = distance(&self.own, address);
        let nearer = self.lines().filter(|line| distance(&line.overlay, address) < own && !skip(&line.overlay));
        nearer.min_by_key(|line| (line.is_suspect(), distance(&line.overlay, address)))
    }

    /// Whether a request for `address` is for someone else to deal with.
    pub fn relays(&self, address: &Address) -> bool {
        !self.covers(address) && self.nearer(address, |_| false).is_some()
    }

    /// The nodes that may have `address`, nearest first: its holders, and then those that stand in for them.
    pub fn around(&self, address: &Address) -> Vec<&Resident> {
        let mut ranked: Vec<&Resident> = self.residents.iter().collect();
        ranked.sort_unstable_by_key(|resident| distance(&resident.overlay, address));
        let mut present = ranked.iter().enumerate().filter(|(_, resident)| !resident.is_away());
        let end = present.nth(self.reach - 1).map_or(ranked.len(), |(last, _)| last + 1);
        ranked.truncate(end);
        ranked
    }
}
