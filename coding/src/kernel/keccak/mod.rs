//! Keccak-256 of many short messages at once.
//!
//! The `sha3` crate hashes one message at a time, and is the portable back end. A message in each vector lane is
//! several times as fast: docs/kernels.md has the figures.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(any(target_arch = "x86_64", test))]
mod batch;
#[cfg(any(target_arch = "x86_64", test))]
mod permutation;
#[cfg(test)]
mod tests;

use sha3::{Digest, Keccak256};

use super::{bmt, dispatch::Candidate};
use crate::SHARD_BYTES;

/// Two BMT nodes, the longest message that the format hashes in bulk.
pub(super) const MAX_MESSAGE_BYTES: usize = 64;

/// Keccak-256 of the joined parts, with the original padding that Ethereum uses, not that of SHA3-256.
pub fn keccak256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Keccak256::new();
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// A back end.
pub(super) trait Keccak: Send + Sync {
    fn name(&self) -> &'static str;

    /// Hashes each `length` bytes of `messages`, from 1 to [`MAX_MESSAGE_BYTES`], into the next digest.
    fn hash_many(&self, messages: &[u8], length: usize, digests: &mut [[u8; 32]]);

    /// The addresses of as many of the first chunks as fill all the lanes, with a lane for each.
    fn side_by_side(&self, chunks: &[&[u8; SHARD_BYTES]]) -> Vec<[u8; 32]>;
}

/// The `sha3` crate.
pub(super) struct Portable;

impl Keccak for Portable {
    fn name(&self) -> &'static str {
        "portable"
    }

    fn hash_many(&self, messages: &[u8], length: usize, digests: &mut [[u8; 32]]) {
        for (message, digest) in messages.chunks_exact(length).zip(digests) {
            *digest = keccak256(&[message]);
        }
    }

    fn side_by_side(&self, _: &[&[u8; SHARD_BYTES]]) -> Vec<[u8; 32]> {
        Vec::new()
    }
}

/// The vector back ends of this architecture, fastest first.
pub(super) fn candidates() -> Vec<Candidate<dyn Keccak>> {
    vec![
        #[cfg(target_arch = "x86_64")]
        (super::dispatch::Width::Avx512, avx512::Avx512::detect().map(batch::backend)),
        #[cfg(target_arch = "x86_64")]
        (super::dispatch::Width::Avx2, avx2::Avx2::detect().map(batch::backend)),
    ]
}

/// The known-answer check: different chunks in every lane, and a short one that is spread over the lanes.
pub(super) fn is_sound(keccak: &(dyn Keccak + 'static)) -> bool {
    known_answer(keccak) == KNOWN_ANSWER
}

/// What [`Portable`] gives, as a test confirms.
const KNOWN_ANSWER: &str = "92e58dbb221b109f623cb7b4bfae4194b7027e7edd92258e5b2670c350596a9f";

fn known_answer(keccak: &dyn Keccak) -> String {
    let bytes: Vec<u8> = (0..8 * SHARD_BYTES + 1000).map(|index| (index % 251) as u8).collect();
    let addresses = bmt::addresses(keccak, &bytes.chunks(SHARD_BYTES).collect::<Vec<_>>());
    hex::encode(keccak256(&[addresses.as_flattened()]))
}
