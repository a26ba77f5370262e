//! Floods, slow peers and idleness.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, stream};
use skep_coding::Level;
use skep_proto::limits::{BATCH_CHUNKS, HOPS};
use skep_proto::wire::{Get, Request, request};
use skep_protocol::world::Transport;
use skep_protocol::{ReadOptions, UploadError};
use skep_testnet::sim::Wire;

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn two_thousand_requests_at_once_to_one_slow_peer_lose_none() {
    let cluster = cluster(2, 1).await;
    let chunks: Vec<_> =
        (0..).map(chunk).filter(|chunk| cluster.nearest(&chunk.address())[0] == 1).take(2000).collect();
    cluster.peer(1).put_chunks(at_level(Level::None), chunks.clone()).await.unwrap();
    cluster.wire().set_delay(1, SECOND);
    cluster.wire().set_bandwidth(1, Some(20_000));
    let reads = chunks.iter().map(|chunk| cluster.peer(0).get_chunk(chunk.address(), false));
    let (read, took) = timed(join_all(reads)).await;
    assert_eq!(read.iter().zip(&chunks).filter(|(read, chunk)| read.as_ref() == Ok(chunk)).count(), 2000);
    assert!(took > settings().request_timeout, "the peer was not slow enough to test the deadlines: {took:?}");
}

#[tokio::test(start_paused = true)]
async fn an_upload_stops_reading_while_a_holder_says_nothing() {
    let cluster = cluster(2, 2).await;
    cluster.wire().set_silent(1, true);
    let megabytes = AtomicUsize::new(0);
    let body = stream::repeat_with(|| Ok(random_bytes(megabytes.fetch_add(1, Ordering::Relaxed) as u64, 1 << 20)));
    let (outcome, took) = timed(cluster.peer(0).upload(at_level(Level::None), body.take(100))).await;
    assert!(matches!(outcome, Err(UploadError::TooFewCopies { .. })) && took < 30 * SECOND, "{outcome:?} {took:?}");
    assert!(megabytes.load(Ordering::Relaxed) <= 16, "{megabytes:?}");
}

#[tokio::test(start_paused = true)]
async fn an_idle_network_answers_its_first_read_at_once() {
    let cluster = cluster(8, 3).await;
    let data = random_bytes(1, 20_000);
    let file = put(cluster.peer(0), &data, Level::Medium).await;
    let time = async || {
        let (outcome, took) = timed(read(cluster.peer(5), file, ReadOptions::default(), &data)).await;
        outcome.unwrap();
        took
    };
    let busy = time().await;
    pass(120 * SECOND).await;
    assert!(time().await <= busy);
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_costly_requests_starves_nobody() {
    let mut cluster = cluster(2, 2).await;
    let get = Get { addresses: vec![vec![7; 32].into(); BATCH_CHUNKS], hops_left: HOPS };
    let request = Request { body: Some(request::Body::Get(get)) };
    let mut flood = Vec::new();
    for index in 10..30 {
        let (_, transport) = cluster.outsider(index);
        let link = transport.dial(vec![Wire::underlay(0)]).await.unwrap();
        for _ in 0..16 {
            flood.push(link.request(request.clone()).await.unwrap());
        }
    }
    pass(SECOND / 10).await;
    let (_, took) = timed(put(cluster.peer(1), &random_bytes(1, 3 << 20), Level::None)).await;
    assert!(took < SECOND / 10, "{took:?}");
    cluster.add().await.unwrap();
}
