//! The keys and values of the index. A key is a tag and up to two parts; numbers are big-endian, so keys sort.

use skep_coding::Address;
use skep_protocol::{Holding, Lease, LeaseId, Mark};

use super::fault::{Fault, Result};
use super::record::{Area, Place};

pub(super) type Blob = Box<[u8]>;

#[derive(Clone, Copy)]
pub(super) enum Tag {
    /// The ledger. An index without it is unfinished.
    Ledger = 0,
    /// Places that were dead but not yet erased at the checkpoint. With a 1: those that a sweep put aside.
    Garbage = 1,
    /// Bucket number: its summary.
    Bucket = 2,
    /// Address: a [`Stored`]. Address and lease: a [`Held`]. One tag, so that both share a page.
    Chunk = 3,
    /// Lease and the place of a holding: its address. Places mostly grow, so these are appended.
    ByLease = 4,
    /// Address and lease of a holding with a mark: a [`Held`].
    Root = 5,
    /// Lease id: a [`Known`]. One tag for each stage.
    Open = 6,
    Committed = 7,
    Released = 8,
    /// A released lease that may still have holdings.
    Sweep = 9,
    /// An erased slot or cell.
    Free = 10,
    /// During recovery, a chunk that may have no holding.
    Orphan = 11,
}

impl Tag {
    pub fn key(self, first: &[u8], second: &[u8]) -> Blob {
        [&[self as u8], first, second].concat().into()
    }

    /// The lowest and the highest key that start with `first`.
    pub fn span(self, first: &[u8]) -> (Blob, Blob) {
        (self.key(first, &[]), self.key(first, &[0xff; 64]))
    }

    pub fn of_lease(lease: &Lease) -> Tag {
        [Tag::Open, Tag::Committed, Tag::Released][lease.stage() as usize - 1]
    }
}

pub(super) fn free_key(area: Area, number: u32) -> Blob {
    Tag::Free.key(&[area as u8], &number.to_be_bytes())
}

/// `N` bytes of a key or value, from `start`.
pub(super) fn field<const N: usize>(bytes: &[u8], start: usize) -> Result<[u8; N]> {
    bytes.get(start..).and_then(|rest| rest.first_chunk().copied()).ok_or_else(malformed)
}

pub(super) fn malformed() -> Fault {
    Fault::damaged("an entry is malformed")
}

/// A stored chunk.
#[derive(Clone, Copy)]
pub(super) struct Stored {
    pub slot: u32,
    /// The number of its [`Held`] entries.
    pub holdings: u32,
}

impl Stored {
    pub fn to_bytes(self) -> Blob {
        [self.slot.to_be_bytes(), self.holdings.to_be_bytes()].concat().into()
    }
}

/// A holding's mark and record.
#[derive(Clone, Copy)]
pub(super) struct Held {
    pub mark: Option<Mark>,
    pub place: Place,
}

impl Held {
    pub fn to_bytes(self) -> Blob {
        [&[Mark::to_byte(self.mark)][..], &self.place.to_bytes()].concat().into()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Held> {
        let [mark, place @ ..] = field::<6>(bytes, 0)?;
        Ok(Held { mark: Mark::from_byte(mark), place: Place::from_bytes(place).ok_or_else(malformed)? })
    }
}

/// The holding that a [`Held`] entry stands for.
pub(super) fn holding_of(key: &[u8], value: &[u8]) -> Result<Holding> {
    let mark = Held::from_bytes(value)?.mark;
    Ok(Holding { address: field::<32>(key, 1)?.into(), lease: LeaseId(field(key, 33)?), mark })
}

/// A lease's latest stage and its record.
#[derive(Clone, Copy)]
pub(super) struct Known {
    pub lease: Lease,
    pub cell: u32,
}

impl Known {
    pub fn to_bytes(self) -> Blob {
        [&self.cell.to_be_bytes()[..], &self.lease.to_bytes()].concat().into()
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Known> {
        let cell = u32::from_be_bytes(field(bytes, 0)?);
        Ok(Known { lease: Lease::from_stored(&bytes[4..]).ok_or_else(malformed)?, cell })
    }
}

/// Typed look-ups in the index, with or without a change on top.
pub(super) trait Entries {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>>;

    fn stored(&self, address: &Address) -> Result<Option<Stored>> {
        self.get(&Tag::Chunk.key(address.as_bytes(), &[]), |value| {
            Ok(Stored { slot: u32::from_be_bytes(field(value, 0)?), holdings: u32::from_be_bytes(field(value, 4)?) })
        })
    }

    fn held(&self, address: &Address, lease: &LeaseId) -> Result<Option<Held>> {
        self.get(&Tag::Chunk.key(address.as_bytes(), &lease.0), Held::from_bytes)
    }

    fn known(&self, id: &LeaseId) -> Result<Option<Known>> {
        let stages = [Tag::Open, Tag::Committed, Tag::Released];
        stages.iter().find_map(|tag| self.get(&tag.key(&id.0, &[]), Known::from_bytes).transpose()).transpose()
    }
}
