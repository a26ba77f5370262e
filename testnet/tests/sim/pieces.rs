//! Trees that are sent chunk by chunk.

use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use rand::SeedableRng;
use rand::seq::SliceRandom;
use skep_coding::{Address, Chunk, Level, Reference, Splitter, manifest, replica};
use skep_protocol::world::Store;
use skep_protocol::{Peer, Prefix, ReadOptions, RemoveError};
use skep_testnet::sim::Cluster;

use crate::support::*;

struct Tree {
    reference: Reference,
    /// Children before their parents, and the replicas last.
    chunks: Vec<Chunk>,
}

fn split(data: &[u8], level: Level, secret: Option<[u8; 32]>) -> Tree {
    let mut splitter = Splitter::new(level, secret);
    let mut chunks = splitter.write(data).unwrap().chunks;
    let finished = splitter.finish().unwrap();
    chunks.extend(finished.pieces.chunks);
    chunks.push(finished.root.clone());
    chunks.extend(replica::make(&finished.root, level));
    Tree { reference: finished.reference, chunks }
}

async fn send(peer: &Peer, chunks: &[Chunk], at_once: usize) {
    for batch in chunks.chunks(at_once) {
        peer.add_chunks(at_level(Level::None), batch.to_vec()).await.unwrap();
    }
}

async fn listed(peer: &Peer) -> Vec<Address> {
    peer.uploads(None, 1000).await.unwrap().iter().map(|entry| entry.reference.address).collect()
}

async fn assert_empty(cluster: &Cluster) {
    within(Duration::from_secs(20), "freeing", async || placement(cluster).is_empty()).await;
    assert_eq!(listed(cluster.peer(0)).await, []);
}

