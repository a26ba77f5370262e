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

    /// The matrix product. A back end may have a better way for some shapes.
    #[inline(always)]
    fn multiply(self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        multiply(self, matrix, inputs, outputs);
    }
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
        if outputs.len() <= TILE_ROWS {
            // Each input is used once, so fetching it can overlap the arithmetic.
            band(lanes, &bands, inputs, Fetch { offset }, outputs, offset);
            continue;
        }
        operands.clear();
        for input in inputs {
            operands.push(Fetch { offset }.operands(lanes, input));
        }
        for (factors, outputs) in bands.chunks_exact(inputs.len()).zip(outputs.chunks_mut(TILE_ROWS)) {
            band(lanes, factors, &operands, Prepared, outputs, offset);
        }
    }
}

/// How a tile gets the operands of a column. A closure would not inherit the back end's instructions.
trait Source<L: Lanes<N>, const N: usize, Column>: Copy {
    fn operands(self, lanes: L, column: &Column) -> [L::Operand; 2];
}

#[derive(Clone, Copy)]
struct Fetch {
    offset: usize,
}

impl<L: Lanes<N>, const N: usize> Source<L, N, &[u8]> for Fetch {
    #[inline(always)]
    fn operands(self, lanes: L, input: &&[u8]) -> [L::Operand; 2] {
        let strip = &input[self.offset..self.offset + 2 * N];
        prefetch(strip);
        let (strip, _) = strip.as_chunks();
        [lanes.load(&strip[0]), lanes.load(&strip[1])]
    }
}

#[derive(Clone, Copy)]
struct Prepared;

impl<L: Lanes<N>, const N: usize> Source<L, N, [L::Operand; 2]> for Prepared {
    #[inline(always)]
    fn operands(self, _: L, column: &[L::Operand; 2]) -> [L::Operand; 2] {
        *column
    }
}

#[inline(always)]
fn band<L: Lanes<N>, const N: usize, C>(
    lanes: L,
    factors: &[[u8; TILE_ROWS]],
    columns: &[C],
    source: impl Source<L, N, C>,
    outputs: &mut [&mut [u8]],
    offset: usize,
) {
    match outputs.len() {
        0 => {}
        1 => tile::<L, N, C, 1>(lanes, factors, columns, source, outputs, offset),
        2 => tile::<L, N, C, 2>(lanes, factors, columns, source, outputs, offset),
        3 => tile::<L, N, C, 3>(lanes, factors, columns, source, outputs, offset),
        4 => tile::<L, N, C, 4>(lanes, factors, columns, source, outputs, offset),
        _ => tile::<L, N, C, TILE_ROWS>(lanes, factors, columns, source, outputs, offset),
    }
}

/// Asks for the bytes three cache lines on. The processor does not follow a hundred inputs by itself.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
pub(super) fn prefetch(strip: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has SSE, and a prefetch of any address is harmless.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(strip.as_ptr().wrapping_add(192).cast());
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
fn tile<L: Lanes<N>, const N: usize, C, const ROWS: usize>(
    lanes: L,
    factors: &[[u8; TILE_ROWS]],
    columns: &[C],
    source: impl Source<L, N, C>,
    outputs: &mut [&mut [u8]],
    offset: usize,
) {
    let mut sums = [[lanes.zero(); 2]; ROWS];
    for (column, factors) in columns.iter().zip(factors) {
        let [left, right] = source.operands(lanes, column);
        for (sum, &factor) in sums.iter_mut().zip(factors) {
            *sum = [lanes.multiply_add(sum[0], factor, left), lanes.multiply_add(sum[1], factor, right)];
        }
    }
    for (row, sum) in sums.iter().enumerate() {
        outputs[row][offset..offset + 2 * N].copy_from_slice([lanes.store(sum[0]), lanes.store(sum[1])].as_flattened());
    }
}
