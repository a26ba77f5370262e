//! All that is known of one file or folder, in a form that merges the same way on every device.
//!
//! Its place, its bodies and its past are three sets under one clock. An element goes only when a device that has seen
//! it drops it, so an edit outlives a deletion that did not know of it, and a rename never conflicts with an edit.

use bytes::Bytes;

use super::clock::{Clock, Dot};
use super::content::{Content, Hash};

/// Names a file or folder for as long as it exists, whatever it is renamed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ItemId(pub(super) u128);

impl ItemId {
    /// The drive's top folder.
    pub const ROOT: ItemId = ItemId(0);
    pub(super) const LAST: ItemId = ItemId(u128::MAX);

    /// An id on which all devices agree.
    pub(super) fn derive(parts: &[&[u8]]) -> ItemId {
        ItemId(u128::from_be_bytes(Hash::of(&parts.concat()).0.as_chunks().0[0]))
    }

    /// What one of a file's concurrent bodies is called when it stands alone.
    pub(super) fn copy(self, body: &Body) -> ItemId {
        ItemId::derive(&[&self.0.to_be_bytes(), &body.dot.to_bytes()])
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub parent: ItemId,
    pub name: Bytes,
}

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Body {
    pub dot: Dot,
    /// The edits that led to it. Of concurrent bodies, the one with the most keeps the name.
    pub depth: u64,
    /// Changes of `mode` and `modified` alone, the last by that writer. They keep the dot, and so conflict with nothing.
    pub revision: Dot,
    pub mode: u16,
    /// Nanoseconds since 1970. Shown, and never compared.
    pub modified: i64,
    /// The start of its device's name, padded with zeros.
    pub author: [u8; 16],
    /// Where the file was when this was written.
    pub home: Place,
    pub content: Content,
}

impl Body {
    pub fn rank(&self) -> (u64, Dot) {
        (self.depth, self.dot)
    }

    pub fn author(&self) -> String {
        self.author
            .iter()
            .take_while(|byte| **byte != 0)
            .map(|byte| if byte.is_ascii_alphanumeric() { char::from(*byte) } else { '-' })
            .collect()
    }
}

/// A body that was deleted or overwritten. Its `home` is where it was then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Past {
    pub dot: Dot,
    pub body: Body,
    /// When this device heard of it, by its trash's clock. Each device counts by its own.
    pub noticed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Record {
    pub id: ItemId,
    pub is_folder: bool,
    pub clock: Clock,
    /// A file has these only if it was renamed. Deleting it drops them, so that an edit which outlives an editor's
    /// backup-and-replace stays under the name that it was made to.
    pub places: Vec<(Dot, Place)>,
    /// None if it is deleted, and several if it was edited apart.
    pub bodies: Vec<Body>,
    pub past: Vec<Past>,
}

impl Record {
    pub fn new(id: ItemId, is_folder: bool) -> Record {
        Record { id, is_folder, clock: Clock::default(), places: Vec::new(), bodies: Vec::new(), past: Vec::new() }
    }

    pub fn body(&self) -> Option<&Body> {
        self.bodies.iter().max_by_key(|body| body.rank())
    }

    pub fn place(&self) -> Option<&Place> {
        let renamed = self.places.iter().max_by_key(|(dot, _)| *dot).map(|(_, place)| place);
        renamed.or(self.body().map(|body| &body.home)).filter(|_| self.id != ItemId::ROOT)
    }

    pub fn merge(&self, other: &Record, now: u64) -> Record {
        let revised = |ours: &Body, theirs: &Body| {
            (theirs.revision.count, theirs.revision.writer) > (ours.revision.count, ours.revision.writer)
        };
        let heard: Vec<Past> = other.past.iter().map(|past| Past { noticed: now, ..past.clone() }).collect();
        let clocks = [&self.clock, &other.clock];
        Record {
            id: self.id,
            is_folder: self.is_folder,
            clock: self.clock.join(&other.clock),
            places: merge(&self.places, &other.places, clocks, |(dot, _)| *dot, |_, _| false),
            bodies: merge(&self.bodies, &other.bodies, clocks, |body| body.dot, revised),
            past: merge(&self.past, &heard, clocks, |past| past.dot, |_, _| false),
        }
    }
}

/// What both sides have, and what one has that the other has never seen.
fn merge<T: Clone>(
    ours: &[T],
    theirs: &[T],
    clocks: [&Clock; 2],
    dot: fn(&T) -> Dot,
    is_newer: fn(&T, &T) -> bool,
) -> Vec<T> {
    let kept = ours.iter().filter_map(|own| match theirs.iter().find(|other| dot(other) == dot(own)) {
        Some(other) => Some(if is_newer(own, other) { other } else { own }),
        None => (!clocks[1].covers(dot(own))).then_some(own),
    });
    let mut merged: Vec<T> = kept.chain(theirs.iter().filter(|other| !clocks[0].covers(dot(other)))).cloned().collect();
    merged.sort_by_key(dot);
    merged
}
