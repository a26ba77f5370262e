//! The order in which changes reach the slot files and the index.
//!
//! Four rules make a crash safe:
//! 1. A record is written only to a window or past the end, as the last checkpoint has them. Recovery reads just those.
//! 2. A record is erased only once the disk says why: a record that replaces it, a release, or a checkpoint without it.
//! 3. A checkpoint lists a unit as free only once its erasure is durable.
//! 4. Nothing is changed until what recovery found has been written again and synced. It may have come from the page
//!    cache, where a failed sync leaves pages that never reach the disk.

use std::sync::Arc;

use skep_protocol::world::Batch;
use skep_protocol::{LeaseId, Stage};

use super::change::{Change, Staged};
use super::directory::Directory;
use super::entry::{Entries, Tag, field, free_key};
use super::fault::{Fault, Result};
use super::index::Index;
use super::ledger::Ledger;
use super::plan::{Plan, has_release};
use super::record::{Area, CELL_BYTES, HEAD_BYTES, Place};
use super::reserve::Need;
use super::space::Space;
use super::sweep::Round;

/// Bounds the overlay, at three entries to a chunk, and with it the work of recovery. A checkpoint of a large index
/// rewrites a page for each chunk, so fewer would cost speed.
pub(super) const OVERLAY_ENTRIES: usize = if cfg!(test) { 600 } else { 96 << 10 };
/// How many units one step of a long job handles.
pub(super) const STEP: usize = if cfg!(test) { 40 } else { 4096 };
/// The most free units of a file that are reused between checkpoints. Every start reads them.
const WINDOW_UNITS: usize = if cfg!(test) { 100 } else { 16 << 10 };
/// Cells written ahead as zeros: a release then needs no new block, and a lease's sync no change of length.
pub(super) const SPARE_CELLS: u32 = 128;
/// An index with more entries than this is not compacted, because readers wait for that.
const COMPACTED_BYTES: u64 = 32 << 20;
/// How much of the cells' file each rest reads. Nothing else would find its bad sectors before a rebuild needs them.
const CHECKED_CELL_BYTES: u64 = 1 << 20;

pub(super) struct Engine {
    pub directory: Arc<Directory>,
    pub index: Index,
    pub ledger: Ledger,
    pub space: Arc<Space>,
    /// By `Area`: the free units that may be written, highest first.
    pub windows: [Vec<u32>; 2],
    /// Dead records that rule 2 allows to be erased.
    pub garbage: Vec<Place>,
    /// Dead slots and cells that a sweep erases later, in order.
    pub swept: Vec<Place>,
    pub round: Option<Round>,
    /// Whether a released lease may still have holdings.
    pub sweep_due: bool,
    /// Set when only another recovery can tell what the files hold.
    pub confused: bool,
    /// By `Area`: the units that a replay found in use, until rule 4 is met.
    pub inherited: Option<[Vec<u32>; 2]>,
    /// How far the rests have read the cells' file.
    pub checked_bytes: u64,
}

impl Engine {
    pub fn stage<T>(&self, edit: impl FnOnce(&mut Change) -> Result<T>) -> Result<(Staged, T)> {
        let view = self.index.view.read();
        let mut change = Change { view: &view, staged: Staged { ledger: self.ledger, ..Staged::default() } };
        let outcome = edit(&mut change)?;
        Ok((change.staged, outcome))
    }

    /// Applies a change that recovery would make again.
    pub fn apply<T>(&mut self, edit: impl FnOnce(&mut Change) -> Result<T>) -> Result<T> {
        let (staged, outcome) = self.stage(edit)?;
        self.publish(staged);
        Ok(outcome)
    }

    pub fn publish(&mut self, staged: Staged) {
        self.index.publish(staged.entries, &staged.digests);
        self.garbage.extend(staged.garbage);
        self.ledger = staged.ledger;
    }

    pub fn overlay_entries(&self) -> usize {
        self.index.view.read().overlay.len()
    }

    /// Meets rule 4, and makes good what has failed since. Every change to the disk begins here.
    pub fn prepare(&mut self) -> Result<()> {
        for area in [Area::Cells, Area::Slots] {
            self.directory.file(area).settle()?;
        }
        let Some(inherited) = &self.inherited else { return Ok(()) };
        if self.confused {
            return Err(Fault::Io("a sync has failed during recovery".into()));
        }
        self.directory.establish()?;
        for area in Area::BOTH {
            self.directory.file(area).rewrite(&inherited[area as usize])?;
        }
        // What a failed sync covered may be gone, though the index lists it.
        self.directory.sync().inspect_err(|_| self.confused = true)?;
        match self.index.file.flush().map_err(Fault::from) {
            // With no index on the disk, the next start reads everything.
            Err(Fault::Full) if self.index.file.is_unwritten() => {}
            outcome => drop(outcome?),
        }
        self.inherited = None;
        Ok(())
    }

