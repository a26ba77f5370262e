//! Holders are not sent what they have.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use skep_coding::{Chunk, Level, SecretKey};
use skep_proto::wire::{Refusal, Reply, refusal::Reason, reply};
use skep_protocol::world::Store;
use skep_protocol::{ReadOptions, State, UploadError, Uploaded};
use skep_testnet::sim::Cluster;

use crate::support::*;

/// With the bytes that it put on the wire.
async fn counted_put(cluster: &Cluster, from: usize, data: &Bytes, level: Level) -> (Uploaded, u64) {
    cluster.wire().reset_traffic();
    let uploaded = try_put(cluster.peer(from), data, at_level(level)).await.unwrap();
    (uploaded, cluster.wire().traffic().bytes)
}

#[tokio::test(start_paused = true)]
async fn a_second_put_moves_little_and_outlives_the_first() {
    for (nodes, is_light) in [(8, false), (40, false), (40, true)] {
        let mut cluster = cluster(nodes, 3).await;
        let second = if is_light { cluster.add_light().await.unwrap() } else { 1 };
        let data = random_bytes(1, 5_000_000);
        let (first, whole) = counted_put(&cluster, 0, &data, Level::Medium).await;
        let (again, moved) = counted_put(&cluster, second, &data, Level::Medium).await;
        assert_eq!((first.chunks_reused, again.chunks_reused), (0, again.chunks));
        // Only its note and its index: three copies, each perhaps relayed.
        assert!(cluster.wire().traffic().chunk_bytes < 2000, "{:?}", cluster.wire().traffic());
        assert!(moved < whole / 20, "{moved} of {whole} bytes among {nodes}");

        if is_light {
            // Or it would count among the nearest.
            cluster.kill(second).await;
        }
        cluster.peer(0).remove(first.reference.address).await.unwrap();
        pass(Duration::from_secs(5)).await;
        assert_eq!(file_chunks(&cluster).await as u64, again.chunks);
        assert_on_nearest(&cluster, 3);
        assert_eq!(health(&cluster, again.reference).await.state, State::Healthy);
        let root = again.reference.address;
        let roots = cluster.store(cluster.nearest(&root)[0]).roots(None, 9).await;
        assert!(roots.unwrap().iter().any(|holding| holding.address == root), "the root is marked");
    }
}

