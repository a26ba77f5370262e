//! Bee's Reed-Solomon code, as interpolation.
//!
//! At each byte offset, the shard at position i holds the value at i of one polynomial over GF(2^8), whose degree is
//! below the data count. Encoding and decoding both evaluate it at new positions. Lagrange's formula gives just the
//! rows that are wanted in quadratic time, where inverting the generator matrix would take cubic time for all of them.
//! That is why this is not the codec of `reed-solomon-erasure`, which a test compares it with (docs/kernels.md has the
//! times).

use std::sync::OnceLock;

use crate::{Level, kernel};

/// The order of the field's multiplicative group.
const ORDER: usize = 255;
/// x^8 + x^4 + x^3 + x^2 + 1.
const MODULUS: u16 = 0x11d;

/// The powers of x, which generates the group.
static POWERS: [u8; ORDER] = {
    let mut powers = [0; ORDER];
    let mut power = 1u16;
    let mut exponent = 0;
    while exponent < ORDER {
        powers[exponent] = power as u8;
        power = if power & 0x80 == 0 { power << 1 } else { (power << 1) ^ MODULUS };
        exponent += 1;
    }
    powers
};

/// The entry for zero is zero, so a sum over all differences skips a position's difference from itself.
static LOGARITHMS: [u8; 256] = {
    let mut logarithms = [0; 256];
    let mut exponent = 0;
    while exponent < ORDER {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

/// Fills `parities` with those of a group of `data` shards, back to back.
pub fn encode(level: Level, encrypted: bool, data: &[&[u8]], parities: &mut [u8]) {
    /// Nearly every group is full, so those matrices are kept.
    static FULL: [[OnceLock<Vec<u8>>; 2]; Level::ALL.len()] = [const { [const { OnceLock::new() }; 2] }; _];
    let matrix = || {
        let positions: Vec<usize> = (0..data.len() + level.parities(data.len(), encrypted)).collect();
        coefficients(&positions[..data.len()], &positions[data.len()..])
    };
    if data.len() == level.max_data(encrypted) {
        apply(FULL[usize::from(level.number())][usize::from(encrypted)].get_or_init(matrix), data, parities);
    } else {
        apply(&matrix(), data, parities);
    }
}

/// Fills `outputs` with the shards at the `wanted` positions, back to back, from `shards` at the `known` positions.
///
/// There are as many known positions as the group has data shards. They are distinct, and none of them is wanted.
pub fn interpolate(known: &[usize], shards: &[&[u8]], wanted: &[usize], outputs: &mut [u8]) {
    apply(&coefficients(known, wanted), shards, outputs);
}

fn apply(matrix: &[u8], shards: &[&[u8]], outputs: &mut [u8]) {
    if !matrix.is_empty() {
        kernel::multiply(matrix, shards, &mut outputs.chunks_exact_mut(shards[0].len()).collect::<Vec<_>>());
    }
}

/// One row for each wanted position, by the barycentric form of Lagrange's formula, worked in logarithms.
fn coefficients(known: &[usize], wanted: &[usize]) -> Vec<u8> {
    let log_difference = |a: usize, b: usize| usize::from(LOGARITHMS[a ^ b]);
    // The positions below a power of two are closed under subtraction, so each has the same product of differences
    // from all the others. Dividing out the few unknown positions is quicker than multiplying up the many known ones.
    let size = known.iter().chain(wanted).max().map_or(0, |last| (last + 1).next_power_of_two());
    let mut is_known = [false; 256];
    known.iter().for_each(|&position| is_known[position] = true);
    let unknown: Vec<usize> = (0..size).filter(|&position| !is_known[position]).collect();
    let log_all: usize = (0..size).map(|other| log_difference(0, other)).sum();
    let log_product =
        |at: usize| (log_all - unknown.iter().map(|&other| log_difference(at, other)).sum::<usize>()) % ORDER;
    let log_denominators: Vec<usize> = known.iter().map(|&position| log_product(position)).collect();
    let mut matrix = Vec::with_capacity(known.len() * wanted.len());
    for &target in wanted {
        debug_assert!(!known.contains(&target));
        // Two logarithms are taken from it, and it must not fall below zero.
        let log_numerator = log_product(target) + 2 * ORDER;
        matrix.extend(known.iter().zip(&log_denominators).map(|(&position, log_denominator)| {
            POWERS[(log_numerator - log_denominator - log_difference(target, position)) % ORDER]
        }));
    }
    matrix
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};
    use rand_chacha::ChaCha8Rng;
    use reed_solomon_erasure::galois_8::ReedSolomon;

    use super::*;

    fn parities(data: &[&[u8]], count: usize) -> Vec<u8> {
        let positions: Vec<usize> = (0..data.len() + count).collect();
        let (known, wanted) = positions.split_at(data.len());
        let mut outputs = vec![0xff; count * data[0].len()];
        interpolate(known, data, wanted, &mut outputs);
        outputs
    }

    #[test]
    fn parities_match_the_vector_of_bees_library() {
        let data: [&[u8]; 5] = [&[0, 1], &[4, 5], &[2, 3], &[6, 7], &[8, 9]];
        assert_eq!(hex::encode(parities(&data, 5)), "0c0d0a0b0e0f5a5b5e5f");
    }

    #[test]
    fn parities_match_the_matrix_codec() {
        let mut rng = ChaCha8Rng::seed_from_u64(1);
        for (level, encrypted) in Level::ALL[1..].iter().flat_map(|&level| [(level, false), (level, true)]) {
            for data_count in [2, 3, 16, 17, level.max_data(encrypted)] {
                let parity_count = level.parities(data_count, encrypted);
                let mut shards = vec![vec![0; 67]; data_count + parity_count];
                shards.iter_mut().for_each(|shard| rng.fill_bytes(shard));
                ReedSolomon::new(data_count, parity_count).unwrap().encode(&mut shards).unwrap();
                let data: Vec<&[u8]> = shards[..data_count].iter().map(Vec::as_slice).collect();
                let mut encoded = vec![0xff; parity_count * 67];
                encode(level, encrypted, &data, &mut encoded);
                assert_eq!(encoded, shards[data_count..].concat(), "{data_count}+{parity_count}");
            }
        }
    }
}
