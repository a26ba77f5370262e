//! The binary Merkle tree (BMT) that gives a chunk its address.

use std::sync::LazyLock;

use super::keccak::{Keccak, keccak256};
use crate::{MAX_PAYLOAD_BYTES, SHARD_BYTES, SPAN_BYTES};

const HEIGHT: usize = (MAX_PAYLOAD_BYTES / 32).ilog2() as usize;
/// Enough trees to fill the widest lanes at the root, and few enough to stay in cache.
const TREES_AT_ONCE: usize = 8;

/// The root of an all-zero subtree of each height.
static ZERO_SUBTREES: LazyLock<[[u8; 32]; HEIGHT]> = LazyLock::new(|| {
    let mut roots = [[0; 32]; HEIGHT];
    for height in 1..HEIGHT {
        roots[height] = keccak256(&[&roots[height - 1], &roots[height - 1]]);
    }
    roots
});

/// The address of each `span ‖ payload`. Full chunks take a lane each, while there are enough to fill the lanes.
pub(super) fn addresses(keccak: &dyn Keccak, chunks: &[&[u8]]) -> Vec<[u8; 32]> {
    let mut full = Vec::new();
    let mut full_indices = Vec::new();
    let mut rest = Vec::new();
    for (index, &chunk) in chunks.iter().enumerate() {
        match <&[u8; SHARD_BYTES]>::try_from(chunk) {
            Ok(shard) if used_segments(chunk) == MAX_PAYLOAD_BYTES / 32 => {
                full.push(shard);
                full_indices.push(index);
            }
            _ => rest.push(index),
        }
    }
    let mut addresses = vec![[0; 32]; chunks.len()];
    let done = keccak.side_by_side(&full);
    rest.extend(&full_indices[done.len()..]);
    for (&index, address) in full_indices.iter().zip(done) {
        addresses[index] = address;
    }
    for indices in rest.chunks(TREES_AT_ONCE) {
        let batch: Vec<&[u8]> = indices.iter().map(|&index| chunks[index]).collect();
        for (&index, address) in indices.iter().zip(layer_by_layer(keccak, &batch)) {
            addresses[index] = address;
        }
    }
    addresses
}

/// The number of segments up to the last that is not all zeros, and at least one.
fn used_segments(chunk: &[u8]) -> usize {
    let is_used = |segment: &[u8]| segment.iter().fold(0, |bits, byte| bits | byte) != 0;
    chunk[SPAN_BYTES..].chunks(32).rposition(is_used).map_or(1, |last| last + 1)
}

/// Hashes each layer of all the trees as one batch, leaving out the subtrees that lie over trailing zeros.
fn layer_by_layer(keccak: &dyn Keccak, chunks: &[&[u8]]) -> Vec<[u8; 32]> {
    let mut widths: Vec<usize> = chunks.iter().map(|chunk| used_segments(chunk)).collect();
    let mut pairs: Vec<u8> = Vec::with_capacity(widths.iter().map(|width| (width + 1) * 32).sum());
    for (chunk, width) in chunks.iter().zip(&widths) {
        let payload = &chunk[SPAN_BYTES..];
        pairs.extend_from_slice(&payload[..payload.len().min(width * 32)]);
        // An empty payload still takes one pair of segments.
        pairs.resize(pairs.len() + usize::from(payload.is_empty()), 0);
        pairs.resize(pairs.len().next_multiple_of(64), 0);
    }
    let mut nodes = vec![[0; 32]; pairs.len() / 64];
    keccak.hash_many(&pairs, 64, &mut nodes);
    for zero_subtree in &ZERO_SUBTREES[1..] {
        pairs.clear();
        let mut layer = &nodes[..];
        for width in &mut widths {
            *width = width.div_ceil(2);
            pairs.extend_from_slice(layer[..*width].as_flattened());
            layer = &layer[*width..];
            if *width % 2 == 1 {
                pairs.extend_from_slice(zero_subtree);
            }
        }
        nodes.truncate(pairs.len() / 64);
        keccak.hash_many(&pairs, 64, &mut nodes);
    }
    pairs.clear();
    for (chunk, root) in chunks.iter().zip(&nodes) {
        pairs.extend_from_slice(&chunk[..SPAN_BYTES]);
        pairs.extend_from_slice(root);
    }
    keccak.hash_many(&pairs, SPAN_BYTES + 32, &mut nodes);
    nodes
}
