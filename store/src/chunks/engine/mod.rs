//! The order in which changes reach the slot files and the index.
//!
//! Four rules make a crash safe:
//! 1. A record is written only to a reusable unit or past the end, as the last checkpoint has them. Recovery reads just
//!    those.
//! 2. A record is erased only once the disk says why: a record that replaces it, a release, or a checkpoint without it.
//! 3. A checkpoint lists a unit as free only once its erasure is durable.
//! 4. Nothing is changed until what recovery found has been written again and synced. It may have come from the page
//!    cache, where a failed sync leaves pages that never reach the disk.
//!
//! `recovery` makes an engine from the files. Holdings go by a `purge` if their lease is released, and else by
//! `removal`.

mod purge;
mod recovery;
mod removal;

use std::collections::HashSet;
use std::sync::Arc;

use skep_host::LeaseId;
use skep_host::world::Batch;

use super::directory::Directory;
use super::index::{Change, Index, Staged, Tag, Totals, field};
use super::place::{Area, CELL_BYTES, HEAD_BYTES, Place};
use super::records::{Commit, holding, lease};
use crate::disk::{Fault, Need, Result};
use purge::Purge;

/// So many pending entries, at three to a chunk, call for a checkpoint. That bounds memory and the work of recovery. A
/// checkpoint of a large index rewrites a page for each chunk, so fewer would cost speed.
const PENDING_ENTRIES: usize = if cfg!(test) { 600 } else { 96 << 10 };
/// How many units one step of a long job handles.
const STEP: usize = if cfg!(test) { 40 } else { 4096 };
/// The most free units of a file that are reused between checkpoints. Every start reads them.
const REUSABLE_UNITS: usize = if cfg!(test) { 100 } else { 16 << 10 };
/// Cells written ahead as zeros: a release then needs no new block, and a lease's sync no change of length.
const SPARE_CELLS: u32 = 128;
/// An index with more entries than this is not compacted, because readers wait for that.
const COMPACTED_BYTES: u64 = 32 << 20;
/// Nor is one whose file is within this of twice its entries.
const COMPACTION_SLACK_BYTES: u64 = 512 << 10;
/// How much of the cells' file each idle spell reads. Nothing else would find its bad sectors before a rebuild does.
const CHECKED_CELL_BYTES: u64 = 1 << 20;
/// The parts of the two keys under [`Tag::Garbage`].
const GARBAGE_KEY: &[u8] = &[];
const DEFERRED_KEY: &[u8] = &[1];

pub struct Engine {
    pub index: Index,
    pub totals: Totals,
    /// Set when only another recovery can tell what the files hold.
    pub needs_recovery: bool,
    directory: Arc<Directory>,
    /// By `Area`: the free units that rule 1 allows to be written, highest first.
    reusable: [Vec<u32>; 2],
    /// Dead records that rule 2 allows to be erased.
    garbage: Vec<Place>,
    /// Dead slots and cells that a purge erases later, in order.
    deferred: Vec<Place>,
    purge: Purge,
    /// By `Area`: the units that a replay found in use, until rule 4 is met.
    replayed: Option<[Vec<u32>; 2]>,
    /// How far the cells' file has been checked.
    checked_bytes: u64,
}

impl Engine {
    /// Works out a change, and leaves it to the caller whether it takes effect.
    fn stage<T>(&self, edit: impl FnOnce(&mut Change) -> Result<T>) -> Result<(Staged, T)> {
        let view = self.index.view.read();
        let staged = Staged { totals: self.totals, ..Staged::default() };
        let mut change = Change { view: &view, directory: &self.directory, reusable: &self.reusable, staged };
        let outcome = edit(&mut change)?;
        Ok((change.staged, outcome))
    }

    /// Applies a change that recovery would make again.
    fn apply<T>(&mut self, edit: impl FnOnce(&mut Change) -> Result<T>) -> Result<T> {
        let (staged, outcome) = self.stage(edit)?;
        self.publish(staged);
        Ok(outcome)
    }

    fn publish(&mut self, staged: Staged) {
        for (reusable, reused) in self.reusable.iter_mut().zip(staged.reused) {
            reusable.truncate(reusable.len() - reused);
        }
        self.index.publish(staged.entries, &staged.summaries);
        self.garbage.extend(staged.garbage);
        self.totals = staged.totals;
    }

    /// Meets rule 4, and makes good what has failed since. Every change to the disk begins here.
    fn prepare(&mut self) -> Result<()> {
        self.directory.cells.repair()?;
        self.directory.slots.repair()?;
        let Some(replayed) = &self.replayed else { return Ok(()) };
        if self.needs_recovery {
            return Err(Fault::Io("a sync has failed during recovery".into()));
        }
        self.directory.make_durable()?;
        for area in Area::BOTH {
            self.directory.file(area).rewrite(&replayed[area as usize])?;
        }
        // What a failed sync covered may be gone, though the index lists it.
        self.directory.sync().inspect_err(|_| self.needs_recovery = true)?;
        match self.index.file.flush().map_err(Fault::from) {
            // With no index on the disk, the next start reads everything.
            Err(Fault::Full) if self.index.file.is_unwritten() => {}
            outcome => drop(outcome?),
        }
        self.replayed = None;
        Ok(())
    }

