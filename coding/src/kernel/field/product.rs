//! The matrix product over any lane type.
//!
//! Everything is inlined into a back end's `multiply`, where its instructions are enabled.

use super::{Field, Portable};

/// A tile is this many outputs by two vectors. Five measured best with AVX2's sixteen registers.
const TILE_ROWS: usize = 5;

/// Arithmetic on `N` field elements at once.
pub(super) trait Lanes<const N: usize>: Copy {
    type Vector: Copy;
    /// Input, in a form that serves every factor.
    type Operand: Copy;

    fn zero(self) -> Self::Vector;
    fn load(self, bytes: &[u8; N]) -> Self::Operand;
    /// `sum + factor × operand`.
    fn multiply_add(self, sum: Self::Vector, factor: u8, operand: Self::Operand) -> Self::Vector;
    fn store(self, vector: Self::Vector) -> [u8; N];
}

/// Works down one narrow strip of all the shards at a time, so that each input is fetched and prepared only once.
#[inline(always)]
pub(super) fn multiply<L: Lanes<N>, const N: usize>(
    lanes: L,
    matrix: &[u8],
    inputs: &[&[u8]],
    outputs: &mut [&mut [u8]],
) {
    let length = inputs[0].len();
    let Some(last_strip) = length.checked_sub(2 * N) else {
        return Portable.multiply(matrix, inputs, outputs);
    };
    let bands = bands(matrix, inputs.len());
    let mut operands = Vec::with_capacity(inputs.len());
    for offset in (0..length).step_by(2 * N) {
        // Outputs are set, not added to, so the last strip may overlap the one before it.
        let offset = offset.min(last_strip);
        operands.clear();
        for input in inputs {
            let (strip, _) = input[offset..offset + 2 * N].as_chunks();
            operands.push([lanes.load(&strip[0]), lanes.load(&strip[1])]);
        }
        for (factors, outputs) in bands.chunks_exact(inputs.len()).zip(outputs.chunks_mut(TILE_ROWS)) {
            match outputs.len() {
                1 => tile::<L, N, 1>(lanes, factors, &operands, outputs, offset),
                2 => tile::<L, N, 2>(lanes, factors, &operands, outputs, offset),
                3 => tile::<L, N, 3>(lanes, factors, &operands, outputs, offset),
                4 => tile::<L, N, 4>(lanes, factors, &operands, outputs, offset),
                _ => tile::<L, N, TILE_ROWS>(lanes, factors, &operands, outputs, offset),
            }
        }
    }
}

/// The matrix in the order in which tiles read it: each band of rows, column by column.
fn bands(matrix: &[u8], column_count: usize) -> Vec<[u8; TILE_ROWS]> {
    let rows = matrix.chunks_exact(column_count);
    let mut bands = vec![[0; TILE_ROWS]; rows.len().div_ceil(TILE_ROWS) * column_count];
    for (index, row) in rows.enumerate() {
        for (column, &factor) in bands[index / TILE_ROWS * column_count..].iter_mut().zip(row) {
            column[index % TILE_ROWS] = factor;
        }
    }
    bands
}

#[inline(always)]
fn tile<L: Lanes<N>, const N: usize, const ROWS: usize>(
    lanes: L,
    factors: &[[u8; TILE_ROWS]],
    operands: &[[L::Operand; 2]],
    outputs: &mut [&mut [u8]],
    offset: usize,
) {
    let mut sums = [[lanes.zero(); 2]; ROWS];
    for (&[left, right], factors) in operands.iter().zip(factors) {
        for (sum, &factor) in sums.iter_mut().zip(factors) {
            *sum = [lanes.multiply_add(sum[0], factor, left), lanes.multiply_add(sum[1], factor, right)];
        }
    }
    for (row, sum) in sums.iter().enumerate() {
        outputs[row][offset..offset + 2 * N].copy_from_slice([lanes.store(sum[0]), lanes.store(sum[1])].as_flattened());
    }
}