#[tokio::test(start_paused = true)]
async fn an_edited_file_moves_about_as_much_as_is_new() {
    let cluster = cluster(8, 3).await;
    let data = random_bytes(1, 16_000_000);
    let (_, whole) = counted_put(&cluster, 0, &data, Level::None).await;
    let new_start = [&random_bytes(2, 8_000_000)[..], &data[8_000_000..]].concat();
    let mut scattered = data.to_vec();
    scattered.iter_mut().step_by(20 * 4096).for_each(|byte| *byte ^= 1);
    for (edited, most_percent) in [(new_start, 54), (scattered, 9)] {
        let edited = Bytes::from(edited);
        let (uploaded, moved) = counted_put(&cluster, 0, &edited, Level::None).await;
        assert!(moved * 100 < whole * most_percent, "{moved} of {whole} bytes");
        read(cluster.peer(5), uploaded.reference, ReadOptions::default(), &edited).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_rotten_copy_is_not_signed_for_but_sent_again() {
    let cluster = cluster(5, 1).await;
    let data = random_bytes(1, 2_000_000);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    for index in cluster.running() {
        assert!(cluster.store(index).rot(&cluster.store(index).addresses()[7]));
    }
    let (again, _) = counted_put(&cluster, 0, &data, Level::None).await;
    assert_eq!(again.chunks - again.chunks_reused, 5);
    read(cluster.peer(3), reference, ReadOptions::default(), &data).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_removal_at_any_moment_takes_nothing_from_the_upload_that_reuses_its_chunks() {
    let cluster = cluster(4, 1).await;
    let data = random_bytes(1, 1_200_000);
    for millis in (0..40).step_by(4) {
        let root = put(cluster.peer(0), &data, Level::None).await.address;
        let removal = async {
            pass(Duration::from_millis(millis)).await;
            cluster.peer(0).remove(root).await.unwrap();
        };
        let (reference, ()) = tokio::join!(put(cluster.peer(1), &data, Level::None), removal);
        read(cluster.peer(2), reference, ReadOptions::default(), &data).await.unwrap();
        cluster.peer(1).remove(root).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_single_owner_chunk_is_never_settled_by_its_address() {
    let cluster = cluster(4, 2).await;
    let key = SecretKey::from_bytes(&[5; 32]).unwrap();
    let batch = |seed| {
        let signed = Chunk::single_owner(&key, &[1; 32], &chunk(seed)).unwrap();
        [signed].into_iter().chain((10..400).map(chunk)).collect()
    };
    cluster.peer(0).put_chunks(at_level(Level::None), batch(1)).await.unwrap();
    assert_eq!(cluster.peer(1).put_chunks(at_level(Level::None), batch(1)).await.unwrap().chunks_reused, 390);
    assert_eq!(cluster.peer(1).put_chunks(at_level(Level::None), batch(2)).await, Err(UploadError::Conflict));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_refuses_offers_is_sent_everything_and_not_asked_again() {
    for nodes in [4, 40] {
        let cluster = cluster(nodes, 3).await;
        let refusals = Arc::new(AtomicUsize::new(0));
        let count = refusals.clone();
        // As version 1 answers an envelope.
        let refuse = Arc::new(move |reply: &mut Reply| {
            if matches!(reply.body, Some(reply::Body::Listing(_))) {
                count.fetch_add(1, Ordering::Relaxed);
                let refusal = Refusal { reason: Reason::Malformed.into(), detail: "malformed address".into() };
                reply.body = Some(reply::Body::Refusal(refusal));
            }
        });
        (1..nodes).for_each(|index| cluster.wire().set_tamper(index, Some(refuse.clone())));
        let data = random_bytes(1, 2_000_000);
        put(cluster.peer(0), &data, Level::Medium).await;
        assert!(refusals.swap(0, Ordering::Relaxed) > 0);
        let reference = put(cluster.peer(0), &data, Level::Medium).await;
        assert_eq!(refusals.load(Ordering::Relaxed), 0);
        assert_on_nearest(&cluster, 3);
        read(cluster.peer(2), reference, ReadOptions::default(), &data).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_or_freshly_encrypted_upload_takes_one_round_trip() {
    let cluster = cluster(4, 3).await;
    cluster.wire().set_latency(Duration::from_millis(100));
    for (length, encrypt) in [(500_000, false), (500_000, false), (2_000_000, true)] {
        let mut options = at_level(Level::Medium);
        options.encrypt = encrypt;
        let (uploaded, took) = timed(try_put(cluster.peer(0), &random_bytes(1, length), options)).await;
        assert!(uploaded.is_ok() && took < Duration::from_millis(250), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_fresh_upload_fills_a_slow_and_distant_uplink() {
    const RATE: u64 = 1_250_000;
    let cluster = cluster(5, 3).await;
    cluster.wire().set_latency(Duration::from_millis(75));
    cluster.wire().set_bandwidth(0, Some(RATE));
    let (_, took) = timed(counted_put(&cluster, 0, &random_bytes(1, 20_000_000), Level::Medium)).await;
    let filled = cluster.wire().traffic().chunk_bytes as f64 / RATE as f64 / took.as_secs_f64();
    assert!((0.95..1.0).contains(&filled), "{filled}");
}

#[tokio::test(start_paused = true)]
async fn the_stand_in_for_a_failed_holder_does_not_wait_for_a_slow_one() {
    let cluster = cluster(8, 3).await;
    let data = random_bytes(1, 400_000);
    cluster.store(2).set_capacity(Some(0));
    cluster.wire().set_delay(5, Duration::from_secs(2));
    let body = stream::iter([Ok(data)]).boxed();
    let (uploaded, took) = timed(cluster.peer(0).upload(at_level(Level::Medium), body)).await;
    assert!(uploaded.is_ok() && took < Duration::from_secs(5), "{took:?}");
}
