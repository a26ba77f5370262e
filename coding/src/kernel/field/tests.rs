use std::array;

use proptest::prelude::*;

use super::product::Lanes;
use super::tables::AFFINE;
use super::*;
use crate::SHARD_BYTES;
use crate::kernel::testing::{on_hardware, random_bytes, seeded};

/// GFNI's affine instruction on `N` bytes, bit by bit. A faulty one gets a single factor wrong.
#[derive(Clone, Copy)]
struct Software<const N: usize> {
    faulty: bool,
}

impl<const N: usize> Lanes<N> for Software<N> {
    type Vector = [u8; N];
    type Operand = [u8; N];

    fn zero(self) -> [u8; N] {
        [0; N]
    }

    fn load(self, bytes: &[u8; N]) -> [u8; N] {
        *bytes
    }

    fn multiply_add(self, sum: [u8; N], factor: u8, operand: [u8; N]) -> [u8; N] {
        let matrix = (AFFINE[usize::from(factor)] ^ u64::from(self.faulty && factor == 200)).to_le_bytes();
        let bit = |byte: u8, index: usize| ((matrix[7 - index] & byte).count_ones() as u8 & 1) << index;
        array::from_fn(|lane| (0..8).fold(sum[lane], |sum, index| sum ^ bit(operand[lane], index)))
    }

    fn store(self, vector: [u8; N]) -> [u8; N] {
        vector
    }
}

impl<const N: usize> Field for Software<N> {
    fn name(&self) -> &'static str {
        "software"
    }

    fn multiply(&self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        Lanes::multiply(*self, matrix, inputs, outputs);
    }

    fn gather(&self, factors: &[u8], rows: &[u8], sum: &mut [u8]) {
        rows::gather(*self, factors, rows, sum);
    }

    fn scatter(&self, factors: &[u8], row: &[u8], sums: &mut [u8]) {
        rows::scatter(*self, factors, row, sums);
    }
}

fn backends() -> Vec<Box<dyn Field>> {
    let software: [Box<dyn Field>; 2] =
        [Box::new(Software::<32> { faulty: false }), Box::new(Software::<64> { faulty: false })];
    candidates().into_iter().filter_map(|(_, backend)| backend).chain(software).collect()
}

#[test]
fn only_sound_back_ends_give_the_known_answer() {
    on_hardware("field", &["avx512-gfni", "avx2-gfni", "avx2"], backends().iter().map(|field| field.name()).collect());
    for field in backends() {
        assert!(is_sound(&*field), "{}", field.name());
    }
    assert!(!is_sound(&Software::<64> { faulty: true }));
}

#[test]
fn one_is_the_identity_matrix_of_gfni() {
    assert_eq!(AFFINE[1], 0x0102_0408_1020_4080);
}

#[test]
fn large_products_match_the_portable_ones() {
    let shapes = (5..=21).map(|rows| (rows, 16 + rows % 3, 505 + rows)).chain([(131, 17, 576), (263, 256, 513)]);
    for (rows, columns, length) in shapes {
        let matrix = random_bytes(1, rows * columns);
        let bytes = random_bytes(2, columns * length);
        let inputs: Vec<&[u8]> = bytes.chunks(length).collect();
        let product = |field: &dyn Field| {
            let mut outputs = vec![0xa5; rows * length];
            field.multiply(&matrix, &inputs, &mut outputs.chunks_mut(length).collect::<Vec<_>>());
            outputs
        };
        for field in candidates().into_iter().filter_map(|(_, backend)| backend) {
            assert!(product(&*field) == product(&Portable), "{}, {rows} × {columns} × {length}", field.name());
        }
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn row_steps_match_the_portable_ones(seed: u64, count in 0..20usize, blocks in 1..4usize) {
        let factors = random_bytes(seed, count);
        let length = blocks * ROW_ALIGN;
        let row = random_bytes(seed ^ 1, length);
        let rows = random_bytes(seed ^ 2, count * length);
        let steps = |field: &dyn Field| {
            let mut sum = row.clone();
            let mut sums = rows.clone();
            field.gather(&factors, &rows, &mut sum);
            field.scatter(&factors, &row, &mut sums);
            (sum, sums)
        };
        for field in backends() {
            prop_assert!(steps(&*field) == steps(&Portable), "{}", field.name());
        }
    }

    #[test]
    fn products_match_the_portable_ones(seed: u64, rows in 0..14usize, columns in 1..20usize, any_length in 0..600usize) {
        let matrix = random_bytes(seed, rows * columns);
        for length in [0, 1, 63, 64, 65, 127, 128, 129, SHARD_BYTES, any_length] {
            let inputs: Vec<_> = (1..=columns).map(|column| random_bytes(seed ^ column as u64, length)).collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
            let product = |field: &dyn Field| {
                let mut outputs = vec![vec![0xa5; length]; rows];
                field.multiply(&matrix, &inputs, &mut outputs.iter_mut().map(Vec::as_mut_slice).collect::<Vec<_>>());
                outputs
            };
            let expected = product(&Portable);
            for field in backends() {
                prop_assert!(product(&*field) == expected, "{}, {} bytes", field.name(), length);
            }
        }
    }
}
