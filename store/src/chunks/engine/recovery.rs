//! Brings the index up to date with the slot files.
//!
//! A replay reads the units that may have been written since the checkpoint. A rebuild is a replay onto an empty index.
//! The order of the records does not matter, as long as leases come first, then chunks, then further holdings.
//! Neither needs a write to succeed.

use std::sync::Arc;

use skep_coding::Address;
use skep_protocol::{Holding, Stage};

use super::change::Change;
use super::database_file::UNREADABLE;
use super::directory::Directory;
use super::disk_file::is_zero;
use super::engine::{Engine, OVERLAY_ENTRIES, SPARE_CELLS, STEP};
use super::entry::{Blob, Entries, Stored, Tag, field, malformed};
use super::fault::{Fault, Result, guarded};
use super::index::Index;
use super::ledger::Ledger;
use super::record::{self, Area, CELL_BYTES, HEAD_BYTES, Place, Record};
use super::space::Space;

/// The most entries that are kept in memory for a disk that takes no index: those of about 700,000 chunks.
const UNSPILLED_ENTRIES: usize = 2 << 20;

impl Engine {
    /// Recovers at a start, and makes the outcome durable if the disk allows.
    pub fn open(directory: &Arc<Directory>, space: &Arc<Space>, trust_index: bool) -> Result<Engine> {
        let _ = directory.sync();
        let mut engine = Engine::recover(directory, space, trust_index)?;
        let mut outcome = guarded(|| engine.catch_up());
        if engine.confused {
            drop(engine);
            engine = Engine::recover(directory, space, trust_index)?;
            outcome = guarded(|| engine.catch_up());
        }
        if let Err(fault) = outcome {
            tracing::warn!(?fault, "the store can be read, but a write has failed");
        }
        Ok(engine)
    }

    fn catch_up(&mut self) -> Result<()> {
        self.prepare()?;
        self.check_cells();
        self.erase()?;
        if self.index.ledger()?.is_none() { self.checkpoint() } else { Ok(()) }
    }

    /// Replays onto the index, or rebuilds it if it is missing, damaged or not to be trusted.
    pub fn recover(directory: &Arc<Directory>, space: &Arc<Space>, trust_index: bool) -> Result<Engine> {
        let noted = directory.noted_generation()?;
        if trust_index && directory.index.try_exists()? {
            let replayed = guarded(|| {
                let noted = noted.ok_or_else(|| Fault::Damaged(format!("{UNREADABLE} in the checkpoint file")))?;
                let index = Index::open(&directory.index)?;
                let ledger = index.ledger()?.ok_or_else(|| Fault::damaged("it is unfinished"))?;
                if ledger.generation < noted {
                    return Err(Fault::damaged("it is older than the slot files"));
                }
                Recovery::run(directory, index, ledger, space, true)
            });
            match replayed {
                Err(Fault::Damaged(cause)) => directory.note_damaged_index(&cause),
                outcome => return outcome,
            }
        }
        // A whole store is too much to write again, so it is read past the page cache instead.
        Area::BOTH.iter().for_each(|area| directory.file(*area).sectors.file.evict());
        let ledger = Ledger { generation: noted.unwrap_or(0) % (1 << 62), ..Ledger::default() };
        guarded(|| Recovery::run(directory, Index::create(&directory.index)?, ledger, space, false))
    }
}

struct Recovery {
    engine: Engine,
    is_replay: bool,
    /// With this many entries in memory, they are moved to the index.
    spill_at: usize,
}

/// The units of one file to be read.
struct Scope {
    area: Area,
    window: Vec<u32>,
    appended: std::ops::Range<u32>,
}

