//! Properties of splitting, reading and recovery, on sound trees and on malformed ones.

mod common;

use common::{content, mix, read, split};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skep_coding::{Chunk, Level, Node, Parent, PeerRecord, TreeError, replica};

fn seeded(cases: u32) -> ProptestConfig {
    ProptestConfig { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() }
}

/// A level, an encryption seed, and a size that is often at the edge of a leaf or a group.
fn uploads() -> impl Strategy<Value = (Level, Option<[u8; 32]>, usize)> {
    let leaves = prop_oneof![0..3usize, 0..20usize];
    let bytes = prop_oneof![0..2usize, 0..4096usize];
    (0..5usize, any::<Option<[u8; 32]>>(), 0..4usize, leaves, bytes).prop_map(|(level, seed, groups, leaves, bytes)| {
        let level = Level::ALL[level];
        (level, seed, (groups * level.max_data(seed.is_some()) + leaves) * 4096 + bytes)
    })
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn write_sizes_do_not_change_the_tree(
        (level, seed, size) in uploads(),
        cuts in vec(prop_oneof![0..5000usize, 0..600_000usize], 1..12),
    ) {
        let data = mix(size);
        let mut rest = &data[..];
        let mut writes: Vec<&[u8]> = cuts.iter().filter_map(|&cut| rest.split_off(..cut)).collect();
        writes.push(rest);
        let whole = split([&data[..]], level, seed);
        let cut = split(writes, level, seed);
        prop_assert_eq!(whole.reference, cut.reference);
        prop_assert_eq!(whole.pieces.chunks, cut.pieces.chunks);
    }

    #[test]
    fn any_sufficient_shards_restore_the_file((level, seed, size) in uploads(), loss_seed: u64) {
        let data = mix(size);
        let upload = split([&data[..]], level, seed);
        prop_assert!(read(&upload.store(), &upload.reference, Some(loss_seed)) == data);
    }
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn any_chunk_parses_soundly_or_is_refused(
        (number, shift) in (any::<u64>(), 0..64),
        mark in prop_oneof![Just(0u64), 0x80..0x87u64],
        length in prop_oneof![Just(4096usize), 0..4096usize],
        key: Option<[u8; 32]>,
    ) {
        let chunk = content(number >> shift | mark << 56, &mix(length));
        match Node::parse(&chunk, key.as_ref()) {
            Ok(Node::Leaf(data)) => prop_assert!(data.len() <= 4096),
            Ok(Node::Parent(parent)) => {
                prop_assert!((2..=parent.level().max_data(key.is_some())).contains(&parent.data_count()));
                prop_assert_eq!(parent.child_range(parent.data_count() - 1).end, parent.size());
                prop_assert!(parent.child_range(usize::MAX).is_empty());
                prop_assert!(parent.open_child(0, &chunk).is_err() && parent.recover(&[], &[0]).is_err());
            }
            Err(error) => prop_assert!(matches!(error, TreeError::NotANode(_) | TreeError::WrongKey(_))),
        }
    }

    #[test]
    fn arbitrary_bytes_match_no_address(address: [u8; 32], mut bytes in vec(any::<u8>(), 0..300), v in 26..36u8) {
        if let Some(byte) = bytes.get_mut(96) {
            *byte = v;
        }
        prop_assert!(Chunk::verify(address.into(), bytes.into()).is_err());
    }

    #[test]
    fn arbitrary_underlay_lists_are_refused_or_within_limits(list in vec(prop_oneof![0..4u8, any::<u8>()], 0..50)) {
        if let Ok(underlays) = PeerRecord::decode_underlays(&[&[0x99], &list[..]].concat()) {
            prop_assert!((1..=20).contains(&underlays.len()));
            prop_assert_eq!(underlays.iter().map(|underlay| 1 + underlay.len()).sum::<usize>(), list.len());
        }
    }
}

#[test]
fn an_encrypted_tree_of_three_layers_repeats_no_chunk() {
    // Two full layers, then a leaf that dangles through both.
    let data = vec![0; 20 * 20 * 4096 + 1];
    let upload = split(data.chunks(300_000), Level::Paranoid, Some([1; 32]));
    assert_eq!(upload.store().len(), upload.pieces.chunks.len() + 1);
    assert!(read(&upload.store(), &upload.reference, None) == data);
}

