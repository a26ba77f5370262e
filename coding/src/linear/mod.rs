//! Random linear coding over GF(2^8).
//!
//! Data is cut into equal pieces, and a fragment is a combination of them, with one coefficient for each piece. Any
//! fragments whose coefficients have full rank give the data back. No length that a function here is given makes it
//! panic.

mod decoder;
mod encoder;
mod fingerprint;
mod sift;
mod tableau;

pub use decoder::{Decoder, LinearError, Rank, Row};
pub use encoder::{coefficients, combine, encode, piece_bytes, pieces};
pub use sift::{SIFT_EFFORT, sift};

/// The most pieces that data can be cut into.
pub const MAX_PIECES: usize = 256;

fn is_piece_count(pieces: usize) -> bool {
    (1..=MAX_PIECES).contains(&pieces)
}
