//! What one device has of one generation.

use skep_coding::PublicKey;

use crate::drive::content::{Generation, PIECES};

/// The start of a device's Ethereum address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct DeviceId(pub [u8; 8]);

impl DeviceId {
    pub fn of(key: &PublicKey) -> DeviceId {
        DeviceId(key.owner().as_bytes().as_chunks().0[0])
    }
}

/// What one device has of a generation, synced to its disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    /// Its first so many combinations. Fewer than [`PIECES`].
    pub rows: usize,
    pub is_whole: bool,
}

impl Holding {
    pub const NONE: Holding = Holding { rows: 0, is_whole: false };
    pub const WHOLE: Holding = Holding { rows: 0, is_whole: true };

    /// What a plan means by so many rows.
    pub fn planned(rows: usize) -> Holding {
        if rows >= PIECES { Holding::WHOLE } else { Holding { rows, is_whole: false } }
    }

    pub fn to_byte(self) -> u8 {
        self.rows as u8 | u8::from(self.is_whole) << 7
    }

    pub fn from_byte(byte: u8) -> Holding {
        Holding { rows: usize::from(byte & 0x7f).min(PIECES - 1), is_whole: byte >= 0x80 }
    }

    /// In rows.
    pub fn worth(self) -> usize {
        if self.is_whole { PIECES } else { self.rows }
    }

    pub fn with(self, more: Holding) -> Holding {
        Holding { rows: self.rows.max(more.rows), is_whole: self.is_whole || more.is_whole }
    }

    /// What both have.
    pub fn within(self, most: Holding) -> Holding {
        Holding { rows: self.rows.min(most.rows), is_whole: self.is_whole && most.is_whole }
    }

    /// A whole copy does not stand in for rows here: it may be about to go.
    pub fn includes(self, other: Holding) -> bool {
        self.with(other) == self
    }

    pub fn bytes(self, generation: &Generation) -> u64 {
        (self.rows * generation.piece_bytes() + if self.is_whole { generation.length } else { 0 }) as u64
    }
}
