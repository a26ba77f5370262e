//! How much may be destroyed. Faults that destroy nothing, such as a power cut or a failed sync, have no limit.

use std::cell::RefCell;
use std::collections::BTreeSet;

/// The drive's default tolerance.
const DEVICES_LOST: usize = 1;
/// What the ledger's status must say that it survives before its owner is harmed.
pub(super) const FOLLOWERS_LOST: usize = 2;

/// The nodes that have lost some of one kind of data.
pub(super) struct Losses {
    most: usize,
    since_healing: RefCell<BTreeSet<usize>>,
    /// Damage inside files, which no healing is sure to have found. It counts until the end.
    hidden: RefCell<BTreeSet<usize>>,
}

impl Losses {
    fn new(most: usize) -> Losses {
        Losses { most, since_healing: RefCell::default(), hidden: RefCell::default() }
    }

    pub fn count(&self) -> usize {
        self.since_healing.borrow().union(&self.hidden.borrow()).count()
    }

    pub fn has_room_for(&self, node: usize) -> bool {
        self.count() < self.most || self.is_recent(node) || self.hidden.borrow().contains(&node)
    }

    pub fn is_recent(&self, node: usize) -> bool {
        self.since_healing.borrow().contains(&node)
    }

    pub fn first_hidden(&self) -> Option<usize> {
        self.hidden.borrow().first().copied()
    }

    pub fn add(&self, node: usize) {
        self.since_healing.borrow_mut().insert(node);
    }

    pub fn add_hidden(&self, node: usize) {
        self.add(node);
        self.hidden.borrow_mut().insert(node);
    }
}

/// What may still be lost of each kind of data, within what Skep promises to survive.
pub(super) struct LossBudget {
    pub chunks: Losses,
    /// A node that was rolled back needs time to find its later uploads.
    pub notebooks: Losses,
    pub ledger: Losses,
    pub drive: Losses,
}

impl LossBudget {
    pub fn new(copies: usize) -> LossBudget {
        LossBudget {
            chunks: Losses::new(copies - 1),
            notebooks: Losses::new(copies - 1),
            ledger: Losses::new(FOLLOWERS_LOST),
            drive: Losses::new(DEVICES_LOST),
        }
    }

    pub fn healed(&self) {
        for losses in [&self.chunks, &self.notebooks, &self.ledger, &self.drive] {
            losses.since_healing.borrow_mut().clear();
        }
    }
}