#[tokio::test(start_paused = true)]
async fn a_tree_in_any_order_is_one_entry_and_goes_with_few_releases() {
    let data = random_bytes(1, 1_500_123);
    for (order, at_once) in [("up", 1), ("down", 1), ("mixed", 1), ("up", 100), ("mixed", 100)] {
        let mut cluster = cluster(4, 2).await;
        let mut tree = split(&data, Level::Medium, None);
        let leaf = tree.chunks[0].address();
        match order {
            "down" => tree.chunks.reverse(),
            "mixed" => tree.chunks.shuffle(&mut rand_chacha::ChaCha8Rng::seed_from_u64(1)),
            _ => {}
        }
        send(cluster.peer(0), &tree.chunks, at_once).await;
        cluster.stop(0).await;
        cluster.start(0).await;
        pass(Duration::from_secs(5)).await;
        let peer = cluster.peer(0);
        let root = tree.reference.address;
        assert_eq!(listed(peer).await, [root], "{order}");
        assert_eq!(peer.uploads(None, 1).await.unwrap()[0].size, data.len() as u64);
        assert_eq!(peer.remove(leaf).await, Err(RemoveError::PieceOf(root)));
        read(cluster.peer(1), tree.reference, ReadOptions::default(), &data).await.unwrap();
        assert_eq!(peer.remove(root).await, Ok(1));
        assert_empty(&cluster).await;
        let releases = cluster.store(1).releases(Prefix::ALL, 1000).await.unwrap().len();
        assert!(releases < 30, "{releases} releases for {} chunks", tree.chunks.len());
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_shared_or_only_came_alongside_survives_a_trees_removal() {
    let cluster = cluster(4, 2).await;
    let peer = cluster.peer(0);
    let first_data = random_bytes(1, 700_000);
    let second_data = Bytes::from([&first_data[..600_000], &random_bytes(2, 50_000)].concat());
    let first = split(&first_data, Level::None, None);
    let mut second = split(&second_data, Level::None, None);
    second.chunks.retain(|chunk| !first.chunks.contains(chunk));
    let lone: Vec<Chunk> = (0..300).map(chunk).collect();
    send(peer, &[first.chunks, lone.clone(), second.chunks].concat(), 7).await;
    assert_eq!(listed(peer).await.len(), 302);
    let page = peer.uploads(None, 290).await.unwrap();
    assert_eq!(peer.uploads(Some(page[289].reference.address), 290).await.unwrap().len(), 12);

    peer.remove(first.reference.address).await.unwrap();
    peer.remove(lone[0].address()).await.unwrap();
    pass(Duration::from_secs(5)).await;
    assert_eq!(listed(peer).await.len(), 300);
    read(cluster.peer(1), second.reference, ReadOptions::default(), &second_data).await.unwrap();
    peer.remove(second.reference.address).await.unwrap();
    pass(Duration::from_secs(5)).await;
    let stored = placement(&cluster);
    assert!(lone[1..].iter().all(|chunk| stored.contains_key(&chunk.address())));
    assert!(!stored.contains_key(&lone[0].address()) && stored.len() < 330, "{}", stored.len());
}

#[tokio::test(start_paused = true)]
async fn a_manifest_sent_in_chunks_takes_its_chunked_files_but_not_one_that_came_whole() {
    let cluster = cluster(4, 2).await;
    let peer = cluster.peer(0);
    let data = random_bytes(1, 20_000);
    let whole = peer.upload(at_level(Level::None), stream::iter([Ok(data.clone())])).await.unwrap().reference;
    let chunked = split(&random_bytes(2, 200_000), Level::None, None);
    let mut builder = manifest::Builder::default();
    builder.insert(b"whole", Some(whole), &[]).unwrap();
    // The root node then takes several chunks.
    builder.insert(b"chunked", Some(chunked.reference), &[("note", &[b'x'; 6000])]).unwrap();
    let mut chunks = chunked.chunks;
    let mut saving = builder.save();
    let root = loop {
        let node = split(&saving.next_node([0; 32]).unwrap(), Level::None, None);
        chunks.extend(node.chunks);
        if saving.stored(node.reference) {
            break node.reference.address;
        }
    };
    chunks.reverse();
    send(peer, &chunks, 1).await;
    let mut expected = [root, whole.address];
    expected.sort();
    within(Duration::from_secs(10), "finding the pieces", async || listed(peer).await == expected).await;
    peer.remove(root).await.unwrap();
    read(cluster.peer(1), whole, ReadOptions::default(), &data).await.unwrap();
    peer.remove(whole.address).await.unwrap();
    assert_empty(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn an_encrypted_tree_is_freed_by_its_whole_reference() {
    let cluster = cluster(4, 2).await;
    let tree = split(&random_bytes(1, 400_000), Level::Medium, Some([7; 32]));
    send(cluster.peer(0), &tree.chunks, 1).await;
    cluster.peer(0).remove_upload(tree.reference, false).await.unwrap();
    assert_empty(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn an_old_copy_of_the_uploader_frees_no_chunk_that_it_does_not_know_of() {
    let mut cluster = cluster(4, 2).await;
    let tree = split(&random_bytes(1, 200_000), Level::None, None);
    send(cluster.peer(0), &tree.chunks, 1).await;
    listed(cluster.peer(0)).await;
    let snapshot = cluster.disk(0).snapshot();
    send(cluster.peer(0), &[chunk(1)], 1).await;
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    pass(Duration::from_secs(5)).await;
    let removal = cluster.peer(0).remove_upload(tree.reference, false).await.unwrap();
    pass(GRACE).await;
    assert_eq!(cluster.peer(1).get_chunk(chunk(1).address(), false).await, Ok(chunk(1)));
    let [anchor] = listed(cluster.peer(0)).await[..] else { panic!("the shared lease is listed") };
    assert!(removal.warnings[0].contains(&format!("skep rm {anchor}")));
    cluster.peer(0).remove(anchor).await.unwrap();
    assert_empty(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn a_restored_node_lists_a_tree_as_one_entry_at_once() {
    let mut cluster = cluster(3, 3).await;
    let snapshot = cluster.disk(0).snapshot();
    let tree = split(&random_bytes(1, 40_000), Level::None, None);
    send(cluster.peer(0), &tree.chunks, 1).await;
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    assert_eq!(listed(cluster.peer(0)).await, [tree.reference.address]);
}

#[tokio::test(start_paused = true)]
async fn signed_chunks_keep_their_order_when_the_clock_goes_back_over_a_restart() {
    let mut cluster = cluster(3, 3).await;
    let key = cluster.key(9);
    let updates = [0, 1].map(|index| Chunk::single_owner(&key, &[index; 32], &chunk(1)).unwrap());
    send(cluster.peer(0), &updates[..1], 1).await;
    cluster.stop(0).await;
    cluster.clock(0).jump(-86_400);
    cluster.start(0).await;
    send(cluster.peer(0), &updates[1..], 1).await;
    let later = updates[1].address();
    assert_eq!(cluster.peer(0).remove(updates[0].address()).await, Err(RemoveError::SignedLater { later }));
    assert_eq!(cluster.peer(0).remove(later).await, Ok(1));
}
