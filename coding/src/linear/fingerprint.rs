//! Short linear images of fragments, which obey the same equations as the fragments do.

use rand::Rng;

use super::Row;
use crate::kernel::{self, ROW_ALIGN};

pub(super) const FINGERPRINT_BYTES: usize = ROW_ALIGN;
/// The secret matrix is drawn this many rows at a time, which stay in the first-level cache.
const STEP: usize = 128;

/// Each row's coefficients, followed by its fragment times a random matrix.
///
/// Whoever does not know the matrix cannot change a fragment and keep `n` bytes of its fingerprint, but once in 256^n.
pub(super) fn fingerprinted(rows: &[&Row], piece_bytes: usize, random: &mut impl Rng) -> Vec<Vec<u8>> {
    let mut fingerprints = vec![[0; FINGERPRINT_BYTES]; rows.len()];
    let mut matrix = vec![0; STEP * FINGERPRINT_BYTES];
    for start in (0..piece_bytes).step_by(STEP) {
        let count = STEP.min(piece_bytes - start);
        let matrix = &mut matrix[..count * FINGERPRINT_BYTES];
        random.fill_bytes(matrix);
        for (row, fingerprint) in rows.iter().zip(&mut fingerprints) {
            kernel::gather(&row.fragment[start..][..count], matrix, fingerprint);
        }
    }
    rows.iter().zip(fingerprints).map(|(row, fingerprint)| [&row.coefficients[..], &fingerprint].concat()).collect()
}
