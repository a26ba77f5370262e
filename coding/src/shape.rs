//! The geometry of a file tree, which follows from the size, the level and whether it is encrypted.

use crate::{Address, Level, MAX_PAYLOAD_BYTES, SPAN_BYTES};

/// The most file bytes under a leaf.
pub(crate) const LEAF_SIZE: u64 = MAX_PAYLOAD_BYTES as u64;
/// Bee's limit on the layers of parents.
const MAX_HEIGHT: u32 = 7;
/// A parent's span has this plus the level's number in its top byte, unless the level is none.
const LEVEL_MARK: u8 = 0x80;
const MAX_MARKED_SIZE: u64 = (1 << 56) - 1;

/// What all the parents of one tree have in common.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Scheme {
    pub level: Level,
    pub encrypted: bool,
}

/// How one parent divides its bytes among its children.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    /// The file bytes under each data child but the last.
    pub child_size: u64,
    pub data_count: usize,
    pub parity_count: usize,
}

impl Scheme {
    /// The scheme and the size that a decrypted span gives, unless no tree can have such a span.
    pub fn from_span(span: [u8; SPAN_BYTES], encrypted: bool) -> Option<(Scheme, u64)> {
        let number = u64::from_le_bytes(span);
        let (level, size) = match span[7].checked_sub(LEVEL_MARK) {
            None => (Level::None, number),
            Some(0) => return None,
            Some(mark) => (Level::from_number(mark)?, number & MAX_MARKED_SIZE),
        };
        let scheme = Scheme { level, encrypted };
        (size <= scheme.max_size()).then_some((scheme, size))
    }

    /// The span of the node over `size` file bytes.
    pub fn span(self, size: u64) -> [u8; SPAN_BYTES] {
        let mut span = size.to_le_bytes();
        if size > LEAF_SIZE && self.level != Level::None {
            span[7] = LEVEL_MARK + self.level.number();
        }
        span
    }

    pub fn max_data(self) -> usize {
        self.level.max_data(self.encrypted)
    }

    pub fn parities(self, data_count: usize) -> usize {
        self.level.parities(data_count, self.encrypted)
    }

    /// The size of the largest file.
    pub fn max_size(self) -> u64 {
        let by_height = LEAF_SIZE * (self.max_data() as u64).pow(MAX_HEIGHT);
        if self.level == Level::None { by_height } else { by_height.min(MAX_MARKED_SIZE) }
    }

    /// The shape of the parent over `size` bytes, which is more than a leaf holds and at most [`Self::max_size`].
    pub fn shape(self, size: u64) -> Shape {
        let branching = self.max_data() as u64;
        let mut child_size = LEAF_SIZE;
        while child_size * branching < size {
            child_size *= branching;
        }
        let data_count = size.div_ceil(child_size) as usize;
        Shape { child_size, data_count, parity_count: self.parities(data_count) }
    }

    /// The bytes that a parent spends on each data child.
    pub fn reference_bytes(self) -> usize {
        if self.encrypted { 64 } else { 32 }
    }

    /// The payload length, without padding or filler, of the node over `size` bytes.
    pub fn payload_bytes(self, size: u64) -> usize {
        if size <= LEAF_SIZE {
            return size as usize;
        }
        let shape = self.shape(size);
        shape.data_count * self.reference_bytes() + shape.parity_count * 32
    }
}

/// The first position of each address whose loss alone would cost a group more shards than it has parities.
///
/// A group with no parities was not meant to survive any loss, and has no such positions.
pub(crate) fn repeated_positions(addresses: &[Address], parity_count: usize) -> Vec<usize> {
    if parity_count == 0 {
        return Vec::new();
    }
    let mut positions: Vec<usize> = (0..addresses.len()).collect();
    positions.sort_by_key(|&position| &addresses[position]);
    let runs = positions.chunk_by(|&a, &b| addresses[a] == addresses[b]);
    runs.filter(|run| run.len() > parity_count).map(|run| run[0]).collect()
}
