//! Eight lanes in AVX-512, which rotates in one instruction and combines three words in another.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::avx2;
use super::batch::Batch;
use super::permutation::{self, Lanes};

// Ternary logic takes a truth table, which is its expression applied to these three columns.
const A: i32 = 0xf0;
const B: i32 = 0xcc;
const C: i32 = 0xaa;

/// Proof that the processor has AVX-512F and AVX2.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Avx512> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx2")).then_some(Avx512(()))
    }
}

impl Lanes for Avx512 {
    type Word = __m512i;

    #[inline(always)]
    fn splat(self, value: u64) -> __m512i {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_set1_epi64(value as i64) }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn xor3(self, a: __m512i, b: __m512i, c: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_ternarylogic_epi64::<{ A ^ B ^ C }>(a, b, c) }
    }

    #[inline(always)]
    fn chi(self, a: __m512i, b: __m512i, c: __m512i) -> __m512i {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_ternarylogic_epi64::<{ A ^ (!B & C) }>(a, b, c) }
    }

    #[inline(always)]
    fn rotate(self, a: __m512i, bits: u32) -> __m512i {
        // SAFETY: `self` proves AVX-512F.
        unsafe { _mm512_rolv_epi64(a, self.splat(bits.into())) }
    }
}

impl Batch<8> for Avx512 {
    const NAME: &'static str = "avx512";

    fn load(self, rows: [&[u8; 64]; 8], words: &mut [__m512i; 8]) {
        #[target_feature(enable = "avx512f")]
        fn enabled([a, b, c, d, e, f, g, h]: [&[u8; 64]; 8], words: &mut [__m512i; 8]) {
            let [mut low, mut high] = [[_mm256_setzero_si256(); 8]; 2];
            avx2::load([a, b, c, d], &mut low);
            avx2::load([e, f, g, h], &mut high);
            for (index, word) in words.iter_mut().enumerate() {
                *word = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low[index]), high[index]);
            }
        }
        // SAFETY: `self` proves AVX-512F.
        unsafe { enabled(rows, words) }
    }

    fn store(self, words: &[__m512i; 4]) -> [[u8; 32]; 8] {
        // SAFETY: `self` proves AVX2. The types are plain bits of equal size.
        unsafe {
            let halves = transmute::<[__m512i; 4], [[__m256i; 2]; 4]>(*words);
            transmute([0, 1].map(|half| avx2::transpose(halves.map(|word| word[half]))))
        }
    }

    fn digest(self, words: &[__m512i; 8], ninth: u64, digest: &mut [__m512i; 4]) {
        #[target_feature(enable = "avx512f")]
        fn enabled(lanes: Avx512, words: &[__m512i; 8], ninth: u64, digest: &mut [__m512i; 4]) {
            *digest = permutation::digest(lanes, words, ninth);
        }
        // SAFETY: `self` proves AVX-512F.
        unsafe { enabled(self, words, ninth, digest) }
    }
}