    /// Writes all of `batches` durably, or none. One with a release must come alone.
    pub fn write(&mut self, batches: &[&Batch]) -> Result<Vec<Vec<LeaseId>>> {
        let adding = batches.iter().any(|batch| !batch.holdings.is_empty());
        if adding {
            self.erase()?;
            let starved =
                Area::BOTH.iter().any(|area| self.windows[*area as usize].is_empty() && self.waiting(*area) >= STEP);
            if starved || self.overlay_entries() >= OVERLAY_ENTRIES {
                self.checkpoint()?;
            }
        }
        let released = loop {
            match self.append(batches) {
                Err(Fault::Full) if !adding && batches.iter().any(|batch| has_release(batch)) && self.spend() => {}
                Err(Fault::Full) if !self.confused && self.make_room()? => {}
                outcome => break outcome?,
            }
        };
        let leases = batches.iter().flat_map(|batch| &batch.leases);
        let ids: Vec<_> = leases.filter(|lease| lease.stage() == Stage::Released).map(|lease| lease.id()).collect();
        self.sweep_due |= !ids.is_empty();
        let swept = self.sweep_small(&ids).and_then(|()| self.erase());
        match swept.and_then(|()| if adding { Ok(()) } else { self.bound_overlay() }) {
            // The batches are durable, and the rest is taken up again later.
            Ok(()) | Err(Fault::Full) => Ok(released),
            Err(fault) => Err(fault),
        }
    }

    fn spend(&self) -> bool {
        self.directory.reserve.get().is_some_and(|reserve| reserve.spend(Need::Removal))
    }

    /// Makes some freed units writable, sweeping for them if it must. Says whether there were any.
    fn make_room(&mut self) -> Result<bool> {
        let before = self.ledger.used_bytes();
        while self.sweep_due && self.ledger.used_bytes() == before {
            self.sweep_step()?;
            self.erase_swept()?;
        }
        if Area::BOTH.iter().any(|area| self.reusable_later(*area)) {
            self.checkpoint()?;
            return Ok(true);
        }
        Ok(self.ledger.used_bytes() < before)
    }

    /// Free units outside the window.
    fn waiting(&self, area: Area) -> usize {
        (self.ledger.extents[area as usize].free as usize).saturating_sub(self.windows[area as usize].len())
    }

    fn reusable_later(&self, area: Area) -> bool {
        self.waiting(area) > 0 && self.windows[area as usize].len() < WINDOW_UNITS
    }

    fn append(&mut self, batches: &[&Batch]) -> Result<Vec<Vec<LeaseId>>> {
        self.prepare()?;
        let mut plan = Plan::new(self.sweep_due);
        let (staged, released) = self.stage(|change| {
            change.staged.ledger.sequence = change.staged.ledger.sequence.saturating_add(1);
            batches.iter().map(|batch| plan.add(batch, change, &self.windows, &self.directory)).collect()
        })?;
        if plan.adds_holdings
            && (!self.space.claim_for_chunks(&staged.ledger)
                || self.directory.slots.available_bytes() < plan.bytes() + self.disk_reserve())
        {
            return Err(Fault::Full);
        }
        if staged.ledger.extents[Area::Cells as usize].end > self.ledger.extents[Area::Cells as usize].end {
            self.keep_spare_cells(&staged.ledger)?;
        }
        if let Err(error) = plan.write(&self.directory, staged.ledger.sequence) {
            plan.undo(&self.directory);
            return Err(error.into());
        }
        for (window, taken) in self.windows.iter_mut().zip(plan.taken) {
            window.truncate(window.len() - taken);
        }
        self.publish(staged);
        Ok(released)
    }

    /// What chunks must leave free on the disk, so that the next checkpoint can be written.
    pub fn disk_reserve(&self) -> u64 {
        let entries = self.overlay_entries() as u64;
        (1 << 20) + entries * 256 + self.ledger.index_bytes().min(entries * 2048)
    }

