//! Swarm's chunk encryption: an XOR with a Keccak keystream.

use crate::{MAX_PAYLOAD_BYTES, SPAN_BYTES, keccak256, kernel};

const PAYLOAD_BLOCKS: usize = MAX_PAYLOAD_BYTES / 32;

/// Encrypts or decrypts a span, which uses the block after those of a full payload.
pub(crate) fn apply_to_span(key: &[u8; 32], span: &mut [u8]) {
    debug_assert_eq!(span.len(), SPAN_BYTES);
    xor(span, &keccak256(&[&keccak256(&[&block_seed(key, PAYLOAD_BLOCKS)])]));
}

/// Encrypts or decrypts the start of a payload.
pub(crate) fn apply_to_payload(key: &[u8; 32], payload: &mut [u8]) {
    // A block of the keystream is its seed, hashed twice.
    let count = payload.len().div_ceil(32);
    let seeds: [_; PAYLOAD_BLOCKS] = std::array::from_fn(|index| block_seed(key, index));
    let mut once = [[0; 32]; PAYLOAD_BLOCKS];
    let mut twice = [[0; 32]; PAYLOAD_BLOCKS];
    kernel::keccak_many(&seeds[..count], &mut once[..count]);
    kernel::keccak_many(&once[..count], &mut twice[..count]);
    xor(payload, twice.as_flattened());
}

fn block_seed(key: &[u8; 32], index: usize) -> [u8; 36] {
    let mut seed = [0; 36];
    seed[..32].copy_from_slice(key);
    seed[32..].copy_from_slice(&(index as u32).to_le_bytes());
    seed
}

fn xor(data: &mut [u8], keystream: &[u8]) {
    for (byte, mask) in data.iter_mut().zip(keystream) {
        *byte ^= mask;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keystream_matches_bee() {
        let mut key = [0; 32];
        hex::decode_to_slice("8abf1502f557f15026716030fb6384792583daf39608a3cd02ff2f47e9bc6e49", &mut key).unwrap();
        let mut payload = [0; 8];
        let mut span = [0; 8];
        apply_to_payload(&key, &mut payload);
        apply_to_span(&key, &mut span);
        assert_eq!(hex::encode(payload), "352187af3a843dec");
        assert_eq!(hex::encode(span), "2d141cfc46fa8094");
    }
}
