//! Which neighbours this node has caught up with. It does no I/O.

use std::collections::BTreeMap;

use skep_coding::Overlay;
use tokio::time::Instant;

use crate::overlay::View;

#[derive(Default)]
pub(crate) struct Rounds {
    /// Those that decided the share for which it did.
    neighbours: Vec<Neighbour>,
    /// When the last complete round with each began.
    began: BTreeMap<Overlay, Instant>,
    /// When this node last lost or refused a chunk.
    missed: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
struct Neighbour {
    overlay: Overlay,
    weight: usize,
    /// What a full neighbour loses it cannot fetch again, so that passes to its stand-in.
    losses_while_full: u64,
}

fn neighbours(view: &View) -> impl Iterator<Item = Neighbour> {
    view.neighbours().map(|node| Neighbour {
        overlay: node.overlay,
        weight: node.weight(),
        losses_while_full: if node.full { node.damaged_chunks } else { 0 },
    })
}

impl Rounds {
    /// Any new link counts against every neighbour: while it was down, pushes meant for this node went to a stand-in.
    pub fn is_current_with(&self, view: &View, neighbour: &Overlay) -> bool {
        let linked = view.neighbours().filter_map(|node| node.channel()).map(|channel| channel.opened).max();
        self.began.get(neighbour).copied() > linked.max(self.missed)
    }

    pub fn is_complete(&self, view: &View) -> bool {
        neighbours(view).eq(self.neighbours.iter().copied())
            && view.neighbours().all(|node| self.is_current_with(view, &node.overlay))
    }

    /// Forgets all rounds if the share has moved. Returns whether what has been compared `since` then is out of date.
    pub fn follow(&mut self, view: &View, since: Instant) -> bool {
        let has_moved = !neighbours(view).eq(self.neighbours.iter().copied());
        if has_moved {
            self.neighbours = neighbours(view).collect();
            self.began.clear();
        }
        has_moved || !self.is_complete(view) || self.missed >= Some(since)
    }

    pub fn note_round(&mut self, neighbour: Overlay, began: Instant) {
        self.began.insert(neighbour, began);
    }

    pub fn note_miss(&mut self) {
        self.missed = Some(Instant::now());
    }
}