impl Recovery {
    fn run(
        directory: &Arc<Directory>,
        index: Index,
        ledger: Ledger,
        space: &Arc<Space>,
        is_replay: bool,
    ) -> Result<Engine> {
        let places = |part: &[u8]| {
            index.view.read().get(&Tag::Garbage.key(part, &[]), |value| {
                value.as_chunks().0.iter().map(|place| Place::from_bytes(*place).ok_or_else(malformed)).collect()
            })
        };
        let (garbage, swept) = (places(&[])?, places(&[1])?);
        let engine = Engine {
            directory: directory.clone(),
            index,
            ledger,
            space: space.clone(),
            windows: Default::default(),
            garbage: garbage.unwrap_or_default(),
            swept: swept.unwrap_or_default(),
            round: None,
            sweep_due: true,
            confused: false,
            inherited: Some(Default::default()),
            checked_bytes: 0,
        };
        let mut recovery = Recovery { engine, is_replay, spill_at: 2 * OVERLAY_ENTRIES };
        recovery.engine.load_windows()?;
        recovery.engine.swept.sort_unstable();
        let (slots, cells) = (recovery.scope(Area::Slots)?, recovery.scope(Area::Cells)?);
        recovery.pass(&cells, true, |change, number, cell| recover_lease(change, directory, number, cell))?;
        recovery.pass(&slots, true, |change, number, slot| recover_slot(change, directory, number, slot))?;
        recovery.pass(&cells, false, |change, number, cell| {
            if let Some((_, Record::Holding(holding))) = record::decode(cell, number) {
                recover_holding(change, directory, &holding, Place::Cell(number))?;
            }
            Ok(true)
        })?;
        while recovery.engine.apply(drop_orphans)? {
            recovery.spill()?;
        }
        let mut engine = recovery.engine;
        engine.sweep_small(&engine.unswept(STEP)?)?;
        Ok(engine)
    }

    fn scope(&mut self, area: Area) -> Result<Scope> {
        let file = self.engine.directory.file(area);
        let mut units = file.units()?;
        let end = &mut self.engine.ledger.extents[area as usize].end;
        if *end > u64::from(units) {
            return Err(Fault::damaged("it lists more than the slot files hold"));
        }
        if area == Area::Cells {
            // Spare cells stay past the end, where they can be written without a checkpoint.
            let spare = (units - *end as u32).min(SPARE_CELLS);
            let tail = file.read(units - spare, spare as usize)?;
            units -= (tail.iter().rev().take_while(|byte| **byte == 0).count() / CELL_BYTES) as u32;
        }
        let appended = std::mem::replace(end, units.into()) as u32..units;
        Ok(Scope { area, window: self.engine.windows[area as usize].iter().rev().copied().collect(), appended })
    }

    /// Hands each unit to `recover`, which says whether it is in use. The `first` pass also corrects the free list.
    fn pass(
        &mut self,
        scope: &Scope,
        first: bool,
        recover: impl Fn(&mut Change, u32, &[u8]) -> Result<bool>,
    ) -> Result<()> {
        let directory = self.engine.directory.clone();
        let file = directory.file(scope.area);
        let mut numbers = scope.window.iter().copied().chain(scope.appended.clone()).peekable();
        while numbers.peek().is_some() {
            let step: Vec<u32> = numbers.by_ref().take(STEP).collect();
            let mut occupied = Vec::new();
            let mut used = Vec::new();
            self.engine.apply(|change| {
                for run in file.runs(&step, |number| *number) {
                    let bytes = file.read(run[0], run.len())?;
                    for (&number, unit) in run.iter().zip(bytes.chunks(bytes.len() / run.len())) {
                        let in_use = recover(change, number, unit)?;
                        if in_use {
                            used.push(number);
                        } else if scope.area == Area::Slots && file.is_unreadable(number) {
                            directory.count_damaged(1);
                        }
                        match (in_use, scope.appended.contains(&number)) {
                            (true, false) if first => occupied.push(number),
                            (false, true) if first => change.free(scope.area, number),
                            _ => {}
                        }
                    }
                }
                occupied.iter().for_each(|number| change.occupy(scope.area, *number));
                Ok(())
            })?;
            self.engine.windows[scope.area as usize].retain(|number| occupied.binary_search(number).is_err());
            if first && self.is_replay {
                self.engine.inherited.get_or_insert_default()[scope.area as usize].extend(used);
            }
            self.spill()?;
        }
        Ok(())
    }

    // Keeps memory bounded. The ledger is left out, so a crash from here on means a rebuild. An ordinary replay stays
    // under the limit.
    fn spill(&mut self) -> Result<()> {
        let engine = &mut self.engine;
        let entries = engine.overlay_entries() + engine.garbage.len();
        if entries < self.spill_at {
            return Ok(());
        }
        let prepared = engine.prepare().and_then(|()| engine.erase());
        match prepared.and_then(|()| engine.index.checkpoint([(Tag::Ledger.key(&[], &[]), None)].into(), &[])) {
            Err(Fault::Full | Fault::Io(_)) if engine.index.is_open() && entries < UNSPILLED_ENTRIES => {
                self.spill_at = (2 * entries).min(UNSPILLED_ENTRIES);
                Ok(())
            }
            outcome => outcome,
        }
    }
}

fn decode(change: &mut Change, space: &[u8], number: u32) -> Option<(u64, Record)> {
    let found = record::decode(space, number)?;
    change.staged.ledger.sequence = change.staged.ledger.sequence.max(found.0);
    Some(found)
}

