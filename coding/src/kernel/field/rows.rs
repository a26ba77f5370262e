//! The two steps of an elimination over any lane type. Rows are short, so neither prepares or allocates anything.

use super::ROW_ALIGN;
use super::product::Lanes;

/// Vectors in [`ROW_ALIGN`] bytes at the narrowest width. Wider lanes use the first few.
const MAX_VECTORS: usize = 4;

#[inline(always)]
pub(super) fn gather<L: Lanes<N>, const N: usize>(lanes: L, factors: &[u8], rows: &[u8], sum: &mut [u8]) {
    let length = sum.len();
    for offset in (0..length).step_by(ROW_ALIGN) {
        let mut totals = [lanes.zero(); MAX_VECTORS];
        for (&factor, row) in factors.iter().zip(rows.chunks_exact(length)) {
            for (total, bytes) in totals.iter_mut().zip(row[offset..][..ROW_ALIGN].as_chunks().0) {
                *total = lanes.multiply_add(*total, factor, lanes.load(bytes));
            }
        }
        for (&total, bytes) in totals.iter().zip(sum[offset..][..ROW_ALIGN].as_chunks_mut().0) {
            add(bytes, lanes.store(total));
        }
    }
}

#[inline(always)]
pub(super) fn scatter<L: Lanes<N>, const N: usize>(lanes: L, factors: &[u8], row: &[u8], sums: &mut [u8]) {
    for offset in (0..row.len()).step_by(ROW_ALIGN) {
        let mut operands = [lanes.load(&[0; N]); MAX_VECTORS];
        for (operand, bytes) in operands.iter_mut().zip(row[offset..][..ROW_ALIGN].as_chunks().0) {
            *operand = lanes.load(bytes);
        }
        for (&factor, sum) in factors.iter().zip(sums.chunks_exact_mut(row.len())) {
            for (&operand, bytes) in operands.iter().zip(sum[offset..][..ROW_ALIGN].as_chunks_mut().0) {
                add(bytes, lanes.store(lanes.multiply_add(lanes.zero(), factor, operand)));
            }
        }
    }
}

#[inline(always)]
fn add<const N: usize>(sum: &mut [u8; N], term: [u8; N]) {
    for (sum, term) in sum.iter_mut().zip(term) {
        *sum ^= term;
    }
}
