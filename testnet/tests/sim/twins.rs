use std::time::Duration;

use skep_coding::Level;
use skep_protocol::{LeaveError, State};
use skep_testnet::sim::{Cluster, Wire};

use crate::support::*;

const SOON: Duration = Duration::from_secs(30);

async fn both_are_told(cluster: &Cluster, twins: [usize; 2], limit: Duration) {
    let is_told = |index: &usize| cluster.peer(*index).status().twin.is_some();
    within(limit, "the alarm", async || twins.iter().all(is_told)).await;
    for _ in 0..10 {
        for status in twins.map(|index| cluster.peer(index).status()) {
            assert!(!status.in_sync && status.warnings[0].contains("identity"), "{status:?}");
        }
        pass(SOON).await;
    }
}

#[tokio::test(start_paused = true)]
async fn twins_are_told_count_once_and_recover_when_either_stops() {
    for stops_original in [false, true] {
        let mut cluster = cluster(4, 4).await;
        let clone = cluster.add_clone(1).await;
        both_are_told(&cluster, [1, clone], SOON).await;
        assert!(cluster.peer(0).peers().iter().any(|peer| peer.twin));
        assert_eq!(cluster.peer(clone).leave().await, Err(LeaveError::Twin));
        let reference = put(cluster.peer(0), &random_bytes(1, 50_000), Level::None).await;
        pass(GRACE * 3).await;
        assert!(health(&cluster, reference).await.fewest_copies <= 4);

        let survivor = if stops_original { clone } else { 1 };
        cluster.kill(1 + clone - survivor).await;
        within(SOON, "calm", async || cluster.peer(survivor).status().in_sync).await;
        pass(SOON).await;
        let seen = cluster.peer(0).peers().into_iter().find(|peer| peer.overlay == cluster.overlay(1)).unwrap();
        assert!(!seen.twin && seen.underlays == [Wire::underlay(survivor)], "{seen:?}");
        assert_eq!(health(&cluster, reference).await.state, State::Healthy);
    }
}

#[tokio::test(start_paused = true)]
async fn twins_that_share_no_peer_are_told() {
    let mut cluster = cluster(3, 1).await;
    let clone = 3;
    for (a, b) in [(2, 1), (clone, 0)] {
        cluster.wire().set_gap(a, b);
    }
    pass(SOON).await;
    assert_eq!(cluster.add_clone(2).await, clone);
    both_are_told(&cluster, [2, clone], SOON).await;
    assert_eq!(cluster.peer(clone).status().connected_peers, 1);
}

#[tokio::test(start_paused = true)]
async fn second_links_restarts_moves_and_roll_backs_raise_no_alarm() {
    async fn stays_calm(cluster: &Cluster) {
        for _ in 0..40 {
            for peer in cluster.running().map(|index| cluster.peer(index)) {
                assert!(peer.status().twin.is_none() && !peer.peers().iter().any(|peer| peer.twin));
            }
            pass(Duration::from_secs(1)).await;
        }
    }

    let mut cluster = cluster(4, 3).await;
    let snapshot = cluster.disk(1).snapshot();
    cluster.peer(1).connect(vec![Wire::underlay(0)]).await.unwrap();
    stays_calm(&cluster).await;
    cluster.start(1).await;
    stays_calm(&cluster).await;
    cluster.roll_back(1, &snapshot).await;
    cluster.start(1).await;
    stays_calm(&cluster).await;
    // Its old links linger, as after a power cut.
    cluster.wire().set_silent(1, true);
    cluster.add_clone(1).await;
    stays_calm(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn the_survivor_lists_what_its_twin_uploaded() {
    let mut cluster = cluster(4, 3).await;
    let clone = cluster.add_clone(1).await;
    both_are_told(&cluster, [1, clone], SOON).await;
    assert_eq!(cluster.peer(1).uploads(None, 9).await.unwrap(), []);
    let reference = put(cluster.peer(clone), &random_bytes(1, 10), Level::None).await;
    cluster.kill(clone).await;
    within(SOON, "calm", async || cluster.peer(1).status().twin.is_none()).await;
    assert_eq!(cluster.peer(1).remove(reference.address).await, Ok(1));
}
