use std::time::Duration;

use skep_coding::{Chunk, Feed, Level, Reference, SecretKey};
use skep_protocol::{Peer, RemoveError, UploadError};

use crate::support::*;

fn key() -> SecretKey {
    SecretKey::from_bytes(&[5; 32]).unwrap()
}

fn feed() -> Feed {
    Feed { owner: key().public().owner(), topic: b"news".to_vec() }
}

fn update(index: u64, content: u64) -> Chunk {
    Chunk::single_owner(&key(), &feed().update_id(index), &chunk(content)).unwrap()
}

async fn publish(peer: &Peer, indices: std::ops::Range<u64>, level: Level) {
    peer.put_chunks(at_level(level), indices.map(|index| update(index, index)).collect()).await.unwrap();
}

async fn latest(peer: &Peer, first: u64) -> Result<Option<u64>, u64> {
    let found = peer.latest_update(&feed(), first).await.map_err(|unsure| unsure.index)?;
    Ok(found.inspect(|found| assert_eq!(found.chunk, update(found.index, found.index))).map(|found| found.index))
}

#[tokio::test(start_paused = true)]
async fn a_reader_sees_each_update_at_once_and_a_long_feed_in_few_round_trips() {
    let cluster = cluster(6, 2).await;
    assert_eq!(latest(cluster.peer(1), 0).await, Ok(None));
    for index in 0..20 {
        publish(cluster.peer(0), index..index + 1, Level::Medium).await;
        assert_eq!(latest(cluster.peer(1), 0).await, Ok(Some(index)));
    }
    publish(cluster.peer(0), 20..1000, Level::None).await;
    let (found, took) = timed(latest(cluster.peer(2), 0)).await;
    assert!(found == Ok(Some(999)) && took < Duration::from_millis(150), "{found:?} {took:?}");
    assert_eq!((latest(cluster.peer(2), 998).await, latest(cluster.peer(2), 1000).await), (Ok(Some(999)), Ok(None)));
    assert_eq!(latest(cluster.peer(2), u64::MAX).await, Ok(None));
}

#[tokio::test(start_paused = true)]
async fn an_unreachable_update_is_never_taken_for_the_end() {
    let mut cluster = cluster(8, 1).await;
    publish(cluster.peer(0), 0..30, Level::None).await;
    for victim in 0..8 {
        let holds = |index| cluster.nearest(&feed().update_address(index))[0] == victim;
        let in_doubt = holds(29) || holds(30);
        cluster.kill(victim).await;
        let found = latest(cluster.peer((victim + 1) % 8), 0).await;
        assert!(if in_doubt { found.is_err() } else { found == Ok(Some(29)) }, "victim {victim}: {found:?}");
        cluster.start(victim).await;
        pass(Duration::from_secs(5)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_lost_update_is_read_from_a_replica_and_put_back() {
    let mut cluster = cluster(8, 1).await;
    publish(cluster.peer(0), 0..3, Level::Strong).await;
    let address = feed().update_address(2);
    let chunks = file_chunks(&cluster).await;
    let victim = cluster.nearest(&address)[0];
    cluster.kill(victim).await;
    let reader = cluster.peer((victim + 1) % 8);
    assert_eq!(reader.get_chunk(address, false).await, Ok(update(2, 2)));
    within(2 * GRACE, "healing", async || file_chunks(&cluster).await == chunks).await;
    lose(&cluster, [&address]);
    assert_eq!(latest(reader, 0).await, Ok(Some(2)));
}

#[tokio::test(start_paused = true)]
async fn other_content_under_a_used_id_is_refused() {
    for nodes in [1, 30] {
        let cluster = cluster(nodes, 3).await;
        let uploader = cluster.peer(*cluster.nearest(&feed().update_address(0)).last().unwrap());
        publish(uploader, 0..1, Level::Medium).await;
        publish(uploader, 0..1, Level::Medium).await;
        let other = uploader.put_chunks(at_level(Level::Medium), vec![update(0, 99)]).await;
        assert_eq!((other, latest(uploader, 0).await), (Err(UploadError::Conflict), Ok(Some(0))));
    }
}

#[tokio::test(start_paused = true)]
async fn of_racing_writers_exactly_one_wins_everywhere() {
    for nodes in [4, 30] {
        let cluster = cluster(nodes, 3).await;
        let writers = cluster.nearest(&feed().update_address(0));
        let write =
            |writer: usize| cluster.peer(writer).put_chunks(at_level(Level::Medium), vec![update(0, writer as u64)]);
        let racers = [writers[1], writers[2], writers[3], writers[0]];
        let outcomes = futures::future::join_all(racers.map(write)).await;
        let winners: Vec<usize> =
            racers.into_iter().zip(outcomes).filter(|(_, outcome)| outcome.is_ok()).map(|(at, _)| at).collect();
        assert_eq!(winners.len(), 1);
        // The second time from a replica.
        for _ in 0..2 {
            for reader in cluster.running() {
                let read = cluster.peer(reader).get_chunk(feed().update_address(0), false).await;
                assert_eq!(read, Ok(update(0, winners[0] as u64)));
            }
            cluster.running().for_each(|node| _ = cluster.store(node).lose(&feed().update_address(0)));
        }
    }
}

async fn publish_each(peer: &Peer, count: u64) {
    for index in 0..count {
        publish(peer, index..index + 1, Level::Medium).await;
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_latest_update_can_be_removed_whether_or_not_its_topic_is_known() {
    let cluster = cluster(5, 2).await;
    let peer = cluster.peer(0);
    let address = |index| feed().update_address(index);
    publish_each(peer, 6).await;
    assert_eq!(peer.remove(address(3)).await, Err(RemoveError::SignedLater { later: address(5) }));
    assert_eq!(peer.remove(address(5)).await, Ok(1));

    // A later update through another node is seen once the feed has been looked up here.
    publish(cluster.peer(1), 5..6, Level::None).await;
    assert_eq!(latest(peer, 0).await, Ok(Some(5)));
    assert_eq!(peer.remove(address(4)).await, Err(RemoveError::FeedGap { index: 4, latest: 5 }));
    cluster.peer(1).remove(address(5)).await.unwrap();
    for index in (0..5).rev() {
        assert_eq!(peer.remove(address(index)).await, Ok(1));
    }
    assert_eq!(placement(&cluster).len(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_reader_looks_past_gaps() {
    let cluster = cluster(5, 2).await;
    publish_each(cluster.peer(0), 40).await;
    for index in [15, 0, 38].into_iter().chain(1..15).chain(16..38) {
        let reference = Reference { address: feed().update_address(index), key: None };
        cluster.peer(0).remove_upload(reference, true).await.unwrap();
        assert_eq!(latest(cluster.peer(1), 0).await, Ok(Some(39)), "without {index}");
    }
}
