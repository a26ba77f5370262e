//! Trees and manifests whose every chunk is valid, and whose whole is not.

use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use skep_coding::manifest::Builder;
use skep_coding::{Chunk, Level, Reference, replica};
use skep_protocol::world::{Batch, Store};
use skep_protocol::{Holding, Lease, LeaseId, Mark, ReadError, ReadOptions, RepairError, Stage};
use skep_testnet::sim::Cluster;

use crate::support::*;

const MEDIUM: u64 = 0x81 << 56;

fn content(span: u64, payload: &[u8]) -> Chunk {
    Chunk::content([&span.to_le_bytes(), payload].concat().into()).unwrap()
}

fn leaf(seed: u64, length: usize) -> Chunk {
    content(length as u64, &random_bytes(seed, length))
}

fn parent(span: u64, children: &[Chunk]) -> Chunk {
    content(span, &children.iter().flat_map(|child| *child.address().as_bytes()).collect::<Vec<_>>())
}

/// The chunks of a tree in which each of so many layers repeats one chunk. The root is last.
fn repeating(layers: u32) -> Vec<Chunk> {
    let mut chunks = vec![leaf(1, 4096)];
    for layer in 1..=layers {
        chunks.push(parent(4096 * 128u64.pow(layer), &vec![chunks[chunks.len() - 1].clone(); 128]));
    }
    chunks
}

fn lies() -> Vec<(&'static str, Vec<Chunk>)> {
    let over = |span, leaves: Vec<Chunk>| [&leaves[..], &[parent(span, &leaves)]].concat();
    let inner = repeating(1);
    let mixed = parent(MEDIUM | (119 * 4096 + 4096), &[&inner[1..], &vec![inner[0].clone(); 4]].concat());
    let twice = parent(128 * 4096 + 8192, &vec![inner[1].clone(); 2]);
    vec![
        ("a span with no children for it", over(9 * 4096, vec![leaf(2, 4096), leaf(3, 4096)])),
        ("a span that the last leaf does not fill", over(8192, vec![leaf(4, 4096), leaf(5, 100)])),
        ("a level that does not exist", over(0x87 << 56 | 8192, vec![leaf(6, 4096), leaf(7, 4096)])),
        ("a level with no parities for it", over(MEDIUM | 8192, vec![leaf(8, 4096), leaf(9, 4096)])),
        ("a child of another level", [&inner[..], &[mixed]].concat()),
        ("one child at two sizes", [&inner[..], &[twice]].concat()),
        ("18 petabytes", repeating(6)),
    ]
}

/// As a member that runs other code could: with the mark that has the holders watch the last chunk.
async fn plant(cluster: &Cluster, chunks: &[Chunk]) -> Reference {
    let key = cluster.key(0);
    let root = chunks[chunks.len() - 1].address();
    let lease =
        Lease::sign(&key, LeaseId::new(&key.public().owner(), root.as_bytes().as_chunks().0[0]), Stage::Committed);
    let mark = |address| (address == root).then_some(Mark { level: Level::None, encrypted: false });
    let holding = |address| Holding { address, lease: lease.id(), mark: mark(address) };
    for index in cluster.running() {
        let holdings = chunks.iter().map(Chunk::address).map(holding).collect();
        cluster.store(index).write(Batch { leases: vec![lease], chunks: chunks.into(), holdings }).await.unwrap();
    }
    Reference { address: root, key: None }
}

