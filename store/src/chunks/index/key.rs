//! The keys of the index. A key is a tag and up to two parts; numbers are big-endian, so keys sort.

use std::ops::RangeInclusive;

use skep_host::Prefix;

use crate::disk::{Fault, Result};

/// A key or a value.
pub type Blob = Box<[u8]>;
pub type Keys = RangeInclusive<Blob>;

/// The first byte of a key. Each comment names the rest of the key, and then the value.
#[derive(Clone, Copy)]
pub enum Tag {
    /// Nothing: the totals. An index without them is unfinished.
    Totals = 0,
    /// Nothing: places that were dead but not yet erased at the checkpoint. A 1: those whose erasure a purge deferred.
    Garbage = 1,
    /// Bucket number: its summary.
    Bucket = 2,
    /// Address: a chunk's entry. Address and lease: a holding's entry. One tag, so that both share a page.
    Chunk = 3,
    /// Lease and the place of a holding: its address. Places mostly grow, so these are appended.
    ByLease = 4,
    /// Address and lease of a holding with a mark: its entry.
    Root = 5,
    /// Lease id: its entry. One tag for each stage.
    Open = 6,
    Committed = 7,
    Released = 8,
    /// The id of a released lease that may still have holdings: nothing.
    Purge = 9,
    /// Area and number of an erased slot or cell: nothing.
    Free = 10,
    /// During recovery, the address of a chunk that may have no holding: nothing.
    Orphan = 11,
}

impl Tag {
    pub fn key(self, first: &[u8], second: &[u8]) -> Blob {
        [&[self as u8], first, second].concat().into()
    }

    /// No key that starts with `first` is higher, since none has more than 64 bytes after its tag.
    pub fn last_key(self, first: &[u8]) -> Blob {
        self.key(first, &[0xff; 64])
    }

    /// The keys that start with `first`.
    pub fn keys(self, first: &[u8]) -> Keys {
        self.key(first, &[])..=self.last_key(first)
    }

    /// The keys that start with an address or an id in `prefix`.
    pub fn keys_in(self, prefix: Prefix) -> Keys {
        self.key(prefix.first().as_bytes(), &[])..=self.last_key(prefix.last().as_bytes())
    }
}

/// The lowest key that is higher than `key`.
pub fn key_after(key: &[u8]) -> Blob {
    [key, &[0]].concat().into()
}

/// `N` bytes of a key or value, from `start`.
pub fn field<const N: usize>(bytes: &[u8], start: usize) -> Result<[u8; N]> {
    bytes.get(start..).and_then(|rest| rest.first_chunk().copied()).ok_or_else(malformed)
}

pub fn malformed() -> Fault {
    Fault::damaged("an entry is malformed")
}
