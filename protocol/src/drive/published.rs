//! The records as they are on disk, in the order of their changes. Only these are shown to other devices: a change that
//! a crash could still undo must not replace anything elsewhere.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::clock::{Clock, Dot};
use super::codec::{put_record, read_records};
use super::record::{ItemId, Record};
use crate::fields::Fields;

/// A page is merged under one lock, which this keeps to a few milliseconds.
const PAGE_BYTES: usize = 256 << 10;

#[derive(Default)]
pub(super) struct Published {
    pub seen: Clock,
    records: BTreeMap<ItemId, Arc<Record>>,
    /// Each record stands under the latest dot of each of its writers.
    by_dot: BTreeMap<Dot, ItemId>,
}

impl Published {
    pub fn insert(&mut self, record: Arc<Record>) {
        for dot in self.records.insert(record.id, record.clone()).iter().flat_map(|old| old.clock.dots()) {
            self.by_dot.remove(&dot);
        }
        self.by_dot.extend(record.clock.dots().map(|dot| (dot, record.id)));
    }

    /// The records that have changed after these dots, and how far that brings whoever merges them.
    pub fn page(&self, after: &Clock) -> Vec<u8> {
        let (mut records, mut sent, mut reached) = (Vec::new(), BTreeSet::new(), Vec::new());
        'writers: for from in after.dots().filter(|from| from.count < self.seen.count(from.writer)) {
            let last = Dot { count: self.seen.count(from.writer), ..from };
            for (dot, id) in self.by_dot.range(Dot { count: from.count + 1, ..from }..=last) {
                // Its folders go with it, so that it is never without a place while their own turn is still to come.
                let mut next = Some(*id);
                while let Some(record) = next.filter(|id| sent.insert(*id)).and_then(|id| self.records.get(&id)) {
                    put_record(&mut records, record);
                    next = record.place().map(|place| place.parent);
                }
                if records.len() >= PAGE_BYTES {
                    reached.push(*dot);
                    break 'writers;
                }
            }
            reached.push(last);
        }
        let reached = Clock::from_iter(reached).encode();
        [&(reached.len() as u32).to_be_bytes()[..], &reached, &records].concat()
    }

    pub fn read_page(page: &[u8]) -> Option<(Clock, Vec<Record>)> {
        let mut fields = Fields(page);
        Some((Clock::decode(fields.sized()?)?, read_records(fields.0)?))
    }
}
