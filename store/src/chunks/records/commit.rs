//! Turns batches into records, and puts those on disk.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::io;

use skep_coding::{Address, Chunk};
use skep_protocol::world::Batch;
use skep_protocol::{Holding, Lease, LeaseId, Prefix, Stage};

use super::change::Change;
use super::directory::Directory;
use super::entry::{Entries, Known, Stored, Tag};
use super::fault::{Fault, Result};
use super::record::{self, Area, CELL_BYTES, HEAD_BYTES, Place, SLOT_BYTES};

enum Cell {
    Lease(Lease),
    Holding(Holding),
}

/// The records of one group commit, which share a sequence number.
#[derive(Default)]
pub(super) struct Plan<'a> {
    slots: Vec<(u32, (Holding, &'a Chunk))>,
    cells: Vec<(u32, Cell)>,
    /// Stored chunks whose records have rotted, to be written again where they are.
    mended: Vec<(u32, &'a Chunk)>,
    /// How many units of each window are taken.
    pub taken: [usize; 2],
    pub adds_holdings: bool,
    /// Whether the index may list chunks that only released leases hold.
    sweeping: bool,
    /// While `sweeping`, the chunks whose bytes came with this group.
    brought: HashSet<Address>,
}

pub(super) fn has_release(batch: &Batch) -> bool {
    batch.leases.iter().any(|lease| lease.stage() == Stage::Released)
}

impl<'a> Plan<'a> {
    pub fn new(sweeping: bool) -> Plan<'a> {
        Plan { sweeping, ..Plan::default() }
    }

    /// Adds a batch, and returns those of its holdings' leases that are released.
    pub fn add(
        &mut self,
        batch: &'a Batch,
        change: &mut Change,
        windows: &[Vec<u32>; 2],
        directory: &Directory,
    ) -> Result<Vec<LeaseId>> {
        for lease in &batch.leases {
            let old = change.known(&lease.id())?;
            if old.is_none_or(|old| old.lease.stage() < lease.stage()) {
                let cell = self.allocate(Area::Cells, change, windows)?;
                change.put_lease(*lease, cell, old);
                self.cells.push((cell, Cell::Lease(*lease)));
            } else if let Some(Known { lease, cell }) = old
                && change.view.known(&lease.id())?.is_some_and(|durable| durable.cell == cell)
                && record::decode(&directory.cells.read(cell, 1)?, cell).is_none()
            {
                // A rebuild would drop the holdings of a lease whose record has rotted.
                self.cells.push((cell, Cell::Lease(lease)));
            }
        }
        let chunks: HashMap<Address, &Chunk> = batch.chunks.iter().map(|chunk| (chunk.address(), chunk)).collect();
        self.sweeping |= has_release(batch);
        let mut released = BTreeSet::new();
        for run in batch.holdings.chunk_by(|a, b| a.lease == b.lease) {
            match change.known(&run[0].lease)?.map(|known| known.lease.stage()) {
                None => {}
                Some(Stage::Released) => drop(released.insert(run[0].lease)),
                Some(_) => {
                    for holding in run {
                        let chunk = chunks.get(&holding.address).copied();
                        if self.sweeping && chunk.is_some() {
                            self.brought.insert(holding.address);
                        }
                        if !self.sweeping
                            || self.brought.contains(&holding.address)
                            || outlives_releases(change, &holding.address)?
                        {
                            self.add_holding(holding, chunk, change, windows, directory)?;
                        }
                    }
                }
            }
        }
        Ok(released.into_iter().collect())
    }

    fn add_holding(
        &mut self,
        holding: &Holding,
        chunk: Option<&'a Chunk>,
        change: &mut Change,
        windows: &[Vec<u32>; 2],
        directory: &Directory,
    ) -> Result<()> {
        let address = &holding.address;
        let Some(stored) = change.stored(address)? else {
            if let Some(chunk) = chunk {
                let slot = self.allocate(Area::Slots, change, windows)?;
                change.staged.ledger.chunks += 1;
                change.put_holding(holding, Place::Head(slot), Stored { slot, holdings: 0 }, None);
                self.slots.push((slot, (*holding, chunk)));
                self.adds_holdings = true;
            }
            return Ok(());
        };
        let old = change.held(address, &holding.lease)?;
        let mut rotten = false;
        // Acknowledging a write on the strength of a rotten record would lose it.
        if let Some(chunk) = chunk
            && change.view.stored(address)?.is_some()
        {
            let slot = directory.slots.read(stored.slot, 1)?;
            if record::find_chunk(&slot, stored.slot, address).is_none() {
                self.mended.push((stored.slot, chunk));
            }
            // A record that this group is yet to write is not in the view.
            let durable = change.view.held(address, &holding.lease)?.map(|held| held.place);
            rotten = match old.map(|old| old.place).filter(|place| Some(*place) == durable) {
                Some(Place::Cell(cell)) => record::decode(&directory.cells.read(cell, 1)?, cell).is_none(),
                Some(_) => record::decode(&slot[..HEAD_BYTES], stored.slot).is_none(),
                None => false,
            };
        }
        if rotten || old.is_none_or(|old| old.mark < holding.mark) {
            let holding = &Holding { mark: holding.mark.max(old.and_then(|old| old.mark)), ..*holding };
            let cell = self.allocate(Area::Cells, change, windows)?;
            change.put_holding(holding, Place::Cell(cell), stored, old);
            self.cells.push((cell, Cell::Holding(*holding)));
            self.adds_holdings = true;
        }
        Ok(())
    }

    fn allocate(&mut self, area: Area, change: &mut Change, windows: &[Vec<u32>; 2]) -> Result<u32> {
        let taken = &mut self.taken[area as usize];
        if let Some(&number) = windows[area as usize].iter().rev().nth(*taken) {
            *taken += 1;
            change.occupy(area, number);
            return Ok(number);
        }
        let end = &mut change.staged.ledger.extents[area as usize].end;
        *end += 1;
        Ok(u32::try_from(*end).map_err(|_| Fault::Full)? - 1)
    }

    pub fn bytes(&self) -> u64 {
        (self.slots.len() * SLOT_BYTES + self.cells.len() * CELL_BYTES) as u64
    }

    /// Returns once the records are durable. A file that gains none is not synced.
    pub fn write(&self, directory: &Directory, sequence: u64) -> io::Result<()> {
        if !self.cells.is_empty() {
            directory.cells.write_units(&self.cells, |unit, number, cell| match cell {
                Cell::Lease(lease) => record::encode_lease(unit, number, sequence, lease),
                Cell::Holding(holding) => record::encode_holding(unit, number, sequence, holding),
            })?;
            directory.cells.sync()?;
        }
        if self.slots.is_empty() && self.mended.is_empty() {
            return Ok(());
        }
        directory.slots.write_units(&self.slots, |unit, number, (holding, chunk)| {
            let (head, body) = unit.split_at_mut(HEAD_BYTES);
            record::encode_holding(head, number, sequence, holding);
            record::encode_chunk(body, number, sequence, chunk);
        })?;
        for (slot, chunk) in &self.mended {
            let mut body = [0; SLOT_BYTES - HEAD_BYTES];
            record::encode_chunk(&mut body, *slot, sequence, chunk);
            directory.slots.write(*slot, HEAD_BYTES, &body)?;
        }
        directory.slots.sync()
    }

    /// Erases whatever a failed [`Plan::write`] left. An erasure that fails too is owed, and made before the next write.
    pub fn undo(&self, directory: &Directory) {
        let _ = directory.slots.punch(&self.slots.iter().map(|slot| slot.0).collect::<Vec<_>>());
        // Or the page cache would pass these off as sound, and a repeated write be acknowledged on their strength.
        let mended: Vec<_> = self.mended.iter().map(|slot| slot.0).collect();
        let _ = directory.slots.zero_part(&mended, HEAD_BYTES..SLOT_BYTES);
        let _ = directory.cells.zero(&self.cells.iter().map(|cell| cell.0).collect::<Vec<_>>());
        let _ = directory.sync();
    }
}

/// Whether the chunk will stay once the sweep is done. If not, a crash may have left it listed but erased.
pub(super) fn outlives_releases(change: &Change, address: &Address) -> Result<bool> {
    let mut after = None;
    while let Some(holding) = change.view.holdings(Tag::Chunk, Prefix::of(address, 256), after, 1)?.pop() {
        if change.known(&holding.lease)?.is_none_or(|known| known.lease.stage() != Stage::Released) {
            return Ok(true);
        }
        after = Some(holding);
    }
    Ok(false)
}
