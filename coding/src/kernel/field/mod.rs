//! Matrix products over GF(2^8).
//!
//! The plain code of `reed-solomon-erasure` is the portable back end. Its SIMD code is compiled for Haswell with no
//! check at run time, so a binary with it would not run on every processor.

#[cfg(target_arch = "x86_64")]
#[macro_use]
mod back_end;

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod gfni;
#[cfg(target_arch = "x86_64")]
mod karatsuba;
#[cfg(any(target_arch = "x86_64", test))]
mod product;
#[cfg(any(target_arch = "x86_64", test))]
mod rows;
#[cfg(target_arch = "x86_64")]
mod subfield;
#[cfg(any(target_arch = "x86_64", test))]
mod tables;
#[cfg(test)]
mod tests;

use reed_solomon_erasure::galois_8::{mul_slice, mul_slice_xor};

use super::dispatch::Candidate;

/// The rows of an elimination are padded to a multiple of this, which every back end's vectors divide.
pub(crate) const ROW_ALIGN: usize = 128;

/// A back end.
pub(super) trait Field: Send + Sync {
    fn name(&self) -> &'static str;

    /// Does [`super::multiply`], which has checked the shapes.
    fn multiply(&self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]);

    /// Does [`super::gather`], which has checked the shapes.
    fn gather(&self, factors: &[u8], rows: &[u8], sum: &mut [u8]);

    /// Does [`super::scatter`], which has checked the shapes.
    fn scatter(&self, factors: &[u8], row: &[u8], sums: &mut [u8]);
}

/// The `reed-solomon-erasure` crate.
pub(super) struct Portable;

impl Field for Portable {
    fn name(&self) -> &'static str {
        "portable"
    }

    fn multiply(&self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        for (row, output) in matrix.chunks_exact(inputs.len()).zip(outputs) {
            mul_slice(row[0], inputs[0], output);
            for (&factor, input) in row.iter().zip(inputs).skip(1) {
                mul_slice_xor(factor, input, output);
            }
        }
    }

    fn gather(&self, factors: &[u8], rows: &[u8], sum: &mut [u8]) {
        for (&factor, row) in factors.iter().zip(rows.chunks_exact(sum.len())) {
            mul_slice_xor(factor, row, sum);
        }
    }

    fn scatter(&self, factors: &[u8], row: &[u8], sums: &mut [u8]) {
        for (&factor, sum) in factors.iter().zip(sums.chunks_exact_mut(row.len())) {
            mul_slice_xor(factor, row, sum);
        }
    }
}

/// The vector back ends of this architecture, fastest first.
pub(super) fn candidates() -> Vec<Candidate<dyn Field>> {
    vec![
        #[cfg(target_arch = "x86_64")]
        (super::dispatch::Width::Avx512, gfni::Gfni512::detect().map(|field| Box::new(field) as _)),
        #[cfg(target_arch = "x86_64")]
        (super::dispatch::Width::Avx2, gfni::Gfni256::detect().map(|field| Box::new(field) as _)),
        #[cfg(target_arch = "x86_64")]
        (super::dispatch::Width::Avx2, avx2::Avx2::detect().map(|field| Box::new(field) as _)),
    ]
}

/// The known-answer check: every factor, on a length that no vector divides, with [`Portable`] giving the answer.
pub(super) fn is_sound(field: &(dyn Field + 'static)) -> bool {
    const LENGTH: usize = 519;
    let columns = 19;
    let bytes: Vec<u8> = (0..columns * LENGTH).map(|index| index as u8).collect();
    let inputs: Vec<&[u8]> = bytes.chunks(LENGTH).collect();
    let product = |field: &dyn Field, rows: usize| {
        let mut outputs = vec![0; rows * LENGTH];
        field.multiply(&bytes[..rows * columns], &inputs, &mut outputs.chunks_mut(LENGTH).collect::<Vec<_>>());
        let (sum, sums) = outputs[..rows * ROW_ALIGN].split_at_mut(ROW_ALIGN);
        field.gather(&bytes[1..rows], sums, sum);
        field.scatter(&bytes[1..rows], sum, sums);
        outputs
    };
    // Few rows and many may take different ways.
    [5, 14].into_iter().all(|rows| product(field, rows) == product(&Portable, rows))
}
