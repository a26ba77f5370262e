use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use skep_coding::{Level, replica};
use skep_proto::wire::reply;
use skep_protocol::world::Store;
use skep_protocol::{Mark, Prefix, ReadOptions, Stage, UploadError, Uploaded};
use skep_testnet::sim::Cluster;

use crate::support::*;

async fn assert_committed(cluster: &Cluster) {
    for index in cluster.running() {
        let store = cluster.store(index);
        let holdings = store.holdings(Prefix::ALL, None, usize::MAX).await.unwrap();
        let leases = store.leases(holdings.iter().map(|holding| holding.lease).collect()).await.unwrap();
        assert!(leases.iter().all(|lease| lease.unwrap().stage() == Stage::Committed), "node {index}");
    }
}

#[tokio::test(start_paused = true)]
async fn every_chunk_goes_to_its_nearest_nodes_under_a_committed_lease() {
    for (nodes, length) in [(1, 0), (2, 5000), (8, 9_000_000), (40, 5_000_000)] {
        let cluster = cluster(nodes, 3).await;
        let uploaded = try_put(cluster.peer(0), &random_bytes(1, length), at_level(Level::Medium)).await.unwrap();
        assert_eq!((uploaded.copies, uploaded.chunks), (nodes.min(3), file_chunks(&cluster).await as u64));
        assert_on_nearest(&cluster, nodes.min(3));
        assert_committed(&cluster).await;

        let root = uploaded.reference.address;
        for anchor in replica::addresses(&root, Level::Medium).into_iter().chain([root]) {
            let roots = cluster.store(cluster.nearest(&anchor)[0]).roots(None, 10).await.unwrap();
            let marked = roots.iter().find(|holding| holding.address == anchor).unwrap();
            assert_eq!(marked.mark, Some(Mark { level: Level::Medium, encrypted: false }));
        }
    }
}

/// Uploads from node 0, killing `victim` when half of the data has gone out.
async fn put_losing(cluster: &mut Cluster, data: &Bytes, level: Level, victim: usize) -> Result<Uploaded, UploadError> {
    let wire = cluster.wire().clone();
    let second_half = stream::once(async {
        pass(Duration::from_secs(1)).await;
        assert!(!cluster.store(victim).addresses().is_empty());
        wire.kill(victim);
        Ok(data.slice(data.len() / 2..))
    });
    let body = stream::iter([Ok(data.slice(..data.len() / 2))]).chain(second_half).boxed();
    let result = cluster.peer(0).upload(at_level(level), body).await;
    cluster.kill(victim).await;
    result
}

#[tokio::test(start_paused = true)]
async fn the_next_nearest_takes_over_all_that_a_dead_holder_had() {
    for (copies, level) in [(3, Level::Medium), (1, Level::Paranoid)] {
        let mut cluster = cluster(8, copies).await;
        let data = random_bytes(1, if copies == 1 { 3_000_000 } else { 8_000_000 });
        let uploaded = put_losing(&mut cluster, &data, level, 5).await.unwrap();
        assert_eq!(file_chunks(&cluster).await as u64, uploaded.chunks);
        assert_on_nearest(&cluster, copies);
        assert_committed(&cluster).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_whose_only_copy_died_is_not_acknowledged() {
    let mut cluster = cluster(8, 1).await;
    let result = put_losing(&mut cluster, &random_bytes(1, 8_000_000), Level::None, 5).await;
    assert!(matches!(result, Err(UploadError::Interrupted(_))), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn a_silent_holder_and_one_with_false_receipts_are_passed_over() {
    let mut cluster = cluster(8, 3).await;
    cluster.wire().set_silent(2, true);
    let forge = |reply: &mut skep_proto::wire::Reply| {
        if let Some(reply::Body::Receipts(receipts)) = &mut reply.body {
            receipts.receipts.iter_mut().for_each(|receipt| receipt.nonce = vec![9; 32].into());
        }
        // Or its stand-ins would find its copies, and drop their own while the silent holder is awaited.
        if let Some(reply::Body::Locations(locations)) = &mut reply.body {
            locations.holders.clear();
        }
    };
    cluster.wire().set_tamper(3, Some(std::sync::Arc::new(forge)));
    let data = random_bytes(1, 400_000);
    let (reference, took) = timed(put(cluster.peer(0), &data, Level::Medium)).await;
    assert!(took < Duration::from_secs(12), "{took:?}");
    cluster.kill(2).await;
    cluster.kill(3).await;
    assert_on_nearest(&cluster, 3);
    read(cluster.peer(7), reference, ReadOptions::default(), &data).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn input_that_breaks_off_fails_the_upload() {
    let cluster = cluster(3, 3).await;
    let body = stream::iter([Ok(random_bytes(1, 10_000)), Err(std::io::Error::other("cable pulled"))]);
    let result = cluster.peer(0).upload(at_level(Level::Medium), body).await;
    assert_eq!(result, Err(UploadError::Input("cable pulled".into())));
}

#[tokio::test(start_paused = true)]
async fn a_commit_is_not_relayed_to_a_holder_that_was_given_up() {
    let cluster = cluster(5, 3).await;
    for silent in 1..5 {
        let data = random_bytes(silent as u64, 12_000_000);
        let vanish = async {
            // By then it has signed for a part.
            pass(Duration::from_millis(25)).await;
            cluster.wire().set_silent(silent, true);
            assert!(cluster.peer(0).disconnect(cluster.overlay(silent)));
        };
        let ((_, took), ()) = tokio::join!(timed(put(cluster.peer(0), &data, Level::None)), vanish);
        assert!(took < Duration::from_secs(3), "node {silent}: {took:?}");
        cluster.wire().clear_faults();
        pass(Duration::from_secs(120)).await;
    }
}
