//! The store's totals, and what they count for against the capacity.

use crate::chunks::place::{Area, CELL_BYTES, SLOT_BYTES};

/// The index's share of a holding or a lease: about 200 bytes of entries, in pages that may be half empty and that a
/// checkpoint copies before it frees them.
const INDEX_BYTES_EACH: u64 = 1000;
/// More for each of the first [`SMALL_INDEX`]. One checkpoint may copy all of a small index, and redb then places pages
/// anywhere in twice the room it had.
const SMALL_INDEX_BYTES_EACH: u64 = 800;
const SMALL_INDEX: u64 = 300_000;
/// An empty index, the small files and the spare cells.
const FIXED_BYTES: u64 = 256 << 10;

/// The use of one slot file, in units.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Extent {
    /// No unit from here on is in use.
    pub end: u64,
    /// Erased units before `end`.
    pub free: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Totals {
    /// Counts checkpoints.
    pub generation: u64,
    /// The highest sequence number of any record.
    pub sequence: u64,
    pub chunks: u64,
    pub holdings: u64,
    pub leases: u64,
    /// By `Area`.
    pub extents: [Extent; 2],
}

impl Totals {
    pub fn to_bytes(self) -> Vec<u8> {
        let Totals { generation, sequence, chunks, holdings, leases, extents: [slots, cells] } = self;
        [generation, sequence, chunks, holdings, leases, slots.end, slots.free, cells.end, cells.free]
            .map(u64::to_le_bytes)
            .concat()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Totals> {
        let words = <[[u8; 8]; 9]>::try_from(bytes.as_chunks().0).ok()?.map(u64::from_le_bytes);
        let [generation, sequence, chunks, holdings, leases, slots, free_slots, cells, free_cells] = words;
        let extents = [Extent { end: slots, free: free_slots }, Extent { end: cells, free: free_cells }];
        Some(Totals { generation, sequence, chunks, holdings, leases, extents })
    }

    /// The bytes of the live records, with their share of the index.
    pub fn used_bytes(&self) -> u64 {
        self.bytes(self.extents.map(|extent| extent.end.saturating_sub(extent.free)))
    }

    /// The most that the entries in the index should need.
    pub fn index_bytes(&self) -> u64 {
        (self.holdings + self.leases) * INDEX_BYTES_EACH
    }

    /// What the directory takes of the capacity. Free units count, since they still lie in the files.
    pub fn claimed_bytes(&self) -> u64 {
        self.bytes(self.extents.map(|extent| extent.end)) + FIXED_BYTES
    }

    /// What it would take with so many more chunks, under a new lease.
    pub fn claimed_bytes_with(mut self, chunks: u64) -> u64 {
        self.holdings += chunks;
        self.leases += 1;
        let slots = &mut self.extents[Area::Slots as usize];
        slots.end += chunks.saturating_sub(slots.free);
        self.claimed_bytes()
    }

    fn bytes(&self, [slots, cells]: [u64; 2]) -> u64 {
        let slack = (self.holdings + self.leases).min(SMALL_INDEX) * SMALL_INDEX_BYTES_EACH;
        slots * SLOT_BYTES as u64 + cells * CELL_BYTES as u64 + self.index_bytes() + slack
    }
}
