//! The units of the two slot files, and the places in them where a record can lie.

/// A slot holds a chunk's first holding and then the chunk, so most writes touch one file.
pub const SLOT_BYTES: usize = 4352;
/// The head of a slot, which is the part for the holding. The rest is its body.
pub const HEAD_BYTES: usize = 96;
/// A cell holds any small record: a lease, or a further holding.
pub const CELL_BYTES: usize = 128;

/// One of the two slot files. It indexes the arrays that have something for each.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Area {
    Slots = 0,
    Cells = 1,
}

impl Area {
    pub const BOTH: [Area; 2] = [Area::Slots, Area::Cells];
}

/// Something that can be erased.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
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
