//! The tree, and how far each of its changes has got: into memory, and onto the disk, from where others may pull it.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use super::clock::{Clock, Dot};
use super::edit::{Change, Edit, Editor};
use super::index::{MOST_RECORDS, Tree};
use super::published::{Page, Published};
use super::record::{ItemId, Record};
use super::trash::{OldVersion, old_versions};
use super::{merge, trash_clock::TrashClock};
use crate::drive::error::Result;

/// A clock of this many writers fits a message beside the holdings. It is a century of daily restarts.
pub const MOST_WRITERS: usize = 48 << 10;
/// Up to this many writers, a clock that leaps makes a new one. Every sleep of a laptop looks like that.
const WRITERS_FOR_LEAPS: usize = 1024;

/// It reads as a [`Tree`]. Every `now` is the system's time in nanoseconds since 1970.
pub struct TrackedTree {
    tree: Tree,
    /// This device's latest change.
    last: Dot,
    author: [u8; 16],
    seen: Clock,
    /// Records that differ from the notebook's.
    unsaved: BTreeSet<ItemId>,
    published: Published,
    trash_clock: TrashClock,
}

impl Deref for TrackedTree {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.tree
    }
}

fn since_1970(now: i64) -> Duration {
    Duration::from_nanos(now.max(0) as u64)
}

impl TrackedTree {
    pub fn new(writer: u64, now: i64) -> TrackedTree {
        TrackedTree {
            tree: Tree::default(),
            last: Dot { writer, count: 0 },
            author: [0; 16],
            seen: Clock::default(),
            unsaved: BTreeSet::new(),
            published: Published::default(),
            trash_clock: TrashClock::new(since_1970(now)),
        }
    }

    /// The changes that are in the tree.
    pub fn seen(&self) -> &Clock {
        &self.seen
    }

    pub fn published(&self) -> &Published {
        &self.published
    }

    pub fn set_author(&mut self, name: &str) {
        self.author = std::array::from_fn(|place| name.as_bytes().get(place).copied().unwrap_or(0));
    }

    /// Goes on as a new writer if another device has `seen` more of the present one than this has made. The machine was
    /// then put back to a snapshot with its memory, and would use dots twice.
    pub fn check_writer(&mut self, seen: &Clock, new_writer: impl FnOnce() -> u64) {
        if seen.count(self.last.writer) > self.last.count {
            self.last = Dot { writer: new_writer(), count: 0 };
        }
    }

    /// Makes a local change. The caller must bring the inventory and the journal into step with the [`Edit`].
    #[must_use]
    pub fn edit<T>(
        &mut self,
        now: i64,
        new_writer: impl FnOnce() -> u64,
        change: impl FnOnce(&mut Editor) -> T,
    ) -> (T, Edit) {
        let trash_secs = self.advance_trash_clock(now);
        // A leap may be the only sign of such a snapshot.
        if self.trash_clock.take_leap() && self.seen.dots().len() < WRITERS_FOR_LEAPS {
            self.last = Dot { writer: new_writer(), count: 0 };
        }
        let mut edit = Edit { before: self.last, after: self.last, ..Edit::default() };
        let outcome = change(&mut Editor::new(&mut self.tree, &mut edit, self.author, now, trash_secs));
        self.last = edit.after;
        if !edit.changes.is_empty() {
            self.seen.add(self.last);
            self.unsaved.extend(edit.changes.iter().map(|change| change.new.id));
        }
        (outcome, edit)
    }

    /// Takes in records that complete the changes up to `seen`. The caller must bring the inventory into step.
    #[must_use]
    pub fn merge(&mut self, records: &[Record], seen: &Clock, now: i64) -> Vec<Change> {
        let trash_secs = self.advance_trash_clock(now);
        self.seen = self.seen.join(seen);
        let merge = |record: &Record| {
            let new = Arc::new(merge::records(self.tree.get(record.id).map(Arc::as_ref), record, trash_secs)?);
            self.unsaved.insert(new.id);
            Some(Change { old: self.tree.set(new.clone()), new })
        };
        records.iter().filter_map(merge).collect()
    }

    /// What is left to pull after a page that was asked for with `after`. `None` if the page must not be merged: it
    /// gets no further, finishes a writer of which nothing was lacking, or is too much.
    pub fn rest_after(&self, page: &Page, after: &Clock) -> Option<Clock> {
        let unfinished = after.dots().filter(|dot| page.ended.count(dot.writer) == 0);
        let rest: Clock =
            unfinished.map(|dot| Dot { count: dot.count.max(page.cursor.count(dot.writer)), ..dot }).collect();
        let is_idle = rest == *after || (page.records.is_empty() && page.ended.dots().len() == 0);
        let is_news = page.ended.dots().all(|dot| dot.writer != self.last.writer && !self.seen.covers(dot));
        let fits = self.len() <= MOST_RECORDS && self.seen.dots().len() + page.ended.dots().len() <= 2 * MOST_WRITERS;
        (!is_idle && is_news && fits).then_some(rest)
    }

    /// See [`Tree::reset_epoch`].
    pub fn reset_epoch(&mut self, id: ItemId, epoch: u64) {
        self.tree.reset_epoch(id, epoch);
    }

    /// Returns the present, as old versions are stamped with it.
    pub fn advance_trash_clock(&mut self, now: i64) -> u64 {
        self.trash_clock.read(since_1970(now), self.tree.retention())
    }

    pub fn old_versions(&mut self, path: &[u8], now: i64) -> Result<Vec<OldVersion>> {
        self.advance_trash_clock(now);
        old_versions(&self.tree, path, &self.trash_clock)
    }

    pub fn unsaved(&self) -> Vec<Arc<Record>> {
        self.unsaved.iter().filter_map(|id| self.tree.get(*id).cloned()).collect()
    }

    /// Once these records, and the clock that was read with them, are on disk. Any that has changed since stays
    /// unsaved.
    pub fn publish(&mut self, records: Vec<Arc<Record>>, seen: Clock) {
        for record in records {
            if self.tree.get(record.id).is_some_and(|current| Arc::ptr_eq(current, &record)) {
                self.unsaved.remove(&record.id);
            }
            self.published.insert(record);
        }
        self.published.set_seen(seen);
    }

    #[must_use]
    pub fn load_record(&mut self, record: Record) -> Change {
        let new = Arc::new(record);
        self.published.insert(new.clone());
        Change { old: self.tree.set(new.clone()), new }
    }

    pub fn load_seen(&mut self, seen: Clock) {
        self.published.set_seen(seen.clone());
        self.seen = seen;
    }

    pub fn load_trash_clock(&mut self, stored: &[u8]) -> Option<()> {
        TrashClock::decode(stored).map(|clock| self.trash_clock = clock)
    }

    pub fn encode_trash_clock(&self) -> Vec<u8> {
        self.trash_clock.encode()
    }
}
