//! Data of unknown length within a body: pieces that each follow their length in four big-endian bytes, and then a
//! length of zero. The blocks of an append and a framed download are sent so.

use bytes::{Buf, Bytes};

/// What follows the last piece.
pub const END: Bytes = Bytes::from_static(&[0; 4]);
/// Any length that fits four bytes would do.
const MAX_PIECE_BYTES: usize = 1 << 30;

/// `data` as lengths and pieces in turn, without a copy. Empty data gives nothing, since a length of zero is the end.
pub fn encode(data: &Bytes) -> Vec<Bytes> {
    let length = |piece: &[u8]| Bytes::copy_from_slice(&(piece.len() as u32).to_be_bytes());
    data.chunks(MAX_PIECE_BYTES).flat_map(|piece| [length(piece), data.slice_ref(piece)]).collect()
}

/// What a [`Decoder`] finds.
pub enum Decoded {
    /// All or part of a piece.
    Data(Bytes),
    /// A length of zero.
    End,
}

/// Takes a body that is cut anywhere, and copies none of the data.
#[derive(Default)]
pub struct Decoder {
    /// The bytes of the next length that have come so far.
    length: Vec<u8>,
    /// The bytes of the present piece that are still to come.
    left: usize,
}

impl Decoder {
    /// Consumes the start of `unread`. `None` means that it has consumed all, and needs more.
    pub fn decode(&mut self, unread: &mut Bytes) -> Option<Decoded> {
        while self.left == 0 {
            self.length.push(unread.try_get_u8().ok()?);
            if let Ok(length) = <[u8; 4]>::try_from(&self.length[..]) {
                self.length.clear();
                self.left = u32::from_be_bytes(length) as usize;
                if self.left == 0 {
                    return Some(Decoded::End);
                }
            }
        }
        let data = unread.split_to(self.left.min(unread.len()));
        self.left -= data.len();
        (!data.is_empty()).then_some(Decoded::Data(data))
    }
}
