//! Keccak-256, and the binary Merkle tree (BMT) that gives a chunk its address.

use std::sync::LazyLock;

use sha3::{Digest, Keccak256};

use crate::{Address, MAX_PAYLOAD_BYTES, SPAN_BYTES};

const SEGMENT_COUNT: usize = MAX_PAYLOAD_BYTES / 32;
const BMT_HEIGHT: usize = SEGMENT_COUNT.ilog2() as usize;

/// The root of an all-zero subtree of each height.
static ZERO_SUBTREES: LazyLock<[[u8; 32]; BMT_HEIGHT]> = LazyLock::new(|| {
    let mut roots = [[0; 32]; BMT_HEIGHT];
    for height in 1..BMT_HEIGHT {
        roots[height] = keccak256(&[&roots[height - 1], &roots[height - 1]]);
    }
    roots
});

/// Keccak-256 of the joined parts, with the original padding that Ethereum uses, not that of SHA3-256.
pub fn keccak256(parts: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Keccak256::new();
    for part in parts {
        hasher.update(part);
    }
    hasher.finalize().into()
}

/// Hashes each message into the digest at the same index. A message fits one Keccak block.
pub(crate) fn keccak_many<const N: usize>(messages: &[[u8; N]], digests: &mut [[u8; 32]]) {
    const { assert!(N < 136) };
    assert_eq!(messages.len(), digests.len());
    for (message, digest) in messages.iter().zip(digests) {
        *digest = keccak256(&[message]);
    }
}

/// The address of each `span ‖ payload`, whose length the caller has checked.
pub(crate) fn chunk_addresses(chunks: &[&[u8]]) -> Vec<Address> {
    let address = |chunk: &&[u8]| {
        let (span, payload) = chunk.split_at(SPAN_BYTES);
        Address::from(keccak256(&[span, &bmt_root(payload)]))
    };
    chunks.iter().map(address).collect()
}

/// Hashes only the part of the tree that lies over the payload up to its last non-zero byte.
fn bmt_root(payload: &[u8]) -> [u8; 32] {
    let used_bytes = payload.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
    let (mut layer, mut above) = (&mut [[0; 32]; SEGMENT_COUNT], &mut [[0; 32]; SEGMENT_COUNT]);
    layer.as_flattened_mut()[..used_bytes].copy_from_slice(&payload[..used_bytes]);
    let mut width = used_bytes.div_ceil(32).max(1);
    for zero_subtree in ZERO_SUBTREES.iter() {
        if width % 2 == 1 {
            layer[width] = *zero_subtree;
        }
        width = width.div_ceil(2);
        let (pairs, _) = layer.as_flattened().as_chunks::<64>();
        keccak_many(&pairs[..width], &mut above[..width]);
        std::mem::swap(&mut layer, &mut above);
    }
    layer[0]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn root_by_definition(data: &[u8]) -> [u8; 32] {
        let (left, right) = data.split_at(data.len() / 2);
        match data.len() {
            64 => keccak256(&[data]),
            _ => keccak256(&[&root_by_definition(left), &root_by_definition(right)]),
        }
    }

    #[test]
    fn skipping_zero_subtrees_changes_no_root() {
        for length in (0..=MAX_PAYLOAD_BYTES).filter(|length| matches!(length % 32, 0 | 1 | 31)) {
            let payload: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
            let mut padded = payload.clone();
            padded.resize(MAX_PAYLOAD_BYTES, 0);
            assert_eq!(bmt_root(&payload), root_by_definition(&padded), "{length} bytes");
        }
    }
}
