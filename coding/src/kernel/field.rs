//! Matrix products over GF(2^8).

use reed_solomon_erasure::galois_8::{mul_slice, mul_slice_xor};

/// Sets `outputs` to `matrix × inputs`.
///
/// The matrix is in row order, with a row for each output and a column for each input. There is at least one input,
/// and all inputs and outputs have the same length.
pub(crate) fn multiply(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    assert_eq!(matrix.len(), inputs.len() * outputs.len());
    for (row, output) in matrix.chunks_exact(inputs.len()).zip(outputs) {
        mul_slice(row[0], inputs[0], output);
        for (&factor, input) in row.iter().zip(inputs).skip(1) {
            mul_slice_xor(factor, input, output);
        }
    }
}
