//! The records of the slot files, and the places where they lie. docs/storage.md has the layout.

use std::ops::Range;

use skep_coding::{Address, Chunk, MAX_CHUNK_BYTES};
use skep_protocol::{Holding, Lease, LeaseId, Mark};

/// A slot holds a chunk's first holding and then the chunk, so most writes touch one file.
pub(super) const SLOT_BYTES: usize = 4352;
/// The part of a slot for the holding.
pub(super) const HEAD_BYTES: usize = 96;
/// A cell holds a lease or a further holding.
pub(super) const CELL_BYTES: usize = 128;

const HEADER_BYTES: usize = 16;
const CHUNK: u8 = 1;
const HOLDING: u8 = 2;
const LEASE: u8 = 3;

const _: () = assert!(HEAD_BYTES + HEADER_BYTES + 32 + MAX_CHUNK_BYTES <= SLOT_BYTES);
const _: () = assert!(HEADER_BYTES + 65 <= HEAD_BYTES && HEADER_BYTES + Lease::BYTES <= CELL_BYTES);

/// One of the two slot files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Area {
    Slots = 0,
    Cells = 1,
}

impl Area {
    pub const BOTH: [Area; 2] = [Area::Slots, Area::Cells];
}

/// Something that can be erased.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    Slot(u32),
    /// Only the holding at the start of a slot.
    Head(u32),
    Cell(u32),
}

impl Place {
    pub fn to_bytes(self) -> [u8; 5] {
        let (tag, number) = match self {
            Place::Slot(number) => (0, number),
            Place::Head(number) => (1, number),
            Place::Cell(number) => (2, number),
        };
        let [a, b, c, d] = number.to_be_bytes();
        [tag, a, b, c, d]
    }

    pub fn from_bytes([tag, number @ ..]: [u8; 5]) -> Option<Place> {
        [Place::Slot, Place::Head, Place::Cell].get(usize::from(tag)).map(|place| place(u32::from_be_bytes(number)))
    }
}

/// What a valid record says.
pub(super) enum Record {
    /// The range is that of the chunk's bytes within the slot.
    Chunk(Address, Range<usize>),
    Holding(Holding),
    Lease(Lease),
    /// A kind of a later release, which is left where it is.
    Unknown,
}

/// Fills the chunk's part of a slot.
pub(super) fn encode_chunk(body: &mut [u8], number: u32, sequence: u64, chunk: &Chunk) {
    encode(body, number, sequence, CHUNK, &[chunk.address().as_bytes(), chunk.bytes()]);
}

/// Fills a cell, or the head of a slot.
pub(super) fn encode_holding(space: &mut [u8], number: u32, sequence: u64, holding: &Holding) {
    let mark = [Mark::to_byte(holding.mark)];
    encode(space, number, sequence, HOLDING, &[holding.address.as_bytes(), &holding.lease.0, &mark]);
}

/// Fills a cell.
pub(super) fn encode_lease(cell: &mut [u8], number: u32, sequence: u64, lease: &Lease) {
    encode(cell, number, sequence, LEASE, &[&lease.to_bytes()]);
}

fn encode(space: &mut [u8], number: u32, sequence: u64, kind: u8, payload: &[&[u8]]) {
    let mut end = HEADER_BYTES;
    for part in payload {
        space[end..end + part.len()].copy_from_slice(part);
        end += part.len();
    }
    space[end..].fill(0);
    space[4..6].copy_from_slice(&[kind, 0]);
    space[6..8].copy_from_slice(&((end - HEADER_BYTES) as u16).to_le_bytes());
    space[8..16].copy_from_slice(&sequence.to_le_bytes());
    let checksum = checksum(number, &space[4..end]);
    space[..4].copy_from_slice(&checksum);
}

/// The record at the start of `space` with its sequence number, unless it is erased, torn or damaged.
pub(super) fn decode(space: &[u8], number: u32) -> Option<(u64, Record)> {
    let (header, rest) = space.split_first_chunk::<HEADER_BYTES>()?;
    let payload = rest.get(..usize::from(u16::from_le_bytes([header[6], header[7]])))?;
    let end = HEADER_BYTES + payload.len();
    if header[4] == 0 || header[..4] != checksum(number, &space[4..end]) {
        return None;
    }
    let record = match header[4] {
        CHUNK => {
            Record::Chunk((*payload.first_chunk::<32>()?).into(), HEAD_BYTES + HEADER_BYTES + 32..HEAD_BYTES + end)
        }
        HOLDING => {
            let (address, rest) = payload.split_first_chunk::<32>()?;
            let (lease, mark) = rest.split_first_chunk::<32>()?;
            let mark = Mark::from_byte(*mark.first()?);
            Record::Holding(Holding { address: (*address).into(), lease: LeaseId(*lease), mark })
        }
        LEASE => Record::Lease(Lease::from_stored(payload)?),
        _ => Record::Unknown,
    };
    Some((u64::from_le_bytes(*header.last_chunk()?), record))
}

/// The lease in a cell that is one byte away from a sound record of it. All of a lease's chunks hang on that record.
///
/// There are 29,000 candidates for a checksum of 32 bits, so worse damage passes once in 150,000 times.
pub(super) fn correct_lease(cell: &[u8], number: u32) -> Option<(u64, Lease)> {
    let mut bytes = *cell.first_chunk::<{ HEADER_BYTES + Lease::BYTES }>()?;
    if bytes[4] != LEASE && usize::from(bytes[6]) != Lease::BYTES {
        return None;
    }
    for at in 0..bytes.len() {
        let found = bytes[at];
        for value in 0..=u8::MAX {
            bytes[at] = value;
            if let Some((sequence, Record::Lease(lease))) = decode(&bytes, number) {
                return Some((sequence, lease));
            }
        }
        bytes[at] = found;
    }
    None
}

/// The sequence number and the bytes' range, if `slot` has a sound record of this chunk.
pub(super) fn find_chunk(slot: &[u8], number: u32, wanted: &Address) -> Option<(u64, Range<usize>)> {
    match decode(slot.get(HEAD_BYTES..)?, number)? {
        (sequence, Record::Chunk(address, range)) if address == *wanted => Some((sequence, range)),
        _ => None,
    }
}

// Seeded with the slot's or cell's number, so a record that lands in the wrong place is not believed.
fn checksum(number: u32, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(number);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}
