//! A node's share of the address space, as prefixes.

use std::collections::VecDeque;

use skep_host::Prefix;
use skep_host::prefix::shared_bits;

use crate::overlay::{View, distance};

/// Two overlays that agree in many bits cut the space very finely. Past this, a part is left mixed.
const MOST_PARTS: usize = 256;

/// A mixed part is in both lists, so whoever acts on a chunk still asks [`View::is_share`].
#[derive(Default)]
pub(super) struct Share {
    pub inside: Vec<Prefix>,
    pub outside: Vec<Prefix>,
}

impl Share {
    pub fn of(view: &View) -> Share {
        if view.light {
            return Share { inside: Vec::new(), outside: vec![Prefix::ALL] };
        }
        let mut share = Share::default();
        let mut parts = VecDeque::from([Prefix::ALL]);
        while let Some(part) = parts.pop_front() {
            // Which of two nodes is nearer depends only on the bit at which their overlays part.
            let mut nearer = 0;
            let mut undecided = 0;
            for node in view.nodes.iter().filter(|node| node.overlay != view.own) {
                if shared_bits(&node.overlay.position(), &view.own.position()) >= part.bits() {
                    undecided += node.weight();
                } else if distance(&node.overlay, &part.first()) < distance(&view.own, &part.first()) {
                    nearer += node.weight();
                }
            }
            let has_room = parts.len() + share.inside.len() + share.outside.len() < MOST_PARTS;
            if nearer >= view.copies {
                share.outside.push(part);
            } else if nearer + undecided < view.copies {
                share.inside.push(part);
            } else if let Some(halves) = part.halves().filter(|_| has_room) {
                parts.extend(halves);
            } else {
                share.inside.push(part);
                share.outside.push(part);
            }
        }
        share.inside.sort_unstable();
        share.outside.sort_unstable();
        share
    }
}
