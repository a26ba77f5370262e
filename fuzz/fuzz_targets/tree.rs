//! A chunk as a single-owner chunk, and as a parent whose children are the given leaf or lost.

#![no_main]

use libfuzzer_sys::fuzz_target;
use skep_coding::{Chunk, Node, replica};

/// A tuple, which libFuzzer can make up with no derive macro.
type Input = (u64, Option<[u8; 32]>, Vec<u8>, [u64; 2], Vec<u8>);

fuzz_target!(|input: Input| {
    let (span, key, payload, lost, leaf) = input;
    let _ = Chunk::from_single_owner(payload.clone().into()).map(|chunk| replica::original(&chunk));
    let Ok(leaf) = Chunk::content(leaf.into()) else { return };
    let mut bytes = [&span.to_le_bytes()[..], &payload].concat();
    // The fuzzer cannot find a hash, so the leaf's fills the rest.
    bytes.extend(leaf.address().as_bytes().iter().cycle().take(4104usize.saturating_sub(bytes.len())));
    let Ok(chunk) = Chunk::content(bytes.into()) else { return };
    let Ok(Node::Parent(parent)) = Node::parse(&chunk, key.as_ref()) else { return };

    let positions = 0..parent.addresses().len();
    let sizes = positions.clone().map(|at| parent.child_range(at)).map(|range| range.end - range.start);
    assert_eq!(sizes.sum::<u64>(), parent.size());
    for at in positions.clone() {
        assert!(
            parent.open_child(at, &leaf).map_or(true, |child| child.size() == parent.child_range(at).count() as u64)
        );
    }
    let is_here = |at: usize| parent.addresses()[at] == leaf.address() && lost[at / 64 % 2] >> (at % 64) & 1 == 0;
    let shards: Vec<_> = positions.clone().map(|at| is_here(at).then(|| leaf.clone())).collect();
    let wanted: Vec<_> = positions.filter(|at| !is_here(*at)).take(3).collect();
    for (chunk, at) in parent.recover(&shards, &wanted).unwrap_or_default().iter().zip(wanted) {
        assert!(Chunk::verify(parent.addresses()[at], chunk.bytes().clone()).is_ok());
    }
    parent.repeated();
});
