//! AVX2, where a byte shuffle looks up the product of each nibble.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::product::{self, Lanes};
use super::{karatsuba, rows, tables::NIBBLES};

/// Proof that the processor has AVX2.
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Avx2> {
        is_x86_feature_detected!("avx2").then_some(Avx2(()))
    }
}

impl Lanes<32> for Avx2 {
    type Vector = __m256i;
    type Operand = [__m256i; 2];

    #[inline(always)]
    fn zero(self) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8; 32]) -> [__m256i; 2] {
        // SAFETY: `self` proves AVX2.
        unsafe { nibbles(load(bytes)) }
    }

    #[inline(always)]
    fn multiply_add(self, sum: __m256i, factor: u8, operand: [__m256i; 2]) -> __m256i {
        let [low, high] = &NIBBLES[usize::from(factor)].0;
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(_mm256_xor_si256(sum, look_up(low, operand[0])), look_up(high, operand[1])) }
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> [u8; 32] {
        store(vector)
    }

    #[inline(always)]
    fn multiply(self, matrix: &[u8], inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        if karatsuba::is_worthwhile(outputs.len(), inputs.len(), inputs[0].len()) {
            // SAFETY: `self` proves AVX2.
            unsafe { karatsuba::multiply(matrix, inputs, outputs) }
        } else {
            product::multiply(self, matrix, inputs, outputs);
        }
    }
}

back_end!(Avx2, "avx2", "avx2");

#[inline(always)]
pub(super) fn load(bytes: &[u8; 32]) -> __m256i {
    // SAFETY: any 32 bytes are a vector.
    unsafe { transmute(*bytes) }
}

#[inline(always)]
pub(super) fn store(vector: __m256i) -> [u8; 32] {
    // SAFETY: any vector is 32 bytes.
    unsafe { transmute(vector) }
}

/// The low nibbles and the high ones.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn nibbles(vector: __m256i) -> [__m256i; 2] {
    let mask = _mm256_set1_epi8(0x0f);
    [_mm256_and_si256(vector, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask)]
}

#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn look_up(table: &[u8; 16], nibbles: __m256i) -> __m256i {
    // SAFETY: any 16 bytes are a vector.
    let table = unsafe { transmute::<[u8; 16], __m128i>(*table) };
    _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(table), nibbles)
}
