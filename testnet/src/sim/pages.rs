//! The contents of one sparse file. Copies share their pages.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub(super) const PAGE: u64 = 4096;

#[derive(Clone, Default)]
pub(super) struct Pages {
    pub length: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE as usize]>>,
}

/// The numbers of the pages that a range touches.
fn numbers(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / PAGE..range.end.div_ceil(PAGE) }
}

/// What a page shares with a range, counted from `origin`.
fn overlap(number: u64, range: &Range<u64>, origin: u64) -> Range<usize> {
    (range.start.max(number * PAGE) - origin) as usize..(range.end.min((number + 1) * PAGE) - origin) as usize
}

impl Pages {
    pub fn disk_bytes(&self) -> u64 {
        self.pages.len() as u64 * PAGE
    }

    /// The space that a write to `range` would add.
    pub fn growth(&self, range: Range<u64>) -> u64 {
        numbers(&range).filter(|number| !self.pages.contains_key(number)).count() as u64 * PAGE
    }

    pub fn read(&self, offset: u64, length: usize) -> Vec<u8> {
        let range = offset..offset + self.length.saturating_sub(offset).min(length as u64);
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for (number, page) in self.pages.range(numbers(&range)) {
            bytes[overlap(*number, &range, offset)].copy_from_slice(&page[overlap(*number, &range, number * PAGE)]);
        }
        bytes
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) {
        let range = offset..offset + bytes.len() as u64;
        for number in numbers(&range) {
            let in_page = overlap(number, &range, number * PAGE);
            let page = self.pages.entry(number).or_insert_with(|| Arc::new([0; PAGE as usize]));
            Arc::make_mut(page)[in_page].copy_from_slice(&bytes[overlap(number, &range, offset)]);
            self.length = self.length.max(range.end);
        }
    }

    pub fn erase(&mut self, range: Range<u64>) {
        let range = range.start..if range.end < self.length { range.end } else { self.length.next_multiple_of(PAGE) };
        let freed = self.pages.extract_if(numbers(&range), |number, page| {
            let in_page = overlap(*number, &range, number * PAGE);
            let whole = in_page.len() == page.len();
            if !whole {
                Arc::make_mut(page)[in_page].fill(0);
            }
            whole
        });
        freed.for_each(drop);
    }

    pub fn truncate(&mut self, length: u64) {
        self.erase(length..u64::MAX);
        self.length = self.length.min(length);
    }

    /// Where each page that takes space begins.
    pub fn offsets(&self) -> impl Iterator<Item = u64> {
        self.pages.keys().map(|number| number * PAGE)
    }

    /// Says whether there is such a byte.
    pub fn flip(&mut self, offset: u64) -> bool {
        self.read(offset, 1).first().map(|byte| self.write(offset, &[byte ^ 1])).is_some()
    }
}
