//! GFNI at both vector widths, where one affine transformation multiplies every byte.

#![allow(unsafe_code)]

use std::{arch::x86_64::*, mem::transmute};

use super::product::Lanes;
use super::{rows, tables::AFFINE};

/// Proof that the processor has GFNI and AVX2.
#[derive(Clone, Copy)]
pub(super) struct Gfni256(());

impl Gfni256 {
    pub fn detect() -> Option<Gfni256> {
        (is_x86_feature_detected!("gfni") && is_x86_feature_detected!("avx2")).then_some(Gfni256(()))
    }
}

impl Lanes<32> for Gfni256 {
    type Vector = __m256i;
    type Operand = __m256i;

    #[inline(always)]
    fn zero(self) -> __m256i {
        // SAFETY: `self` proves GFNI and AVX2.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8; 32]) -> __m256i {
        // SAFETY: `self` proves GFNI and AVX2, and the unaligned load reads just these bytes.
        unsafe { _mm256_loadu_si256(bytes.as_ptr().cast()) }
    }

    #[inline(always)]
    fn multiply_add(self, sum: __m256i, factor: u8, operand: __m256i) -> __m256i {
        // SAFETY: `self` proves GFNI and AVX2.
        unsafe {
            let matrix = _mm256_set1_epi64x(AFFINE[usize::from(factor)] as i64);
            _mm256_xor_si256(sum, _mm256_gf2p8affine_epi64_epi8::<0>(operand, matrix))
        }
    }

    #[inline(always)]
    fn store(self, vector: __m256i) -> [u8; 32] {
        // SAFETY: any vector is 32 bytes.
        unsafe { transmute(vector) }
    }
}

back_end!(Gfni256, "avx2-gfni", "gfni,avx2");

/// Proof that the processor has GFNI and AVX-512.
#[derive(Clone, Copy)]
pub(super) struct Gfni512(());

impl Gfni512 {
    pub fn detect() -> Option<Gfni512> {
        (is_x86_feature_detected!("gfni")
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw"))
        .then_some(Gfni512(()))
    }
}

impl Lanes<64> for Gfni512 {
    type Vector = __m512i;
    type Operand = __m512i;

    #[inline(always)]
    fn zero(self) -> __m512i {
        // SAFETY: `self` proves GFNI and AVX-512.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    fn load(self, bytes: &[u8; 64]) -> __m512i {
        // SAFETY: `self` proves GFNI and AVX-512, and the unaligned load reads just these bytes.
        unsafe { _mm512_loadu_si512(bytes.as_ptr().cast()) }
    }

    #[inline(always)]
    fn multiply_add(self, sum: __m512i, factor: u8, operand: __m512i) -> __m512i {
        // SAFETY: `self` proves GFNI and AVX-512.
        unsafe {
            let matrix = _mm512_set1_epi64(AFFINE[usize::from(factor)] as i64);
            _mm512_xor_si512(sum, _mm512_gf2p8affine_epi64_epi8::<0>(operand, matrix))
        }
    }

    #[inline(always)]
    fn store(self, vector: __m512i) -> [u8; 64] {
        // SAFETY: any vector is 64 bytes.
        unsafe { transmute(vector) }
    }
}

back_end!(Gfni512, "avx512-gfni", "gfni,avx512f,avx512bw");
