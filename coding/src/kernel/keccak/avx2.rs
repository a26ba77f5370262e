//! Four lanes in AVX2.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::batch::Batch;
use super::permutation::{self, Lanes};

/// Proof that the processor has AVX2.
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Avx2> {
        is_x86_feature_detected!("avx2").then_some(Avx2(()))
    }
}

impl Lanes for Avx2 {
    type Word = __m256i;

    #[inline(always)]
    fn splat(self, value: u64) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_set1_epi64x(value as i64) }
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn chi(self, a: __m256i, b: __m256i, c: __m256i) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe { _mm256_xor_si256(a, _mm256_andnot_si256(b, c)) }
    }

    /// The compiler makes this one byte shuffle for 8 and 56 bits, and otherwise shifts by constants.
    #[inline(always)]
    fn rotate(self, a: __m256i, bits: u32) -> __m256i {
        // SAFETY: `self` proves AVX2.
        unsafe {
            let left = self.splat(bits.into());
            let right = self.splat((64 - bits).into());
            _mm256_or_si256(_mm256_sllv_epi64(a, left), _mm256_srlv_epi64(a, right))
        }
    }
}

impl Batch<4> for Avx2 {
    const NAME: &'static str = "avx2";

    fn load(self, rows: [&[u8; 64]; 4], words: &mut [__m256i; 8]) {
        // SAFETY: `self` proves AVX2.
        unsafe { load(rows, words) }
    }

    fn store(self, words: &[__m256i; 4]) -> [[u8; 32]; 4] {
        // SAFETY: `self` proves AVX2, and any vector is 32 bytes.
        unsafe { transmute(transpose(*words)) }
    }

    fn digest(self, words: &[__m256i; 8], ninth: u64, digest: &mut [__m256i; 4]) {
        #[target_feature(enable = "avx2")]
        fn enabled(lanes: Avx2, words: &[__m256i; 8], ninth: u64, digest: &mut [__m256i; 4]) {
            *digest = permutation::digest(lanes, words, ninth);
        }
        // SAFETY: `self` proves AVX2.
        unsafe { enabled(self, words, ninth, digest) }
    }
}

/// Transposes a 4 × 4 matrix of words.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn transpose([a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
    let even_ab = _mm256_unpacklo_epi64(a, b);
    let odd_ab = _mm256_unpackhi_epi64(a, b);
    let even_cd = _mm256_unpacklo_epi64(c, d);
    let odd_cd = _mm256_unpackhi_epi64(c, d);
    [
        _mm256_permute2x128_si256::<0x20>(even_ab, even_cd),
        _mm256_permute2x128_si256::<0x20>(odd_ab, odd_cd),
        _mm256_permute2x128_si256::<0x31>(even_ab, even_cd),
        _mm256_permute2x128_si256::<0x31>(odd_ab, odd_cd),
    ]
}

/// Word `i` of each row, in vector `i`.
#[inline]
#[target_feature(enable = "avx2")]
pub(super) fn load(rows: [&[u8; 64]; 4], words: &mut [__m256i; 8]) {
    for (half, words) in words.as_chunks_mut().0.iter_mut().enumerate() {
        // SAFETY: any 32 bytes are a vector.
        let row = |lane: usize| unsafe { transmute::<[u8; 32], __m256i>(rows[lane].as_chunks().0[half]) };
        *words = transpose([row(0), row(1), row(2), row(3)]);
    }
}