    fn keep_spare_cells(&self, ledger: &Ledger) -> Result<()> {
        let (end, units) = (ledger.extents[Area::Cells as usize].end as u32, self.directory.cells.units()?);
        if units < end.saturating_add(SPARE_CELLS / 2) {
            // A full disk is what the spares are for.
            let first = units.max(end);
            let count = (end.saturating_add(SPARE_CELLS) - first) as usize;
            let _ = self.directory.cells.write(first, 0, &vec![0; count * CELL_BYTES]);
        }
        Ok(())
    }

    /// Erases the garbage, without a sync.
    pub fn erase(&mut self) -> Result<()> {
        if self.garbage.is_empty() {
            return Ok(());
        }
        self.prepare()?;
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

    pub fn bound_overlay(&mut self) -> Result<()> {
        if self.overlay_entries() >= OVERLAY_ENTRIES { self.checkpoint() } else { Ok(()) }
    }

    pub fn checkpoint(&mut self) -> Result<()> {
        self.checkpoint_with(Staged { ledger: self.ledger, ..Staged::default() })
    }

    /// Makes the overlay and `staged` durable in the index, or neither.
    pub fn checkpoint_with(&mut self, mut staged: Staged) -> Result<()> {
        self.prepare()?;
        self.directory.sync()?;
        staged.ledger.generation = staged.ledger.generation.saturating_add(1);
        staged.garbage.extend(&self.garbage);
        for (part, places) in [(&[][..], &staged.garbage), (&[1], &self.swept)] {
            let places = places.iter().flat_map(|place| place.to_bytes()).collect();
            staged.entries.insert(Tag::Garbage.key(part, &[]), Some(places));
        }
        staged.entries.insert(Tag::Ledger.key(&[], &[]), Some(staged.ledger.to_bytes().into()));
        self.index.checkpoint(staged.entries, &staged.digests)?;
        (self.ledger, self.garbage) = (staged.ledger, staged.garbage);
        self.directory.note_generation(self.ledger.generation);
        self.load_windows()
    }

    /// Only right after a checkpoint, or before anything is applied on top of one.
    pub fn load_windows(&mut self) -> Result<()> {
        self.windows = Default::default();
        for area in Area::BOTH {
            let number = |key: &[u8], _: &[u8]| Ok(Some(u32::from_be_bytes(field(key, 2)?)));
            let mut window = self.index.view.read().list(Tag::Free.span(&[area as u8]), WINDOW_UNITS, number)?;
            window.reverse();
            self.windows[area as usize] = window;
        }
        Ok(())
    }

    /// Empties the overlay and shrinks the files.
    pub fn rest(&mut self) -> Result<()> {
        self.prepare()?;
        self.check_cells();
        self.erase()?;
        loop {
            let (staged, trimmed) = self.stage(trim)?;
            if trimmed == 0 && self.overlay_entries() == 0 {
                break;
            }
            self.checkpoint_with(staged)?;
        }
        let [slots, cells] = self.ledger.extents.map(|extent| extent.end as u32);
        self.directory.slots.truncate(slots)?;
        self.directory.cells.truncate(cells.saturating_add(SPARE_CELLS))?;
        let needed = self.ledger.index_bytes();
        if needed <= COMPACTED_BYTES && self.index.file_bytes() > 2 * needed + (512 << 10) {
            self.index.file.flush()?;
            self.index.compact()?;
        }
        Ok(())
    }

    /// Heals a step of the cells' file, and brings its copy up to date.
    pub fn check_cells(&mut self) {
        let sectors = &self.directory.cells.sectors;
        let end = self.checked_bytes + CHECKED_CELL_BYTES;
        if let Err(error) = sectors.check(self.checked_bytes..end) {
            tracing::warn!(%error, "cannot check the sectors of the store's leases");
        }
        self.checked_bytes = if sectors.file.length().is_ok_and(|length| end < length) { end } else { 0 };
    }
}

/// Moves the files' ends back over free units, and returns over how many.
fn trim(change: &mut Change) -> Result<usize> {
    let mut trimmed = 0;
    for area in Area::BOTH {
        while trimmed < OVERLAY_ENTRIES
            && let Some(last) = change.staged.ledger.extents[area as usize].end.checked_sub(1)
            && change.get(&free_key(area, last as u32), |_| Ok(()))?.is_some()
        {
            change.occupy(area, last as u32);
            change.staged.ledger.extents[area as usize].end = last;
            trimmed += 1;
        }
    }
    Ok(trimmed)
}
