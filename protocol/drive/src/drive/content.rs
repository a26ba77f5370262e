//! A file's bytes, as the tree names them.

use bytes::Bytes;
use sha2::{Digest, Sha256};

/// Content is cut at multiples of this. Each generation costs every device about 300 bytes of memory, and a read costs
/// a whole one: 35 ms on gigabit Ethernet.
pub const GENERATION_BYTES: usize = 4 << 20;
/// The pieces of a generation. It divides evenly among 1, 2, 3, 4, 6 or 8 devices, and decodes at over 1 GB/s.
pub const PIECES: usize = 24;
/// Up to this size the bytes are in the tree itself, where they cost no more than the inventory's entry for a
/// generation would.
pub const INLINE_BYTES: u64 = 256;
/// The longest target of a symbolic link, as on Linux.
pub const LINK_BYTES: u64 = 4095;
/// The largest file, whose list of generations is 2 MiB.
pub const MAX_FILE_BYTES: u64 = 256 << 30;

/// The SHA-256 of a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Hash(pub [u8; 32]);

impl Hash {
    pub fn of(bytes: &[u8]) -> Hash {
        Hash(Sha256::digest(bytes).into())
    }
}

/// A generation, by its hash and its length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Generation {
    pub hash: Hash,
    pub length: usize,
}

impl Generation {
    pub fn piece_bytes(&self) -> usize {
        skep_coding::linear::piece_bytes(self.length, PIECES)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    Folder,
    Link(Bytes),
    Inline(Bytes),
    Coded {
        size: u64,
        /// Concatenated.
        hashes: Bytes,
    },
}

impl Content {
    pub fn size(&self) -> u64 {
        match self {
            Content::Folder => 0,
            Content::Link(bytes) | Content::Inline(bytes) => bytes.len() as u64,
            Content::Coded { size, .. } => *size,
        }
    }

    pub fn generations(&self) -> impl Iterator<Item = Generation> {
        let (size, hashes) = match self {
            Content::Coded { size, hashes } => (*size, &hashes[..]),
            _ => (0, &[][..]),
        };
        let generation =
            move |(index, hash): (usize, &[u8; 32])| Generation { hash: Hash(*hash), length: length_of(size, index) };
        hashes.as_chunks().0.iter().enumerate().map(generation)
    }
}

/// How many generations a file of `size` has.
pub fn count_for(size: u64) -> usize {
    size.div_ceil(GENERATION_BYTES as u64) as usize
}

/// The length of one of them.
pub fn length_of(size: u64, index: usize) -> usize {
    size.saturating_sub(index as u64 * GENERATION_BYTES as u64).min(GENERATION_BYTES as u64) as usize
}
