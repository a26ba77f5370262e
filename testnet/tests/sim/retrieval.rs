use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::seq::SliceRandom;
use rand_chacha::ChaCha20Rng;
use skep_coding::Level;
use skep_proto::wire::{Reply, reply};
use skep_protocol::{Miss, ReadOptions};
use skep_testnet::sim::Cluster;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn absent_comes_quickly_and_is_not_remembered() {
    for nodes in [1, 6, 40] {
        let cluster = cluster(nodes, 3).await;
        let chunk = chunk(1);
        let reader = cluster.peer(*cluster.nearest(&chunk.address()).last().unwrap());
        let (missed, took) = timed(reader.get_chunk(chunk.address(), true)).await;
        assert_eq!(missed, Err(Miss::Absent));
        assert!(took < Duration::from_millis(100), "{took:?}");
        cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
        assert_eq!(reader.get_chunk(chunk.address(), true).await, Ok(chunk));
    }
}

#[tokio::test(start_paused = true)]
async fn a_chunk_on_a_dead_or_silent_node_is_unreachable_not_absent() {
    for (nodes, silent) in [(6, false), (6, true), (40, false), (40, true)] {
        let mut cluster = cluster(nodes, 1).await;
        let chunk = chunk(1);
        cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
        let nearest = cluster.nearest(&chunk.address());
        if silent {
            cluster.wire().set_silent(nearest[0], true)
        } else {
            cluster.kill(nearest[0]).await
        }
        let missed = cluster.peer(nearest[nodes - 1]).get_chunk(chunk.address(), true).await;
        assert_eq!(missed, Err(Miss::Unreachable), "{nodes} nodes, silent: {silent}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_silent_holder_costs_one_second_once() {
    let cluster = cluster(8, 3).await;
    let chunk = chunk(1);
    cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    let nearest = cluster.nearest(&chunk.address());
    cluster.wire().set_silent(nearest[0], true);
    for limit in [1100, 50] {
        let (found, took) = timed(cluster.peer(nearest[7]).get_chunk(chunk.address(), true)).await;
        assert_eq!(found.as_ref(), Ok(&chunk));
        assert!(took < Duration::from_millis(limit), "{took:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_sends_a_wrong_chunk_is_dropped() {
    let cluster = cluster(8, 3).await;
    let chunk = chunk(1);
    cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    let nearest = cluster.nearest(&chunk.address());
    let corrupt = |reply: &mut Reply| {
        if let Some(reply::Body::Delivery(delivery)) = &mut reply.body {
            delivery.found.iter_mut().for_each(|found| found.data = vec![1; 108].into());
        }
    };
    cluster.wire().set_tamper(nearest[0], Some(Arc::new(corrupt)));
    let reader = cluster.peer(nearest[7]);
    assert_eq!(reader.get_chunk(chunk.address(), true).await, Ok(chunk));
    pass(Duration::from_secs(60)).await;
    let liar = reader.peers().into_iter().find(|peer| peer.overlay == cluster.overlay(nearest[0])).unwrap();
    assert!(!liar.connected);
}

#[tokio::test(start_paused = true)]
async fn a_newcomer_does_not_hide_the_previous_holders() {
    let mut cluster = cluster(3, 1).await;
    let chunks: Vec<_> = (0..40).map(chunk).collect();
    for chunk in &chunks {
        cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    }
    for _ in 0..5 {
        let newcomer = cluster.add().await.unwrap();
        for chunk in &chunks {
            assert_eq!(cluster.peer(newcomer).get_chunk(chunk.address(), false).await.as_ref(), Ok(chunk));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_cache_serves_reads_and_is_no_copy() {
    let mut settings = settings();
    settings.cache_bytes = 1 << 20;
    let mut cluster = grow(Cluster::new(1, 1, settings), 4).await;
    let chunk = chunk(1);
    cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    let nearest = cluster.nearest(&chunk.address());
    cluster.peer(nearest[1]).get_chunk(chunk.address(), true).await.unwrap();
    cluster.peer(nearest[2]).get_chunk(chunk.address(), false).await.unwrap();
    cluster.kill(nearest[0]).await;
    assert_eq!(cluster.peer(nearest[1]).get_chunk(chunk.address(), true).await.as_ref(), Ok(&chunk));
    assert_eq!(cluster.peer(nearest[1]).holds(chunk.address()).await, Ok(false));
    assert_eq!(cluster.peer(nearest[2]).get_chunk(chunk.address(), true).await, Err(Miss::Unreachable));
}

#[tokio::test(start_paused = true)]
async fn six_withholders_among_64_hide_only_what_nobody_else_has() {
    let cluster = cluster(64, 3).await;
    let chunks: Vec<_> = (0..16).map(chunk).collect();
    for chunk in &chunks {
        cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    }
    let deny = |reply: &mut Reply| {
        if let Some(reply::Body::Delivery(delivery)) = &mut reply.body {
            delivery.absent.extend(delivery.found.drain(..).map(|found| found.index));
        }
    };
    let mut rng = ChaCha20Rng::seed_from_u64(1);
    for _ in 0..8 {
        let mut nodes: Vec<usize> = (0..64).collect();
        nodes.shuffle(&mut rng);
        let (withholders, readers) = nodes.split_at(6);
        cluster.wire().clear_faults();
        withholders.iter().for_each(|node| cluster.wire().set_tamper(*node, Some(Arc::new(deny))));
        for chunk in &chunks {
            let is_held = cluster.nearest(&chunk.address())[..3].iter().any(|holder| readers.contains(holder));
            for reader in readers {
                let fetched = cluster.peer(*reader).get_chunk(chunk.address(), false).await;
                assert_eq!(fetched.is_ok(), is_held, "reader {reader}, withholders {withholders:?}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn bytes_on_dead_nodes_are_out_of_reach_and_not_called_lost() {
    let mut cluster = cluster(4, 1).await;
    let data = random_bytes(1, 200_000);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    let nearest = cluster.nearest(&reference.address);
    cluster.kill(nearest[3]).await;
    let error = read(cluster.peer(nearest[0]), reference, ReadOptions::default(), &data).await.unwrap_err().to_string();
    assert!(error.contains("out of reach") && !error.contains("lost"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn an_upload_and_a_download_outlast_links_that_drop_and_come_back() {
    for copies in [1, 3] {
        let cluster = cluster(3, copies).await;
        // The simulated queue keeps what a closed link had sent, and a new hello waits behind all of it.
        (0..3).for_each(|node| cluster.wire().set_bandwidth(node, Some(4_000_000)));
        let drop_links = async |node: usize, after_millis: u64| {
            pass(Duration::from_millis(after_millis)).await;
            let mut others = (0..3).filter(|other| *other != node);
            assert!(others.all(|other| cluster.peer(node).disconnect(cluster.overlay(other))));
        };
        let data = random_bytes(1, 6_000_000);
        let (reference, ()) = tokio::join!(put(cluster.peer(0), &data, Level::None), drop_links(0, 200));
        pass(Duration::from_secs(60)).await;
        // Once while the root is sought, and once in the middle.
        for (reader, after_millis) in cluster.nearest(&reference.address).into_iter().skip(copies).zip([1, 200]) {
            let reading = read(cluster.peer(reader), reference, ReadOptions::default(), &data);
            let (report, ()) = tokio::join!(reading, drop_links(reader, after_millis));
            assert_eq!(report.unwrap().chunks_rebuilt, 0);
        }
    }
}