#[test]
fn a_run_of_zeros_gets_one_set_of_repeat_replicas() {
    let zeros = vec![0; 3 * 119 * 4096];
    let upload = split([&zeros[..]], Level::Medium, None);
    let root = upload.root_parent();
    let store = upload.store();
    let inner = &store[&root.addresses()[0]];
    let Ok(Node::Parent(parent)) = root.open_child(0, inner) else { panic!("the child is a parent") };
    let leaf = content(4096, &[0; 4096]);
    assert_eq!((parent.repeated(), root.repeated()), (vec![leaf.address()], vec![inner.address()]));
    assert_eq!(upload.pieces.repeat_replicas, [&leaf, inner].map(|chunk| replica::make(chunk, Level::Medium)).concat());
    assert_eq!(parent.recover(&[Some(leaf.clone())], &[5, 127]), Ok(vec![leaf.clone(), leaf]));

    let unprotected = split([&zeros[..]], Level::None, None);
    assert!(unprotected.pieces.repeat_replicas.is_empty() && unprotected.root_parent().repeated().is_empty());
}

#[test]
fn repeat_replicas_start_where_parity_stops_covering() {
    // Fourteen leaves have four parities.
    for (zero_leaves, repeated_count) in [(4, 0), (5, 1)] {
        let mut data = mix(14 * 4096);
        data[..zero_leaves * 4096].fill(0);
        let upload = split([&data[..]], Level::Medium, None);
        assert_eq!(upload.root_parent().repeated().len(), repeated_count);
        assert_eq!(upload.pieces.repeat_replicas.len(), 2 * repeated_count);
    }
}

#[test]
fn trailing_zeros_change_nothing() {
    for chunk in [content(5, b"ab"), content(5, b"ab\0\0\0"), content(5, b"ab\0\0\0\0\0")] {
        assert!(matches!(Node::parse(&chunk, None), Ok(Node::Leaf(data)) if data == b"ab\0\0\0"[..]));
    }
    let upload = split([&mix(4097)[..]], Level::Medium, None);
    let padded = replica::make(&upload.root, Level::Medium)[0].wrapped().unwrap();
    assert_eq!(parent(&padded).addresses(), upload.root_parent().addresses());
}

#[test]
fn what_is_no_node_is_refused() {
    let full = mix(4096);
    for chunk in [
        content(8192, b"too short for two addresses"),
        content(0x80 << 56 | 8192, &full),
        content(0x85 << 56 | 8192, &full),
        content((1 << 61) + 1, &full),
    ] {
        assert_eq!(Node::parse(&chunk, None).unwrap_err(), TreeError::NotANode(chunk.address()));
    }
    for seed in [None, Some([1; 32])] {
        let root = split([&b"secret"[..]], Level::Medium, seed).root;
        assert_eq!(Node::parse(&root, Some(&[2; 32])).unwrap_err(), TreeError::WrongKey(root.address()));
    }
}

fn parent(chunk: &Chunk) -> Parent {
    let Ok(Node::Parent(parent)) = Node::parse(chunk, None) else { panic!("{chunk:?} is not a parent") };
    parent
}

fn parent_of(span: u64, children: &[Chunk]) -> Parent {
    parent(&content(span, &children.iter().flat_map(|child| *child.address().as_bytes()).collect::<Vec<u8>>()))
}

#[test]
fn a_child_must_fit_its_parent() {
    let children = [content(4095, b"short"), content(8192, &mix(64))];
    let parent = parent_of(8192, &children);
    for (index, child) in children.iter().enumerate() {
        assert_eq!(parent.open_child(index, child).unwrap_err(), TreeError::Misfit(child.address()));
    }
    assert_eq!(parent.open_child(0, &children[1]).unwrap_err(), TreeError::WrongChunk(children[1].address()));
    assert_eq!(parent.open_child(2, &children[1]).unwrap_err(), TreeError::NoSuchPosition(2));

    let other_level = content(0x81 << 56 | 8192, &mix(5 * 32));
    let parent = parent_of(128 * 4096 + 8192, &[children[0].clone(), other_level.clone()]);
    assert_eq!(parent.open_child(1, &other_level).unwrap_err(), TreeError::Misfit(other_level.address()));
}

#[test]
fn recovery_says_why_it_fails() {
    // Two leaves and three false parities.
    let chunks: Vec<Chunk> = (1..=5).map(|byte| content(4096, &[byte, byte * 37])).collect();
    let parent = parent_of(0x81 << 56 | 8192, &chunks);
    let recover = |present: &[usize], wanted: usize| {
        let shards: Vec<_> = (0..5).map(|at| present.contains(&at).then(|| chunks[at].clone())).collect();
        parent.recover(&shards, &[wanted]).unwrap_err()
    };
    assert_eq!(recover(&[1], 0), TreeError::TooFewShards { present: 1, needed: 2 });
    assert_eq!(recover(&[1, 2], 0), TreeError::BadParity(chunks[0].address()));
    assert_eq!(recover(&[1, 2], 5), TreeError::NoSuchPosition(5));
    assert_eq!(parent.recover(&[Some(chunks[1].clone())], &[0]), Err(TreeError::WrongChunk(chunks[1].address())));
}
