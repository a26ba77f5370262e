//! Large matrix products with AVX2, in three shuffles for two outputs where nibble tables take four.
//!
//! The product becomes three over the [`super::subfield`]. Its elements are nibbles, so one shuffle serves two outputs.

use std::arch::x86_64::*;

use super::avx2::{load, look_up, nibbles, store};
use super::product::prefetch;
use super::subfield::{JOIN, PAIR_PRODUCTS, PARTS, SPLIT_NIBBLES, Table, paired_parts};

/// A tile is this many pairs of outputs by two vectors, which measured best.
const TILE_PAIRS: usize = 5;
const STRIP_BYTES: usize = 64;
/// Outputs in one pass over the inputs, so that their tables stay in the second-level cache.
const PASS_ROWS: usize = 130;

type Strip = [__m256i; 2];

/// Whether a product is large enough to repay splitting the inputs, joining the outputs and laying out the tables.
pub(super) fn is_worthwhile(rows: usize, columns: usize, length: usize) -> bool {
    rows >= 6 && columns >= 16 && length >= 8 * STRIP_BYTES
}

/// Inputs are at least a strip long.
#[target_feature(enable = "avx2")]
pub(super) fn multiply(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    let columns = inputs.len();
    let length = inputs[0].len();
    let mut operands = [(); PARTS].map(|()| vec![[_mm256_setzero_si256(); 2]; columns]);
    for (matrix, outputs) in matrix.chunks(PASS_ROWS * columns).zip(outputs.chunks_mut(PASS_ROWS)) {
        let tables = tables(matrix, columns);
        for offset in (0..length).step_by(STRIP_BYTES) {
            // Outputs are set, not added to, so the last strip may overlap the one before it.
            let offset = offset.min(length - STRIP_BYTES);
            let [a, b, sum] = &mut operands;
            for (((input, a), b), sum) in inputs.iter().zip(a).zip(b).zip(sum) {
                [*a, *b, *sum] = split(&input[offset..][..STRIP_BYTES]);
            }
            for (tables, outputs) in tables.chunks(PARTS * columns * TILE_PAIRS).zip(outputs.chunks_mut(2 * TILE_PAIRS))
            {
                match outputs.len().div_ceil(2) {
                    1 => tile::<1>(tables, &operands, outputs, offset),
                    2 => tile::<2>(tables, &operands, outputs, offset),
                    3 => tile::<3>(tables, &operands, outputs, offset),
                    4 => tile::<4>(tables, &operands, outputs, offset),
                    _ => tile::<TILE_PAIRS>(tables, &operands, outputs, offset),
                }
            }
        }
    }
}

/// The tables in the order in which tiles read them: by band of rows, part, column and pair of rows.
fn tables(matrix: &[u8], columns: usize) -> Vec<Table> {
    let mut tables = Vec::with_capacity((matrix.len() / columns).div_ceil(2) * PARTS * columns);
    let mut factors = Vec::new();
    for band in matrix.chunks(2 * TILE_PAIRS * columns) {
        let pairs = band.chunks(2 * columns);
        let count = pairs.len();
        factors.resize(count * columns, [0; PARTS]);
        for (index, pair) in pairs.enumerate() {
            // An odd row is paired with itself.
            let first = &pair[..columns];
            let second = &pair[pair.len() - columns..];
            for ((column, &first), &second) in factors.chunks_exact_mut(count).zip(first).zip(second) {
                column[index] = paired_parts(first, second);
            }
        }
        for part in 0..PARTS {
            tables.extend(factors.iter().map(|parts| PAIR_PRODUCTS[usize::from(parts[part])]));
        }
    }
    tables
}

#[inline]
#[target_feature(enable = "avx2")]
fn split(strip: &[u8]) -> [Strip; PARTS] {
    prefetch(strip);
    let mut parts = [[_mm256_setzero_si256(); 2]; PARTS];
    for (half, bytes) in strip.as_chunks().0.iter().enumerate() {
        let [low, high] = nibbles(load(bytes));
        let [a, b] = nibbles(_mm256_xor_si256(look_up(&SPLIT_NIBBLES[0], low), look_up(&SPLIT_NIBBLES[1], high)));
        parts[0][half] = a;
        parts[1][half] = b;
        parts[2][half] = _mm256_xor_si256(a, b);
    }
    parts
}

#[target_feature(enable = "avx2")]
fn tile<const PAIRS: usize>(
    tables: &[Table],
    operands: &[Vec<Strip>; PARTS],
    outputs: &mut [&mut [u8]],
    offset: usize,
) {
    let mut sums = [[[_mm256_setzero_si256(); 2]; PAIRS]; PARTS];
    let (tables, _) = tables.as_chunks::<PAIRS>();
    for (part, operands) in operands.iter().enumerate() {
        let mut pairs = [[_mm256_setzero_si256(); 2]; PAIRS];
        for (&[left, right], tables) in operands.iter().zip(&tables[part * operands.len()..]) {
            for (sum, table) in pairs.iter_mut().zip(tables) {
                *sum =
                    [_mm256_xor_si256(sum[0], look_up(table, left)), _mm256_xor_si256(sum[1], look_up(table, right))];
            }
        }
        sums[part] = pairs;
    }
    for (pair, outputs) in outputs.chunks_mut(2).take(PAIRS).enumerate() {
        let mut joined = [[_mm256_setzero_si256(); 2]; 2];
        for (sums, table) in sums.iter().zip(&JOIN) {
            for (half, &sum) in sums[pair].iter().enumerate() {
                for (strip, nibble) in joined.iter_mut().zip(nibbles(sum)) {
                    strip[half] = _mm256_xor_si256(strip[half], look_up(table, nibble));
                }
            }
        }
        for (output, [left, right]) in outputs.iter_mut().zip(joined) {
            output[offset..][..STRIP_BYTES].copy_from_slice([store(left), store(right)].as_flattened());
        }
    }
}