// A torn record cannot be told from a rotten one. Both are erased, so that they count only once.
fn drop_damaged(change: &mut Change, directory: &Directory, place: Place) {
    directory.count_damaged(1);
    change.staged.garbage.push(place);
}

fn recover_lease(change: &mut Change, directory: &Directory, number: u32, cell: &[u8]) -> Result<bool> {
    let mut found = decode(change, cell, number);
    if found.is_none() && !is_zero(cell) {
        let Some((sequence, lease)) = record::correct_lease(cell, number) else {
            drop_damaged(change, directory, Place::Cell(number));
            return Ok(true);
        };
        let mut mended = [0; CELL_BYTES];
        record::encode_lease(&mut mended, number, sequence, &lease);
        // If this fails, the next rebuild corrects it again.
        let _ = directory.cells.write(number, 0, &mended);
        found = decode(change, &mended, number);
    }
    if let Some((_, Record::Lease(lease))) = found {
        match change.known(&lease.id())? {
            Some(old) if old.lease.stage() >= lease.stage() => change.staged.garbage.push(Place::Cell(number)),
            old => change.put_lease(lease, number, old),
        }
    }
    Ok(found.is_some())
}

fn recover_slot(change: &mut Change, directory: &Directory, slot: u32, bytes: &[u8]) -> Result<bool> {
    let (head, body) = bytes.split_at(HEAD_BYTES);
    let head = decode(change, head, slot).map(|found| found.1);
    let (sequence, address) = match decode(change, body, slot) {
        Some((sequence, Record::Chunk(address, _))) => (sequence, address),
        Some(_) => return Ok(true),
        None if is_zero(bytes) => return Ok(false),
        None => {
            drop_damaged(change, directory, Place::Slot(slot));
            return Ok(true);
        }
    };
    let mut stored = Stored { slot, holdings: 0 };
    if let Some(other) = change.stored(&address)? {
        // A chunk is written twice only after it was freed, so the older slot is dead.
        let found = record::find_chunk(&directory.slots.read(other.slot, 1)?, other.slot, &address);
        if found.is_some_and(|(other_sequence, _)| other_sequence > sequence) {
            change.staged.garbage.push(Place::Slot(slot));
            return Ok(true);
        }
        change.remove_chunk(&address, other);
        stored.holdings = other.holdings;
    }
    change.staged.ledger.chunks += 1;
    change.put_chunk(&address, stored);
    let held = match head {
        Some(Record::Holding(holding)) if holding.address == address => {
            recover_holding(change, directory, &holding, Place::Head(slot))?
        }
        None if !is_zero(&bytes[..HEAD_BYTES]) => {
            drop_damaged(change, directory, Place::Head(slot));
            false
        }
        _ => false,
    };
    if !held {
        change.set(Tag::Orphan.key(address.as_bytes(), &[]), Some(Blob::default()));
    }
    Ok(true)
}

fn recover_holding(change: &mut Change, directory: &Directory, holding: &Holding, place: Place) -> Result<bool> {
    // Leases are written first and erased last, so an unknown one has rotted, and may have been a release. Its holdings
    // could be neither proved to a peer nor expired, and claiming them would keep sync from bringing the lease back.
    let Some(known) = change.known(&holding.lease)? else {
        drop_damaged(change, directory, place);
        return Ok(false);
    };
    if known.lease.stage() != Stage::Released
        && let Some(stored) = change.stored(&holding.address)?
    {
        let old = change.held(&holding.address, &holding.lease)?;
        let stale = |place| matches!(place, Place::Head(slot) if slot != stored.slot);
        if old.is_none_or(|old| old.mark < holding.mark || stale(old.place)) {
            change.put_holding(holding, place, stored, old);
            return Ok(true);
        }
    }
    change.staged.garbage.push(place);
    Ok(false)
}

/// Drops a step of the chunks that turned out to have no holding, and says whether there may be more.
fn drop_orphans(change: &mut Change) -> Result<bool> {
    let step = change.view.list(Tag::Orphan.span(&[]), STEP, |key, _| Ok(Some(Address::from(field::<32>(key, 1)?))))?;
    for address in &step {
        change.set(Tag::Orphan.key(address.as_bytes(), &[]), None);
        if let Some(stored) = change.stored(address)?.filter(|stored| stored.holdings == 0) {
            change.remove_chunk(address, stored);
        }
    }
    Ok(!step.is_empty())
}
