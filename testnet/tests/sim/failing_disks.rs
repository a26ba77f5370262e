use std::time::Duration;

use skep_coding::Level;
use skep_protocol::{Ailment, ReadOptions, State, UploadError};
use skep_testnet::sim::{Cluster, Part};

use crate::support::*;

const SICK: usize = 4;
const PROMPT: Duration = Duration::from_secs(2);
const SOON: Duration = Duration::from_secs(45);

fn seen_by(cluster: &Cluster, index: usize) -> Option<Ailment> {
    cluster.peer(index).peers().iter().find(|peer| peer.overlay == cluster.overlay(SICK)).unwrap().disk
}

fn has_copies_elsewhere(cluster: &Cluster) -> bool {
    placement(cluster).values().all(|holders| holders.iter().filter(|index| **index != SICK).count() >= 3)
}

async fn recovers(cluster: &Cluster) {
    cluster.disk(SICK).mend();
    within(SOON, "recovery", async || cluster.peer(SICK).status().in_sync && seen_by(cluster, 0).is_none()).await;
    assert_eq!(cluster.peer(SICK).status().warnings, Vec::<String>::new());
    settles(cluster, 3, 2 * GRACE).await;
}

/// A put, a get, a check and a removal through node 0.
async fn assert_no_wait(cluster: &Cluster, seed: u64) {
    let peer = cluster.peer(0);
    let data = random_bytes(seed, 100_000);
    let ((), took) = timed(async {
        let reference = put(peer, &data, Level::Medium).await;
        read(peer, reference, ReadOptions::default(), &data).await.unwrap();
        assert_eq!(peer.check(reference, true).await.unwrap().state, State::Healthy);
        peer.remove(reference.address).await.unwrap();
    })
    .await;
    assert!(took < PROMPT, "{took:?}");
}

#[tokio::test(start_paused = true)]
async fn a_read_only_node_says_so_serves_and_hands_its_share_on() {
    let cluster = cluster(5, 3).await;
    let data = random_bytes(1, 300_000);
    let reference = put(cluster.peer(0), &data, Level::Medium).await;
    cluster.disk(SICK).set_read_only(true);
    assert_no_wait(&cluster, 2).await;
    pass(PROMPT).await;

    let status = cluster.peer(SICK).status();
    assert!(!status.in_sync && status.warnings[0].contains("Read-only"), "{status:?}");
    assert_eq!(seen_by(&cluster, 1), Some(Ailment::Unwritable));
    assert_eq!(cluster.peer(0).check(reference, true).await.unwrap().state, State::Healthy);
    read(cluster.peer(SICK), reference, ReadOptions::default(), &data).await.unwrap();
    let refusal = try_put(cluster.peer(SICK), &data, at_level(Level::None)).await.unwrap_err();
    assert!(refusal.to_string().contains("Read-only"), "{refusal}");

    pass(GRACE / 2).await;
    assert_eq!(total(&cluster, |healing| healing.chunks_pulled), 0, "nothing moves in the grace period");
    within(GRACE, "the hand-over", async || cluster.peer(SICK).status().disk.unwrap().share_handed_on).await;
    pass(Duration::from_secs(1)).await;
    heals(&cluster, reference, SOON).await;
    pass(PROMPT).await;
    assert!(has_copies_elsewhere(&cluster));
    recovers(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn a_hung_node_is_waited_for_once_and_its_copies_do_not_count() {
    let cluster = cluster(5, 3).await;
    let data = random_bytes(1, 300_000);
    let reference = put(cluster.peer(0), &data, Level::Medium).await;
    cluster.disk(SICK).set_hung(true);
    put(cluster.peer(0), &random_bytes(2, 100_000), Level::Medium).await;
    for seed in 3..6 {
        assert_no_wait(&cluster, seed).await;
    }
    assert!(cluster.peer(SICK).status().disk.unwrap().hung);
    assert_eq!(health(&cluster, reference).await.state, State::Degraded);

    let (_, took) = timed(read(cluster.peer(SICK), reference, ReadOptions::default(), &data)).await;
    assert!(took < 2 * PROMPT, "{took:?}");
    let (refusal, took) = timed(try_put(cluster.peer(SICK), &data, at_level(Level::None))).await;
    assert!(took < SOON && refusal.unwrap_err().to_string().contains("hung"), "{took:?}");

    heals(&cluster, reference, 2 * GRACE).await;
    within(SOON, "sync", async || has_copies_elsewhere(&cluster) && cluster.peer(0).status().in_sync).await;
    assert_no_wait(&cluster, 6).await;
    recovers(&cluster).await;
}

/// Such a node knows of no trouble, just as one of the first release does not.
#[tokio::test(start_paused = true)]
async fn a_node_that_rebuilds_its_index_is_not_hung_and_yet_is_waited_for_only_once() {
    let cluster = cluster(5, 3).await;
    cluster.disk(SICK).set_busy(true);
    put(cluster.peer(0), &random_bytes(2, 100_000), Level::Medium).await;
    for seed in 3..8 {
        assert_no_wait(&cluster, seed).await;
        pass(GRACE / 2).await;
    }
    assert_eq!(cluster.peer(SICK).status().disk.and_then(|disk| disk.chunks), None);
    assert!(seen_by(&cluster, 0).is_some());
    recovers(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn parity_replaces_the_only_copies_on_a_hung_disk() {
    let cluster = cluster(12, 1).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 300_000), Level::Paranoid).await;
    cluster.disk(SICK).set_hung(true);
    assert_eq!(health(&cluster, reference).await.state, State::Degraded);
    heals(&cluster, reference, 3 * GRACE).await;
    assert!(total(&cluster, |healing| healing.chunks_repaired) > 0);
}

#[tokio::test(start_paused = true)]
async fn a_slow_disk_a_short_hang_and_one_failed_sync_cost_no_upload_and_no_share() {
    let cluster = cluster(3, 3).await;
    cluster.disk(2).set_write_time(Duration::from_secs(6));
    for seed in 0..6 {
        put(cluster.peer(seed as usize % 3), &random_bytes(seed, 50_000), Level::Medium).await;
        assert_eq!(cluster.peer(2).status().disk, None);
    }
    cluster.disk(2).set_write_time(Duration::ZERO);

    cluster.disk(2).set_hung(true);
    let spin_up = async {
        pass(Duration::from_secs(15)).await;
        cluster.disk(2).set_hung(false);
    };
    tokio::join!(spin_up, async { put(cluster.peer(0), &random_bytes(7, 50_000), Level::Medium).await });

    cluster.disk(2).fail_next_sync(&[Part::Store]);
    let _ = try_put(cluster.peer(0), &random_bytes(8, 50_000), at_level(Level::Medium)).await;
    pass(PROMPT).await;
    let status = cluster.peer(2).status();
    assert!(status.disk.is_none() && status.disk_errors > 0, "{status:?}");
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_needs_the_failing_node_fails_with_its_cause() {
    let cluster = cluster(3, 3).await;
    cluster.disk(2).set_read_only(true);
    for seed in 0..2 {
        let refusal = try_put(cluster.peer(0), &random_bytes(seed, 9000), at_level(Level::None)).await.unwrap_err();
        assert!(
            matches!(&refusal, UploadError::TooFewCopies { cause, .. } if cause.contains("Read-only")),
            "{refusal}"
        );
        pass(2 * GRACE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_idle_node_notices_too() {
    let cluster = cluster(1, 1).await;
    cluster.disk(0).set_read_only(true);
    within(13 * GRACE, "noticing", async || cluster.peer(0).status().disk.is_some()).await;
}
