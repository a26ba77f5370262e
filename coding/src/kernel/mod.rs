//! The bulk arithmetic. All hashing and field work that grows with a file's size passes through here, in batches.
//!
//! Each kernel is written once, in safe code, over a small lane type. A back end is a value of such a type, which only
//! detection of its instructions can construct. [`dispatch`] chooses among them, once.

mod bmt;
mod dispatch;
mod field;
mod keccak;
#[cfg(test)]
mod testing;

pub use dispatch::{KernelError, Kernels, kernels};
pub(crate) use field::ROW_ALIGN;
pub use keccak::keccak256;

/// Hashes each message into the digest at the same index.
pub(crate) fn keccak_many<const N: usize>(messages: &[[u8; N]], digests: &mut [[u8; 32]]) {
    const { assert!(N > 0 && N <= keccak::MAX_MESSAGE_BYTES) };
    assert_eq!(messages.len(), digests.len());
    dispatch::chosen().keccak.hash_many(messages.as_flattened(), N, digests);
}

/// The BMT hash of each `span ‖ payload`, whose length the caller has checked.
pub(crate) fn hash_chunks(chunks: &[&[u8]]) -> Vec<[u8; 32]> {
    bmt::addresses(&*dispatch::chosen().keccak, chunks)
}

/// Sets `outputs` to `matrix × inputs` over GF(2^8).
///
/// The matrix is in row order, with a row for each output and a column for each input. There is at least one input,
/// and all inputs and outputs have the same length.
pub(crate) fn multiply(matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    assert_eq!(matrix.len(), inputs.len() * outputs.len());
    let length = inputs[0].len();
    assert!(inputs.iter().all(|input| input.len() == length) && outputs.iter().all(|output| output.len() == length));
    dispatch::chosen().field.multiply(matrix, inputs, outputs);
}

/// Adds to `sum` each of the concatenated `rows` times its factor. A row is a multiple of [`ROW_ALIGN`] long.
pub(crate) fn gather(factors: &[u8], rows: &[u8], sum: &mut [u8]) {
    assert!(!sum.is_empty() && sum.len().is_multiple_of(ROW_ALIGN) && rows.len() == factors.len() * sum.len());
    dispatch::chosen().field.gather(factors, rows, sum);
}

/// Adds to each of the concatenated `sums` its factor times `row`, which is a multiple of [`ROW_ALIGN`] long.
pub(crate) fn scatter(factors: &[u8], row: &[u8], sums: &mut [u8]) {
    assert!(!row.is_empty() && row.len().is_multiple_of(ROW_ALIGN) && sums.len() == factors.len() * row.len());
    dispatch::chosen().field.scatter(factors, row, sums);
}
