//! The kinds of record in the slot files. docs/storage.md has their layout, and the steps for adding one.
//!
//! This file lists the kinds and their bytes. Each kind's own file has the rest: its entries in the index, when it is
//! written, and how it is recovered. The engine and the index know no kind's format.

pub mod chunk;
mod commit;
pub mod holding;
pub mod lease;

use skep_coding::{Address, MAX_CHUNK_BYTES};
use skep_host::{Holding, Lease, LeaseId, Mark};

use super::index::Change;
use super::place::{Area, CELL_BYTES, HEAD_BYTES, SLOT_BYTES};
use crate::disk::Result;
pub use commit::Commit;

// The kinds' numbers on disk. Zero is an erased record.
const CHUNK: u8 = 1;
const HOLDING: u8 = 2;
const LEASE: u8 = 3;

// The header starts with the checksum of all that follows it. These are the offsets of its other fields.
const KIND_AT: usize = 4;
const LENGTH_AT: usize = 6;
const SEQUENCE_AT: usize = 8;
const HEADER_BYTES: usize = 16;

const _: () = assert!(HEAD_BYTES + HEADER_BYTES + 32 + MAX_CHUNK_BYTES <= SLOT_BYTES);
const _: () = assert!(HEADER_BYTES + 65 <= HEAD_BYTES && HEADER_BYTES + Lease::BYTES <= CELL_BYTES);

/// Puts what the unit with this number holds into the index, and says whether the unit is in use.
pub type Recover = fn(&mut Change, u32, &[u8]) -> Result<bool>;

/// The passes of a recovery over the slot files, in order. A kind comes after those that it refers to. The first pass
/// over a file also deals with its erased and damaged units, so a later one may pass over all but its own kind.
pub const RECOVERY_PASSES: &[(Area, Recover)] =
    &[(Area::Cells, lease::recover_cell), (Area::Slots, chunk::recover_slot), (Area::Cells, holding::recover_cell)];

#[derive(Clone, Copy)]
pub enum Record<'a> {
    /// In the body of a slot.
    Chunk(Address, &'a [u8]),
    /// In the head of a slot, or in a cell.
    Holding(Holding),
    /// In a cell.
    Lease(Lease),
    /// The number and payload of a kind from a later version of Skep, which is left where it is.
    Unknown(u8, &'a [u8]),
}

impl<'a> Record<'a> {
    /// Fills `space`, which is in the unit with this `number`. `sequence` is that of the group commit.
    pub fn encode(&self, space: &mut [u8], number: u32, sequence: u64) {
        let (kind, payload): (u8, &[&[u8]]) = match self {
            Record::Chunk(address, bytes) => (CHUNK, &[address.as_bytes(), bytes]),
            Record::Holding(it) => (HOLDING, &[it.address.as_bytes(), &it.lease.0, &[Mark::to_byte(it.mark)]]),
            Record::Lease(lease) => (LEASE, &[&lease.to_bytes()]),
            Record::Unknown(kind, payload) => (*kind, &[payload]),
        };
        let mut end = HEADER_BYTES;
        for part in payload {
            space[end..end + part.len()].copy_from_slice(part);
            end += part.len();
        }
        space[end..].fill(0);
        space[KIND_AT..LENGTH_AT].copy_from_slice(&[kind, 0]);
        space[LENGTH_AT..SEQUENCE_AT].copy_from_slice(&((end - HEADER_BYTES) as u16).to_le_bytes());
        space[SEQUENCE_AT..HEADER_BYTES].copy_from_slice(&sequence.to_le_bytes());
        let checksum = checksum(number, &space[KIND_AT..end]);
        space[..KIND_AT].copy_from_slice(&checksum);
    }

    /// The record at the start of `space` with its sequence number, unless it is erased, torn or damaged.
    pub fn decode(space: &'a [u8], number: u32) -> Option<(u64, Record<'a>)> {
        let (header, rest) = space.split_first_chunk::<HEADER_BYTES>()?;
        let payload = rest.get(..usize::from(u16::from_le_bytes(*header[LENGTH_AT..].first_chunk()?)))?;
        let kind = header[KIND_AT];
        if kind == 0 || header[..KIND_AT] != checksum(number, &space[KIND_AT..HEADER_BYTES + payload.len()]) {
            return None;
        }
        let record = match kind {
            CHUNK => payload.split_first_chunk().map(|(address, bytes)| Record::Chunk((*address).into(), bytes))?,
            HOLDING => {
                let (address, rest) = payload.split_first_chunk::<32>()?;
                let (lease, mark) = rest.split_first_chunk::<32>()?;
                let mark = Mark::from_byte(*mark.first()?);
                Record::Holding(Holding { address: (*address).into(), lease: LeaseId(*lease), mark })
            }
            LEASE => Record::Lease(Lease::from_stored(payload)?),
            _ => Record::Unknown(kind, payload),
        };
        Some((u64::from_le_bytes(*header.last_chunk()?), record))
    }

    /// Like [`Record::decode`], for a recovery: later commits will be numbered after this record.
    fn recover(change: &mut Change, space: &'a [u8], number: u32) -> Option<(u64, Record<'a>)> {
        let totals = &mut change.staged.totals;
        Record::decode(space, number).inspect(|(sequence, _)| totals.sequence = totals.sequence.max(*sequence))
    }

    /// Whether a full store refuses it. Leases are always taken, since a release is what makes room.
    fn needs_capacity(&self) -> bool {
        !matches!(self, Record::Lease(_))
    }
}

// Seeded with the slot's or cell's number, so a record that lands in the wrong place is not believed.
fn checksum(number: u32, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(number);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}
