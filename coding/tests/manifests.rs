//! Manifests against Bee's references, and against a plain map.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use skep_coding::manifest::{self, Builder, ManifestError, Node};
use skep_coding::{Chunk, Feed, Level, Reference, SecretKey, Splitter, replica};

const HTML: &[u8] = b"text/html; charset=utf-8";

fn hash(bytes: &[u8]) -> Reference {
    let mut splitter = Splitter::new(Level::None, None);
    splitter.write(bytes).unwrap();
    splitter.finish().unwrap().reference
}

fn save(builder: Builder, key: [u8; 32]) -> (Reference, BTreeMap<Reference, Vec<u8>>) {
    let mut saving = builder.save();
    let mut files = BTreeMap::new();
    loop {
        let bytes = saving.next_node(key).unwrap();
        let reference = hash(&bytes);
        files.insert(reference, bytes);
        if saving.stored(reference) {
            return (reference, files);
        }
    }
}

fn add_file(builder: &mut Builder, name: &str, body: &str) {
    let metadata = [(manifest::CONTENT_TYPE, HTML), (manifest::FILENAME, name.as_bytes())];
    builder.insert(name.as_bytes(), Some(hash(body.as_bytes())), &metadata).unwrap();
}

#[test]
fn references_are_bees() {
    let mut file = Builder::default();
    let mut site = Builder::default();
    let mut feed = Builder::default();
    file.insert(b"/", None, &[(manifest::INDEX_DOCUMENT, b"simple_file.txt")]).unwrap();
    add_file(&mut file, "simple_file.txt", "this is a simple text");
    add_file(&mut site, "index.html", "<h1>Swarm");
    site.insert(b"/", None, &[(manifest::INDEX_DOCUMENT, b"index.html")]).unwrap();
    let names: [(&str, &[u8]); 3] = [
        (manifest::FEED_OWNER, b"8d3766440f0d7b949a5e32995d09619a7f86e632"),
        (manifest::FEED_TOPIC, b"aabbcc"),
        (manifest::FEED_TYPE, b"Sequence"),
    ];
    feed.insert(b"/", Some(Reference { address: [0; 32].into(), key: None }), &names).unwrap();
    assert_eq!(
        [file, site, feed].map(|builder| save(builder, [0; 32]).0.to_string()),
        [
            "65148cd89b58e91616773f5acea433f7b5a6274f2259e25f4893a332b74a7e28",
            "a58484e3d77bbdb40323ddc9020c6e96e5eb5deb52015d3e0f63cce629ac1aa6",
            "891a1d1c8436c792d02fc2e8883fef7ab387eaeaacd25aa9f518be7be7856d54",
        ]
    );
}

#[test]
fn what_cannot_be_written_is_refused() {
    let mut builder = Builder::default();
    let plain = hash(b"");
    builder.insert(b"a", Some(plain), &[]).unwrap();
    assert_eq!(
        builder.insert(b"b", Some(Reference { key: Some([1; 32]), ..plain }), &[]),
        Err(ManifestError::MixedReferences)
    );
    for path in [&[][..], &[b'x'; manifest::MAX_PATH_BYTES + 1]] {
        assert_eq!(builder.insert(path, Some(plain), &[]), Err(ManifestError::PathLength));
    }
    assert_eq!(Node::parse(&[0; 200]), Err(ManifestError::NotAManifest));
}

#[test]
fn a_feed_update_has_replicas_if_it_fits_in_one() {
    let key = SecretKey::from_bytes(&[3; 32]).unwrap();
    let feed = Feed { owner: key.public().owner(), topic: vec![7; 32] };
    let update = |length: usize| {
        let content = Chunk::content([&(length as u64).to_le_bytes()[..], &vec![0; length]].concat().into()).unwrap();
        Chunk::single_owner(&key, &feed.update_id(5), &content).unwrap()
    };
    let fits = update(3991);
    let address = feed.update_address(5);
    let replicas = replica::make(&fits, Level::Strong);
    let addresses: Vec<_> = replicas.iter().map(Chunk::address).collect();
    assert_eq!((addresses.len(), &addresses), (4, &replica::single_owner_addresses(&address, Level::Strong)));
    assert_eq!(replica::unwrap(&replicas[3], &address).as_ref(), Ok(&fits));
    assert!(replica::unwrap(&replicas[3], &feed.update_address(6)).is_err());
    assert!(replica::make(&update(3992), Level::Strong).is_empty());
    assert_eq!([40, 41, 72].map(|length| Feed::legacy_reference(&update(length)).is_some()), [true, false, true]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn every_path_reads_back_and_damage_never_panics(
        paths in prop::collection::vec("[ab/]{1,4}(x{25,70})?[ab]{0,2}", 1..30),
        key: [u8; 32],
        (at, byte) in (any::<prop::sample::Index>(), any::<u8>()),
    ) {
        let mut builder = Builder::default();
        let mut expected = BTreeMap::new();
        for (number, path) in paths.iter().enumerate() {
            let entry = hash(&[number as u8]);
            let label = number.to_string();
            builder.insert(path.as_bytes(), Some(entry), &[("n", label.as_bytes())]).unwrap();
            expected.insert(path.clone().into_bytes(), (entry, label));
        }
        let (root, files) = save(builder, key);
        let mut found = BTreeMap::new();
        let mut stack = vec![(Vec::new(), root)];
        while let Some((path, reference)) = stack.pop() {
            for fork in Node::parse(&files[&reference]).unwrap().forks {
                let path = [&path[..], &fork.prefix].concat();
                if fork.is_value {
                    let entry = Node::parse(&files[&fork.node]).unwrap().entry.unwrap();
                    found.insert(path.clone(), (entry, fork.metadata["n"].clone()));
                }
                stack.push((path, fork.node));
            }
        }
        prop_assert_eq!(found, expected);

        let mut damaged = files[&root].clone();
        let at = at.index(damaged.len());
        prop_assert!(Node::parse(&damaged[..at]).is_err());
        damaged[at] = byte;
        let _ = Node::parse(&damaged);
    }
}