#[tokio::test(start_paused = true)]
async fn each_lie_gets_a_quick_error_from_a_read_a_check_and_a_repair() {
    let cluster = cluster(2, 2).await;
    for (lie, chunks) in lies() {
        let peer = cluster.peer(1);
        let file = plant(&cluster, &chunks).await;
        let all = async {
            let read = read_range(peer, file, ReadOptions::default(), 0..1 << 20).await.map(drop);
            (read, peer.check(file, false).await.map(drop), peer.repair(file, None).await.map(drop))
        };
        let (errors, took) = timed(all).await;
        use ReadError::Malformed;
        let are_right = matches!(errors, (Err(Malformed(_)), Err(Malformed(_)), Err(RepairError::Read(Malformed(_)))));
        assert!(are_right && took < Duration::from_secs(1), "{lie}: {errors:?} {took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_verifying_finds_a_short_leaf_in_the_middle() {
    let cluster = cluster(1, 1).await;
    let leaves = [leaf(1, 4096), leaf(2, 100), leaf(3, 4096)];
    let file = plant(&cluster, &[&leaves[..], &[parent(3 * 4096, &leaves)]].concat()).await;
    assert!(matches!(cluster.peer(0).check(file, true).await, Err(ReadError::Malformed(_))));
}

#[tokio::test(start_paused = true)]
async fn unasked_repair_drops_the_lies_and_still_heals_honest_files() {
    let cluster = cluster(2, 2).await;
    for (_, chunks) in lies() {
        plant(&cluster, &chunks).await;
    }
    // Within the limit, and so followed, but each distinct chunk only once.
    plant(&cluster, &repeating(5)).await;
    let honest = put(cluster.peer(0), &random_bytes(1, 100_000), Level::Medium).await;
    lose(&cluster, &root_group(cluster.peer(0), honest).await.addresses()[..2]);
    cluster.wire().reset_traffic();
    pass(30 * GRACE).await;
    assert!(cluster.wire().traffic().requests < 1000, "{:?}", cluster.wire().traffic());
    assert_eq!(health(&cluster, honest).await.missing_chunks, 0);
    for index in 0..2 {
        assert_eq!(cluster.peer(index).repair_queue().await.unwrap().count, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_replica_that_wraps_another_chunk_is_never_stored_or_believed() {
    let cluster = cluster(3, 1).await;
    let file = put(cluster.peer(0), &random_bytes(1, 4096), Level::Medium).await;
    let genuine = replica::make(&leaf(1, 4096), Level::Medium);
    let forged = Bytes::from([&genuine[0].bytes()[..97], leaf(2, 4096).bytes()].concat());
    assert!(Chunk::verify(genuine[0].address(), forged.clone()).is_err());

    lose(&cluster, [&file.address]);
    let holders: Vec<_> = genuine.iter().map(|replica| cluster.nearest(&replica.address())[0]).collect();
    for holder in &holders {
        let forged = forged.clone();
        let forge = move |reply: &mut skep_proto::wire::Reply| {
            if let Some(skep_proto::wire::reply::Body::Delivery(delivery)) = &mut reply.body {
                delivery.found.iter_mut().for_each(|found| found.data = forged.clone());
            }
        };
        cluster.wire().set_tamper(*holder, Some(std::sync::Arc::new(forge)));
    }
    let reader = cluster.peer((0..3).find(|index| !holders.contains(index)).unwrap());
    let (opened, took) = timed(reader.open(file, ReadOptions::default())).await;
    assert!(opened.is_err() && took < Duration::from_secs(1), "{took:?}");
    assert!(!reader.check(file, false).await.unwrap().recoverable && reader.repair(file, None).await.is_err());
}

/// A manifest in which every node has `forks` forks, all to the same node of the next layer.
async fn multiplying(cluster: &Cluster, forks: u8, layers: usize) -> Reference {
    let file = put(cluster.peer(0), &random_bytes(1, 9), Level::None).await;
    let mut below = None;
    for _ in 0..layers {
        let mut builder = Builder::default();
        (0..forks).for_each(|fork| builder.insert(&[b'0' + fork], Some(file), &[]).unwrap());
        let mut saving = builder.save();
        for _ in 0..forks {
            let own = Bytes::from(saving.next_node([0; 32]).unwrap());
            below = below.or(Some(put(cluster.peer(0), &own, Level::None).await));
            assert!(!saving.stored(below.unwrap()));
        }
        below = Some(put(cluster.peer(0), &saving.next_node([0; 32]).unwrap().into(), Level::None).await);
    }
    below.unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_manifest_that_spells_endless_paths_gets_a_quick_error() {
    let cluster = cluster(1, 1).await;
    let peer = cluster.peer(0);
    for (forks, layers, is_endless) in [(2, 60, true), (60, 6, true), (10, 3, false)] {
        let reference = multiplying(&cluster, forks, layers).await;
        let manifest = peer.open(reference, ReadOptions::default()).await.unwrap().manifest().await.unwrap().unwrap();
        let mut listed = 0;
        let count = |_| {
            listed += 1;
            assert!(listed < 5000, "{forks} forks");
            std::future::ready(Ok(()))
        };
        let listing = manifest.entries(b"").try_for_each(count).await;
        assert_eq!(matches!(listing, Err(ReadError::Malformed(_))), is_endless, "{listing:?}");
        assert_eq!(peer.check(reference, false).await.is_err(), is_endless);
        assert_eq!(peer.repair(reference, None).await.is_err(), is_endless);
    }
}

#[tokio::test(start_paused = true)]
async fn a_manifest_just_within_the_limit_is_checked_without_following_every_path() {
    let cluster = cluster(2, 1).await;
    let reference = multiplying(&cluster, 2, 21).await;
    cluster.wire().reset_traffic();
    assert!(cluster.peer(0).check(reference, false).await.unwrap().recoverable);
    assert!(cluster.wire().traffic().requests < 2000, "{:?}", cluster.wire().traffic());
}
