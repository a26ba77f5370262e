//! Brings the index up to date with the slot files.
//!
//! A replay reads the units that may have been written since the checkpoint. A rebuild is a replay onto an empty index.
//! The order of the records does not matter, as long as their kinds come in that of [`RECOVERY_PASSES`]. Neither needs
//! a write to succeed.

use std::sync::Arc;

use super::{DEFERRED_KEY, Engine, GARBAGE_KEY, PENDING_ENTRIES, Purge, SPARE_CELLS, STEP};
use crate::chunks::directory::Directory;
use crate::chunks::index::{Entries, Index, Tag, Totals, malformed};
use crate::chunks::place::{Area, CELL_BYTES, Place};
use crate::chunks::records::{RECOVERY_PASSES, Recover, chunk};
use crate::disk::{Fault, Result, UNREADABLE, guarded};

/// The most entries that are kept in memory for a disk that takes no index: those of about 700,000 chunks.
const UNSPILLED_ENTRIES: usize = 2 << 20;
/// A rebuild starts below this generation, so that a damaged checkpoint file leaves room to count on.
const GENERATIONS: u64 = 1 << 62;

impl Engine {
    /// Recovers at a start, and makes the outcome durable if the disk allows.
    pub fn open(directory: &Arc<Directory>) -> Result<Engine> {
        let _ = directory.sync();
        let mut engine = Engine::recover(directory, true)?;
        let mut outcome = guarded(|| engine.catch_up());
        if engine.needs_recovery {
            drop(engine);
            engine = Engine::recover(directory, true)?;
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
        let is_unfinished = self.index.view.read().totals()?.is_none();
        if is_unfinished { self.checkpoint() } else { Ok(()) }
    }

    /// Replays onto the index, or rebuilds it if it is missing, damaged or not to be trusted.
    pub fn recover(directory: &Arc<Directory>, trust_index: bool) -> Result<Engine> {
        let noted = directory.noted_generation()?;
        if trust_index && directory.index.try_exists()? {
            let replayed = guarded(|| {
                let noted = noted.ok_or_else(|| Fault::Damaged(format!("{UNREADABLE} in the checkpoint file")))?;
                let index = Index::open(&directory.index)?;
                let totals = index.view.read().totals()?.ok_or_else(|| Fault::damaged("it is unfinished"))?;
                if totals.generation < noted {
                    return Err(Fault::damaged("it is older than the slot files"));
                }
                Recovery::run(directory, index, totals, true)
            });
            match replayed {
                Err(Fault::Damaged(cause)) => directory.note_damaged_index(&cause),
                outcome => return outcome,
            }
        }
        // A whole store is too much to write again, so it is read past the page cache instead.
        Area::BOTH.iter().for_each(|area| directory.file(*area).sectors.file.evict());
        let totals = Totals { generation: noted.unwrap_or(0) % GENERATIONS, ..Totals::default() };
        guarded(|| Recovery::run(directory, Index::create(&directory.index)?, totals, false))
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
    reusable: Vec<u32>,
    appended: std::ops::Range<u32>,
    /// The first pass also corrects the free list.
    is_first_pass: bool,
}

impl Recovery {
    fn run(directory: &Arc<Directory>, index: Index, totals: Totals, is_replay: bool) -> Result<Engine> {
        let places = |part: &[u8]| {
            index.view.read().get(&Tag::Garbage.key(part, &[]), |value| {
                value.as_chunks().0.iter().map(|place| Place::from_bytes(*place).ok_or_else(malformed)).collect()
            })
        };
        let mut engine = Engine {
            garbage: places(GARBAGE_KEY)?.unwrap_or_default(),
            deferred: places(DEFERRED_KEY)?.unwrap_or_default(),
            index,
            totals,
            needs_recovery: false,
            directory: directory.clone(),
            reusable: Default::default(),
            purge: Purge::default(),
            replayed: Some(Default::default()),
            checked_bytes: 0,
        };
        engine.load_reusable()?;
        engine.deferred.sort_unstable();
        let mut recovery = Recovery { engine, is_replay, spill_at: 2 * PENDING_ENTRIES };
        let mut scopes = [recovery.scope(Area::Slots)?, recovery.scope(Area::Cells)?];
        for &(area, recover) in RECOVERY_PASSES {
            recovery.pass(&scopes[area as usize], recover)?;
            scopes[area as usize].is_first_pass = false;
        }
        while recovery.engine.apply(|change| chunk::drop_orphans(change, STEP))? {
            recovery.spill()?;
        }
        recovery.engine.purge_small(&recovery.engine.unpurged(STEP)?)?;
        Ok(recovery.engine)
    }

    /// Also moves the end in the totals to where the file has it.
    fn scope(&mut self, area: Area) -> Result<Scope> {
        let file = self.engine.directory.file(area);
        let mut units = file.units()?;
        let end = &mut self.engine.totals.extents[area as usize].end;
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
        let reusable = self.engine.reusable[area as usize].iter().rev().copied().collect();
        Ok(Scope { area, reusable, appended, is_first_pass: true })
    }

    fn pass(&mut self, scope: &Scope, recover: Recover) -> Result<()> {
        let mut numbers = scope.reusable.iter().copied().chain(scope.appended.clone()).peekable();
        while numbers.peek().is_some() {
            let step: Vec<u32> = numbers.by_ref().take(STEP).collect();
            // The units in use, and those of them that the index lists as free.
            let mut used = Vec::new();
            let mut reused = Vec::new();
            self.engine.apply(|change| {
                let file = change.directory.file(scope.area);
                for run in file.runs(&step, |number| *number) {
                    let bytes = file.read(run[0], run.len())?;
                    for (&number, unit) in run.iter().zip(bytes.chunks(bytes.len() / run.len())) {
                        let in_use = recover(change, number, unit)?;
                        if in_use {
                            used.push(number);
                        } else if scope.area == Area::Slots && file.is_unreadable(number) {
                            change.directory.count_damaged(1);
                        }
                        match (in_use, scope.appended.contains(&number)) {
                            (true, false) if scope.is_first_pass => reused.push(number),
                            (false, true) if scope.is_first_pass => change.free(scope.area, number),
                            _ => {}
                        }
                    }
                }
                reused.iter().for_each(|number| change.occupy(scope.area, *number));
                Ok(())
            })?;
            self.engine.reusable[scope.area as usize].retain(|number| reused.binary_search(number).is_err());
            if scope.is_first_pass && self.is_replay {
                self.engine.replayed.get_or_insert_default()[scope.area as usize].extend(used);
            }
            self.spill()?;
        }
        Ok(())
    }

    // Keeps memory bounded. The totals are left out, so a crash from here on means a rebuild. An ordinary replay stays
    // under the limit.
    fn spill(&mut self) -> Result<()> {
        let engine = &mut self.engine;
        let entries = engine.index.pending_entries() + engine.garbage.len();
        if entries < self.spill_at {
            return Ok(());
        }
        let prepared = engine.prepare().and_then(|()| engine.erase());
        match prepared.and_then(|()| engine.index.checkpoint([(Tag::Totals.key(&[], &[]), None)].into(), &[])) {
            Err(Fault::Full | Fault::Io(_)) if engine.index.is_open() && entries < UNSPILLED_ENTRIES => {
                self.spill_at = (2 * entries).min(UNSPILLED_ENTRIES);
                Ok(())
            }
            outcome => outcome,
        }
    }
}
