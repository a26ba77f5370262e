//! AVX2, where a byte shuffle looks up the product of each nibble.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::product::Lanes;
use super::tables::NIBBLES;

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
        // SAFETY: `self` proves AVX2, and the unaligned load reads just these bytes.
        unsafe {
            let (vector, mask) = (_mm256_loadu_si256(bytes.as_ptr().cast()), _mm256_set1_epi8(0x0f));
            [_mm256_and_si256(vector, mask), _mm256_and_si256(_mm256_srli_epi64::<4>(vector), mask)]
        }
    }

    #[inline(always)]
    fn multiply_add(self, sum: __m256i, factor: u8, operand: [__m256i; 2]) -> __m256i {
        let [low, high] = &NIBBLES[usize::from(factor)].0;
        // SAFETY: `self` proves AVX2, and each unaligned load reads one table of 16 bytes.
        unsafe {
            let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
            let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
            let sum = _mm256_xor_si256(sum, _mm256_shuffle_epi8(low, operand[0]));
            _mm256_xor_si256(sum, _mm256_shuffle_epi8(high, operand[1]))
        }
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> [u8; 32] {
        // SAFETY: any vector is 32 bytes.
        unsafe { transmute(vector) }
    }
}

back_end!(Avx2, "avx2", "avx2");
