//! Making fragments.

use std::ops::Range;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::is_piece_count;
use crate::kernel;

/// Some of the pieces themselves, concatenated. It copies only if the padding is among them.
pub fn pieces(data: &bytes::Bytes, pieces: usize, wanted: Range<usize>) -> bytes::Bytes {
    let size = piece_bytes(data.len(), pieces);
    let [start, end] = [wanted.start, wanted.end.max(wanted.start)].map(|piece| piece.min(pieces) * size);
    let present = data.slice(start.min(data.len())..end.min(data.len()));
    if present.len() == end - start {
        return present;
    }
    [&present[..], &vec![0; end - start - present.len()]].concat().into()
}

/// Bounds the memory that a range from a peer can ask for.
const MAX_ROWS_AT_ONCE: usize = 1 << 16;

/// Rows `rows` of the endless matrix of `seed`, `pieces` bytes each, concatenated.
///
/// The matrix is the ChaCha20 keystream (RFC 8439) with `seed` as the key, a zero nonce and the counter starting at 0.
/// Row `u` starts at byte `u × pieces`. The result is empty if `pieces` is not from 1 to [`super::MAX_PIECES`], or
/// if more than 65,536 rows are asked for at once.
pub fn coefficients(seed: &[u8; 32], pieces: usize, rows: Range<usize>) -> Vec<u8> {
    if !is_piece_count(pieces) || rows.len() > MAX_ROWS_AT_ONCE {
        return Vec::new();
    }
    // The generator seeks in words of four bytes.
    let start = rows.start as u128 * pieces as u128;
    let skipped = (start % 4) as usize;
    let mut keystream = ChaCha20Rng::from_seed(*seed);
    keystream.set_word_pos(start / 4);
    let mut bytes = vec![0; skipped + rows.len() * pieces];
    keystream.fill_bytes(&mut bytes);
    bytes.drain(..skipped);
    bytes
}

/// The size of each piece, and so of each fragment, of `length` bytes of data. It is at least 1.
pub fn piece_bytes(length: usize, pieces: usize) -> usize {
    length.div_ceil(pieces.max(1)).max(1)
}

/// Cuts `data` into `pieces` zero-padded pieces, and returns one fragment for each row of `coefficients`, concatenated.
///
/// The result is empty if `pieces` is not from 1 to [`super::MAX_PIECES`], or the last row is not whole.
pub fn encode(data: &[u8], pieces: usize, coefficients: &[u8]) -> Vec<u8> {
    if !is_piece_count(pieces) {
        return Vec::new();
    }
    let length = piece_bytes(data.len(), pieces);
    let whole = data.chunks_exact(length);
    let mut padded = whole.remainder().to_vec();
    padded.resize((pieces - whole.len()) * length, 0);
    combine(coefficients, &whole.chain(padded.chunks_exact(length)).collect::<Vec<_>>())
}

/// One combination of `inputs` for each row of `coefficients`, concatenated. A row has one byte for each input.
///
/// The result is empty if there are no inputs, their lengths differ, or the last row is not whole.
pub fn combine(coefficients: &[u8], inputs: &[&[u8]]) -> Vec<u8> {
    let length = inputs.first().map_or(0, |input| input.len());
    let fits = inputs.iter().all(|input| input.len() == length) && coefficients.len().is_multiple_of(inputs.len());
    if length == 0 || !fits {
        return Vec::new();
    }
    let mut outputs = vec![0; coefficients.len() / inputs.len() * length];
    kernel::multiply(coefficients, inputs, &mut outputs.chunks_exact_mut(length).collect::<Vec<_>>());
    outputs
}