    /// Writes all of `batches` durably, or none. One with a release must come alone.
    pub fn write<'a>(&mut self, batches: &[&'a Batch]) -> Result<Vec<Vec<LeaseId>>> {
        let adding = batches.iter().any(|batch| !batch.holdings.is_empty());
        let releases: Vec<_> = batches.iter().flat_map(|batch| lease::releases_in(batch)).collect();
        if adding {
            self.erase()?;
            let starved = |area| self.reusable[area as usize].is_empty() && self.free_but_not_reusable(area) >= STEP;
            if Area::BOTH.into_iter().any(starved) || self.index.pending_entries() >= PENDING_ENTRIES {
                self.checkpoint()?;
            }
        }
        let released = loop {
            let mut brought = (self.purge_is_due() || !releases.is_empty()).then(HashSet::new);
            let outcome = self.commit(|commit, change| {
                let add = |batch: &&'a Batch| {
                    batch.leases.iter().try_for_each(|lease| lease::add(commit, change, *lease))?;
                    holding::add_all(commit, change, batch, brought.as_mut())
                };
                batches.iter().map(add).collect()
            });
            match outcome {
                Err(Fault::Full) if !adding && !releases.is_empty() && self.spend_reserve() => {}
                Err(Fault::Full) if !self.needs_recovery && self.make_room()? => {}
                outcome => break outcome?,
            }
        };
        let purged = self.purge_small(&releases).and_then(|()| self.erase());
        match purged.and_then(|()| if adding { Ok(()) } else { self.checkpoint_at(PENDING_ENTRIES) }) {
            // The batches are durable, and the rest is taken up again later.
            Ok(()) | Err(Fault::Full) => Ok(released),
            Err(fault) => Err(fault),
        }
    }

    /// Writes the records that `plan` adds, of any kind, and shows its change to readers once they are durable.
    fn commit<'a, T>(&mut self, plan: impl FnOnce(&mut Commit<'a>, &mut Change) -> Result<T>) -> Result<T> {
        self.prepare()?;
        let mut commit = Commit::default();
        let (mut staged, outcome) = self.stage(|change| plan(&mut commit, change))?;
        staged.totals.sequence = staged.totals.sequence.saturating_add(1);
        if commit.needs_capacity()
            && (!self.directory.capacity.claim_for_chunks(staged.totals.claimed_bytes())
                || self.directory.slots.available_bytes() < commit.bytes() + self.checkpoint_room())
        {
            return Err(Fault::Full);
        }
        let cells_end = staged.totals.extents[Area::Cells as usize].end;
        if cells_end > self.totals.extents[Area::Cells as usize].end {
            self.keep_spare_cells(cells_end as u32)?;
        }
        commit.write(&self.directory, staged.totals.sequence).inspect_err(|_| commit.undo(&self.directory))?;
        self.publish(staged);
        Ok(outcome)
    }

    fn spend_reserve(&self) -> bool {
        self.directory.reserve.get().is_some_and(|reserve| reserve.spend(Need::Removal))
    }

    /// Makes some freed units reusable, purging for them if it must. Says whether there were any.
    fn make_room(&mut self) -> Result<bool> {
        let before = self.totals.used_bytes();
        while self.purge_is_due() && self.totals.used_bytes() == before {
            self.purge_step()?;
            self.erase_deferred()?;
        }
        let gains = |area| self.free_but_not_reusable(area) > 0 && self.reusable[area as usize].len() < REUSABLE_UNITS;
        if Area::BOTH.into_iter().any(gains) {
            self.checkpoint()?;
            return Ok(true);
        }
        Ok(self.totals.used_bytes() < before)
    }

    /// How many free units wait for a checkpoint.
    fn free_but_not_reusable(&self, area: Area) -> usize {
        (self.totals.extents[area as usize].free as usize).saturating_sub(self.reusable[area as usize].len())
    }

    /// What chunks must leave free on the disk, so that the next checkpoint can be written.
    pub fn checkpoint_room(&self) -> u64 {
        const MARGIN_BYTES: u64 = 1 << 20;
        const NEW_BYTES_PER_ENTRY: u64 = 256;
        // A checkpoint copies each page that it changes, and at most all that there are.
        const COPIED_BYTES_PER_ENTRY: u64 = 2048;
        let entries = self.index.pending_entries() as u64;
        MARGIN_BYTES + entries * NEW_BYTES_PER_ENTRY + self.totals.index_bytes().min(entries * COPIED_BYTES_PER_ENTRY)
    }

    /// Tops up the zeros after the cell `end`, once half of them are used.
    fn keep_spare_cells(&self, end: u32) -> Result<()> {
        let units = self.directory.cells.units()?;
        if units < end.saturating_add(SPARE_CELLS / 2) {
            // A full disk is what the spares are for.
            let first = units.max(end);
            let count = (end.saturating_add(SPARE_CELLS) - first) as usize;
            let _ = self.directory.cells.write(first, 0, &vec![0; count * CELL_BYTES]);
        }
        Ok(())
    }

    /// Erases the garbage, without a sync.
    fn erase(&mut self) -> Result<()> {
        if self.garbage.is_empty() {
            return Ok(());
        }
        self.prepare()?;
        // Slots sort first, so a head that goes with its slot is seen to.
        self.garbage.sort_unstable();
        self.garbage.dedup();
        let mut slots = Vec::new();
        let mut heads = Vec::new();
        let mut cells = Vec::new();
        for place in &self.garbage {
            match *place {
                Place::Slot(slot) => slots.push(slot),
                Place::Head(slot) if slots.binary_search(&slot).is_ok() => {}
                Place::Head(slot) => heads.push(slot),
                Place::Cell(cell) => cells.push(cell),
            }
        }
        self.directory.slots.zero_part(&heads, 0..HEAD_BYTES)?;
        self.directory.slots.punch(&slots)?;
        self.directory.cells.zero(&cells)?;
        self.garbage = Vec::new();
        self.apply(|change| {
            slots.into_iter().for_each(|slot| change.free(Area::Slots, slot));
            cells.into_iter().for_each(|cell| change.free(Area::Cells, cell));
            Ok(())
        })
    }

    /// Checkpoints if so many entries are pending.
    fn checkpoint_at(&mut self, entries: usize) -> Result<()> {
        if self.index.pending_entries() >= entries { self.checkpoint() } else { Ok(()) }
    }

    fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_with(Staged { totals: self.totals, ..Staged::default() })
    }

    /// Makes the pending entries and `staged` durable in the index, or neither.
    fn checkpoint_with(&mut self, mut staged: Staged) -> Result<()> {
        self.prepare()?;
        self.directory.sync()?;
        staged.totals.generation = staged.totals.generation.saturating_add(1);
        staged.garbage.extend(&self.garbage);
        for (part, places) in [(GARBAGE_KEY, &staged.garbage), (DEFERRED_KEY, &self.deferred)] {
            let places = places.iter().flat_map(|place| place.to_bytes()).collect();
            staged.entries.insert(Tag::Garbage.key(part, &[]), Some(places));
        }
        staged.entries.insert(Tag::Totals.key(&[], &[]), Some(staged.totals.to_bytes().into()));
        self.index.checkpoint(staged.entries, &staged.summaries)?;
        self.totals = staged.totals;
        self.garbage = staged.garbage;
        self.directory.note_generation(self.totals.generation);
        self.load_reusable()
    }

    /// Only right after a checkpoint, or before anything is applied on top of one.
    fn load_reusable(&mut self) -> Result<()> {
        self.reusable = Default::default();
        for area in Area::BOTH {
            let number = |key: &[u8], _: &[u8]| Ok(Some(u32::from_be_bytes(field(key, 2)?)));
            let free = self.index.view.read().list(Tag::Free.keys(&[area as u8]), REUSABLE_UNITS, number)?;
            self.reusable[area as usize] = free.into_iter().rev().collect();
        }
        Ok(())
    }

    /// The work of an idle spell, and of a stop: checkpoints, and shrinks the files.
    pub fn tidy(&mut self) -> Result<()> {
        self.prepare()?;
        self.check_cells();
        self.erase()?;
        loop {
            let (staged, trimmed) = self.stage(|change| change.trim(PENDING_ENTRIES))?;
            if trimmed == 0 && self.index.pending_entries() == 0 {
                break;
            }
            self.checkpoint_with(staged)?;
        }
        let [slots, cells] = self.totals.extents.map(|extent| extent.end as u32);
        self.directory.slots.truncate(slots)?;
        self.directory.cells.truncate(cells.saturating_add(SPARE_CELLS))?;
        let needed = self.totals.index_bytes();
        if needed <= COMPACTED_BYTES && self.index.file_bytes() > 2 * needed + COMPACTION_SLACK_BYTES {
            self.index.file.flush()?;
            self.index.compact()?;
        }
        Ok(())
    }

    /// Heals a step of the cells' file, and brings its copy up to date.
    fn check_cells(&mut self) {
        let sectors = &self.directory.cells.sectors;
        let end = self.checked_bytes + CHECKED_CELL_BYTES;
        if let Err(error) = sectors.check(self.checked_bytes..end) {
            tracing::warn!(%error, "cannot check the sectors of the store's leases");
        }
        self.checked_bytes = if sectors.file.length().is_ok_and(|length| end < length) { end } else { 0 };
    }
}
