//! Every rule for changes that devices made apart. A new rule goes here, and its cases into `tests.rs`.
//!
//! [`records`] decides what is kept, and the rest decide what users see of that. A rule may look only at the records:
//! not at the time, at which device it runs on, or at the order in which they came. Then devices with the same records
//! show the same tree, and a merge never has to write a change of its own.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use bytes::Bytes;

use super::clock::{Clock, Dot};
use super::codec::MOST_ELEMENTS;
use super::index::Tree;
use super::name::conflict_name;
use super::record::{Body, ItemId, Past, Place, Record};
use super::view::{Folder, Item, Role};

/// Our record with theirs merged in, or `None` if ours stands. Old versions that are new here are stamped `trash_secs`.
///
/// An element goes only when a device that has seen it drops it. So an edit outlives a deletion that did not know of
/// it, and since places and bodies are separate sets, a rename never conflicts with an edit.
pub fn records(ours: Option<&Record>, theirs: &Record, trash_secs: u64) -> Option<Record> {
    if ours.is_some_and(|ours| ours.clock.includes(&theirs.clock) || ours.is_folder != theirs.is_folder) {
        return None;
    }
    let unknown = Record::new(theirs.id, theirs.is_folder);
    let ours = ours.unwrap_or(&unknown);
    let revision = |body: &Body| (body.revision.count, body.revision.writer);
    let heard: Vec<Past> = theirs.past.iter().map(|past| Past { noticed: trash_secs, ..past.clone() }).collect();
    let clocks = Clocks { ours: &ours.clock, theirs: &theirs.clock };
    let merged = Record {
        clock: ours.clock.join(&theirs.clock),
        places: clocks.merge(&ours.places, &theirs.places, |(dot, _)| *dot, |_, _| false),
        bodies: clocks.merge(&ours.bodies, &theirs.bodies, |body| body.dot, |a, b| revision(a) > revision(b)),
        past: clocks.merge(&ours.past, &heard, |past| past.dot, |_, _| false),
        ..*ours
    };
    // It must stay readable from the notebook, with room for this device's own changes.
    let longest = merged.places.len().max(merged.bodies.len()).max(merged.past.len());
    (longest <= MOST_ELEMENTS as usize / 2).then_some(merged)
}

struct Clocks<'a> {
    ours: &'a Clock,
    theirs: &'a Clock,
}

impl Clocks<'_> {
    /// What both sides have, and what one has that the other has never seen. Of an element that both have, ours stays
    /// unless theirs `beats` it.
    fn merge<T: Clone>(&self, ours: &[T], theirs: &[T], dot: fn(&T) -> Dot, beats: impl Fn(&T, &T) -> bool) -> Vec<T> {
        let kept = ours.iter().filter_map(|own| match theirs.iter().find(|other| dot(other) == dot(own)) {
            Some(other) => Some(if beats(other, own) { other } else { own }),
            None => (!self.theirs.covers(dot(own))).then_some(own),
        });
        let new = theirs.iter().filter(|other| !self.ours.covers(dot(other)));
        let mut merged: Vec<T> = kept.chain(new).cloned().collect();
        merged.sort_by_key(dot);
        merged
    }
}

impl Body {
    /// Of bodies that were written apart, the highest keeps the name: the one with the most edits behind it.
    pub fn rank(&self) -> (u64, Dot) {
        (self.depth, self.dot)
    }
}

impl Record {
    /// The body that keeps the record's id.
    pub fn body(&self) -> Option<&Body> {
        self.bodies.iter().max_by_key(|body| body.rank())
    }

    /// Of renames that were made apart, the highest dot counts. A file that was never renamed is where it was written.
    pub fn place(&self) -> Option<&Place> {
        let renamed = self.places.iter().max_by_key(|(dot, _)| *dot).map(|(_, place)| place);
        renamed.or(self.body().map(|body| &body.home)).filter(|_| self.id != ItemId::ROOT)
    }
}

/// Everything that has a claim to one name, the one that gets it first.
///
/// Folders are shown as one, and go before files. Equal files are shown once, and the others under conflict names.
pub fn claimants(tree: &Tree, folder: &Folder, name: &Bytes) -> Vec<Item> {
    let (folders, files): (Vec<_>, Vec<_>) =
        folder.ids.iter().flat_map(|parent| tree.named(*parent, name)).partition(|record| record.is_folder);
    let mut bodies: Vec<_> =
        files.into_iter().flat_map(|record| record.bodies.iter().map(move |body| (record, body))).collect();
    bodies.sort_by_key(|(_, body)| Reverse(body.rank()));
    let first = folders.into_iter().min_by_key(|record| record.id);
    let mut items: Vec<_> = first.map(|record| Item::of(record, record.body(), name)).into_iter().collect();
    for (record, body) in bodies {
        let mut item = Item::of(record, Some(body), name);
        // Another device has given this body a file of its own, and word of that has come only in part.
        if item.id != record.id && tree.listed(item.id).is_some() {
            continue;
        }
        if items.iter().any(|shown| *shown.content() == body.content) {
            item.role = Role::Duplicate;
        } else if !items.is_empty() {
            item.role = Role::Conflict;
            item.name = conflict_name(name, record.id, body);
        }
        items.push(item);
    }
    items
}

/// If moves have put `start` in a ring of folders inside each other, the one of them that is shown in the root.
pub fn top_of_ring(tree: &Tree, start: ItemId) -> Option<ItemId> {
    let mut at = start;
    let mut passed = BTreeSet::new();
    while passed.insert(at) {
        at = tree.get(at).filter(|record| record.is_folder)?.place()?.parent;
    }
    passed.first().copied().filter(|_| at == start)
}

/// Of values that a setting was given apart, the greatest is the most careful.
pub fn setting(values: impl Iterator<Item = u64>) -> Option<u64> {
    values.max()
}
