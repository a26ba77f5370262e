//! Lays messages and whole chunks out in lanes.

use std::{array, mem};

use super::{Keccak, MAX_MESSAGE_BYTES, permutation::Lanes};
use crate::{MAX_PAYLOAD_BYTES, SHARD_BYTES, SPAN_BYTES};

/// The byte that follows a message.
const PADDING: u8 = 1;
const PAIR_COUNT: usize = MAX_PAYLOAD_BYTES / 64;

/// The steps on `N` lanes that a back end compiles with its instructions enabled.
pub(super) trait Batch<const N: usize>: Lanes + Send + Sync + 'static {
    const NAME: &'static str;

    /// Puts each row's little-endian words in one lane.
    fn load(self, rows: [&[u8; 64]; N], words: &mut [Self::Word; 8]);
    /// Takes a digest out of each lane.
    fn store(self, words: &[Self::Word; 4]) -> [[u8; 32]; N];
    /// Does [`super::permutation::digest`].
    fn digest(self, words: &[Self::Word; 8], ninth: u64, digest: &mut [Self::Word; 4]);
}

pub(super) fn backend<B: Batch<N>, const N: usize>(lanes: B) -> Box<dyn Keccak> {
    Box::new(Vector::<B, N> { lanes, zero: lanes.splat(0) })
}

struct Vector<B: Batch<N>, const N: usize> {
    lanes: B,
    zero: B::Word,
}

impl<B: Batch<N>, const N: usize> Keccak for Vector<B, N> {
    fn name(&self) -> &'static str {
        B::NAME
    }

    fn hash_many(&self, messages: &[u8], length: usize, digests: &mut [[u8; 32]]) {
        let mut words = [self.zero; 8];
        let mut digest = [self.zero; 4];
        let mut rows = [[0; MAX_MESSAGE_BYTES]; N];
        // The padding of a message that fills eight words lies in the ninth.
        let ninth = if length == MAX_MESSAGE_BYTES { PADDING } else { 0 };
        rows.iter_mut().filter_map(|row| row.get_mut(length)).for_each(|byte| *byte = PADDING);
        for (messages, digests) in messages.chunks(N * length).zip(digests.chunks_mut(N)) {
            if length == MAX_MESSAGE_BYTES {
                let (rows, _) = messages.as_chunks();
                self.lanes.load(array::from_fn(|lane| &rows[lane.min(rows.len() - 1)]), &mut words);
            } else {
                for (row, message) in rows.iter_mut().zip(messages.chunks_exact(length)) {
                    row[..length].copy_from_slice(message);
                }
                self.lanes.load(rows.each_ref(), &mut words);
            }
            self.lanes.digest(&words, ninth.into(), &mut digest);
            digests.copy_from_slice(&self.lanes.store(&digest)[..digests.len()]);
        }
    }

    fn side_by_side(&self, chunks: &[&[u8; SHARD_BYTES]]) -> Vec<[u8; 32]> {
        chunks.as_chunks().0.iter().flat_map(|chunks| self.addresses(chunks)).collect()
    }
}

impl<B: Batch<N>, const N: usize> Vector<B, N> {
    /// A digest comes out in the form in which the next layer reads it, so only the payloads are transposed.
    fn addresses(&self, chunks: &[&[u8; SHARD_BYTES]; N]) -> [[u8; 32]; N] {
        let lanes = self.lanes;
        let mut words = [self.zero; 8];
        let mut layer = &mut [[self.zero; 4]; PAIR_COUNT][..];
        let mut above = &mut [[self.zero; 4]; PAIR_COUNT / 2][..];
        for (index, node) in layer.iter_mut().enumerate() {
            lanes.load(array::from_fn(|lane| &chunks[lane][SPAN_BYTES..].as_chunks().0[index]), &mut words);
            lanes.digest(&words, PADDING.into(), node);
        }
        while layer.len() > 1 {
            above = &mut above[..layer.len() / 2];
            for (pair, node) in layer.as_flattened().as_chunks().0.iter().zip(&mut *above) {
                lanes.digest(pair, PADDING.into(), node);
            }
            mem::swap(&mut layer, &mut above);
        }
        // The last hash is of the span and the root.
        lanes.load(array::from_fn(|lane| &chunks[lane].as_chunks().0[0]), &mut words);
        let span = words[0];
        let [a, b, c, d] = layer[0];
        lanes.digest(&[span, a, b, c, d, lanes.splat(PADDING.into()), self.zero, self.zero], 0, &mut layer[0]);
        lanes.store(&layer[0])
    }
}
