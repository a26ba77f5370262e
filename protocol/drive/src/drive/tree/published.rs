//! The records as they are on disk, in the order of their changes. Only these are shown to other devices: a change that
//! a crash could still undo must not replace anything elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use skep_host::fields::Fields;

use super::clock::{Clock, Dot};
use super::codec::{put_bytes, put_record, read_records};
use super::record::{ItemId, Record};

/// A page is merged under one lock, which this keeps to a few milliseconds.
const PAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Published {
    seen: Clock,
    records: BTreeMap<ItemId, Arc<Record>>,
    /// Each record stands under the latest dot of each of its writers.
    by_dot: BTreeMap<Dot, ItemId>,
}

impl Published {
    pub fn seen(&self) -> &Clock {
        &self.seen
    }

    /// Once every record up to `seen` has been inserted.
    pub fn set_seen(&mut self, seen: Clock) {
        self.seen = seen;
    }

    pub fn insert(&mut self, record: Arc<Record>) {
        for dot in self.records.insert(record.id, record.clone()).iter().flat_map(|old| old.clock.dots()) {
            self.by_dot.remove(&dot);
        }
        self.by_dot.extend(record.clock.dots().map(|dot| (dot, record.id)));
    }

    pub fn get(&self, id: ItemId) -> Option<&Arc<Record>> {
        self.records.get(&id)
    }

    /// An encoded [`Page`] of the records that have changed after these dots.
    pub fn page(&self, after: &Clock) -> Vec<u8> {
        let mut records = Vec::new();
        let mut sent = BTreeSet::new();
        let mut ended = Clock::default();
        let mut cursor = Clock::default();
        'writers: for from in after.dots().filter(|from| self.seen.count(from.writer) > 0) {
            // Past `seen` too: a record that was changed before it may stand under a later dot.
            for (dot, id) in
                self.by_dot.range((Bound::Excluded(from), Bound::Included(Dot { count: u64::MAX, ..from })))
            {
                // Its folders go with it, so that it is never without a place while their own turn is still to come.
                let mut next = Some(*id);
                while let Some(record) = next.filter(|id| sent.insert(*id)).and_then(|id| self.records.get(&id)) {
                    put_record(&mut records, record);
                    next = record.place().map(|place| place.parent);
                }
                if records.len() >= PAGE_BYTES {
                    cursor.add(*dot);
                    break 'writers;
                }
            }
            ended.add(Dot { count: self.seen.count(from.writer), ..from });
        }
        let mut page = Vec::new();
        [ended, cursor].iter().for_each(|clock| put_bytes(&mut page, &clock.encode()));
        [page, records].concat()
    }
}

pub struct Page {
    /// The writers of which there is no more. Whoever has merged all their pages has seen them this far.
    pub ended: Clock,
    /// Where to go on with another.
    pub cursor: Clock,
    pub records: Vec<Record>,
}

impl Page {
    pub fn read(page: &[u8]) -> Option<Page> {
        let mut fields = Fields(page);
        Some(Page {
            ended: Clock::decode(fields.sized()?)?,
            cursor: Clock::decode(fields.sized()?)?,
            records: read_records(fields.0)?,
        })
    }
}
