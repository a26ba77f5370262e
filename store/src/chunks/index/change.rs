//! A change to the index that nobody sees yet, with the slots and cells that it takes and frees.

use skep_host::world::Summary;

use super::{Blob, Delta, Entries, Tag, Totals, View};
use crate::chunks::directory::Directory;
use crate::chunks::place::{Area, Place};
use crate::disk::{Fault, Result};

/// The outcome of a [`Change`]. Dropping it undoes the change.
#[derive(Clone, Default)]
pub struct Staged {
    pub entries: Delta,
    /// What to add to which bucket.
    pub summaries: Vec<(usize, Summary)>,
    /// Records that died.
    pub garbage: Vec<Place>,
    pub totals: Totals,
    /// By `Area`: how many of the reusable units are taken.
    pub reused: [usize; 2],
}

pub struct Change<'a> {
    /// The index without this change. All that it lists is durable.
    pub view: &'a View,
    pub directory: &'a Directory,
    /// By `Area`: the free units that may be written, highest first.
    pub reusable: &'a [Vec<u32>; 2],
    pub staged: Staged,
}

impl Entries for Change<'_> {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.staged.entries.get(key) {
            Some(value) => value.as_deref().map(parse).transpose(),
            None => self.view.get(key, parse),
        }
    }
}

impl Change<'_> {
    pub fn insert(&mut self, key: Blob, value: impl Into<Blob>) {
        self.staged.entries.insert(key, Some(value.into()));
    }

    pub fn remove(&mut self, key: Blob) {
        self.staged.entries.insert(key, None);
    }

    /// Takes the lowest reusable unit, or else one past the end.
    pub fn allocate(&mut self, area: Area) -> Result<u32> {
        let reused = &mut self.staged.reused[area as usize];
        if let Some(&number) = self.reusable[area as usize].iter().rev().nth(*reused) {
            *reused += 1;
            self.occupy(area, number);
            return Ok(number);
        }
        let end = &mut self.staged.totals.extents[area as usize].end;
        *end += 1;
        Ok(u32::try_from(*end).map_err(|_| Fault::Full)? - 1)
    }

    /// Lists an erased unit as free.
    pub fn free(&mut self, area: Area, number: u32) {
        self.insert(free_key(area, number), []);
        self.staged.totals.extents[area as usize].free += 1;
    }

    /// Takes a unit off the free list.
    pub fn occupy(&mut self, area: Area, number: u32) {
        self.remove(free_key(area, number));
        self.staged.totals.extents[area as usize].free -= 1;
    }

    /// Moves the files' ends back over at most `limit` free units, and returns over how many.
    pub fn trim(&mut self, limit: usize) -> Result<usize> {
        let mut trimmed = 0;
        for area in Area::BOTH {
            while trimmed < limit
                && let Some(last) = self.staged.totals.extents[area as usize].end.checked_sub(1)
                && self.contains(&free_key(area, last as u32))?
            {
                self.occupy(area, last as u32);
                self.staged.totals.extents[area as usize].end = last;
                trimmed += 1;
            }
        }
        Ok(trimmed)
    }

    /// A torn record cannot be told from a damaged one. Both are erased, so that they count only once.
    pub fn drop_damaged(&mut self, place: Place) {
        self.directory.count_damaged(1);
        self.staged.garbage.push(place);
    }
}

fn free_key(area: Area, number: u32) -> Blob {
    Tag::Free.key(&[area as u8], &number.to_be_bytes())
}
