//! A manifest's node.

#![no_main]

use libfuzzer_sys::fuzz_target;
use skep_coding::keccak256;
use skep_coding::manifest::Node;

fuzz_target!(|bytes: &[u8]| {
    let _ = Node::parse(bytes);
    for version in ["mantaray:0.1", "mantaray:0.2"] {
        let signed = [&[0; 32], &keccak256(&[version.as_bytes()])[..31], bytes].concat();
        let Ok(node) = Node::parse(&signed) else { continue };
        assert!(node.forks.iter().all(|fork| (1..=30).contains(&fork.prefix.len())));
        assert!(node.forks.is_sorted_by(|a, b| a.prefix[0] < b.prefix[0]));
    }
});
