use std::time::Duration;

use skep_coding::Level;
use skep_proto::wire::{Reply, reply};
use skep_protocol::{LeaveError, Miss, Prefix, ReadOptions, State, UploadError};
use skep_testnet::sim::Cluster;

use crate::support::*;

const SOON: Duration = Duration::from_secs(30);

#[tokio::test(start_paused = true)]
async fn chunks_follow_the_network_as_it_grows_and_stay_readable() {
    for (copies, spread) in [(1, true), (3, true), (2, false)] {
        let mut cluster = cluster(1, copies).await;
        let data = random_bytes(1, 800_000);
        let reference = put(cluster.peer(0), &data, Level::None).await;
        let chunks = placement(&cluster).len();
        for nodes in 2..=30 {
            let newcomer = if spread { cluster.add().await } else { cluster.add_at(Prefix::ALL).await }.unwrap();
            if nodes % 4 == 0 {
                read(cluster.peer(newcomer), reference, ReadOptions::default(), &data).await.unwrap();
                settles(&cluster, copies.min(nodes), SOON).await;
            }
        }
        settles(&cluster, copies, SOON).await;
        assert_eq!(placement(&cluster).len(), chunks);
        within(SOON, "sync", async || cluster.running().all(|index| cluster.peer(index).status().in_sync)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn chunks_reach_holders_far_outside_the_old_neighbourhood() {
    let mut cluster = cluster(1, 2).await;
    put(cluster.peer(0), &random_bytes(1, 400_000), Level::None).await;
    cluster.kill(0).await;
    // They join while the founder is away, so none of them has pulled from it.
    for _ in 0..40 {
        cluster.add().await.unwrap();
    }
    cluster.start(0).await;
    cluster.peer(0).join(&[skep_testnet::sim::Wire::underlay(1)]).await.unwrap();
    settles(&cluster, 2, SOON).await;
    assert_eq!(file_chunks(&cluster).await, 99);
}

#[tokio::test(start_paused = true)]
async fn a_lost_node_is_replaced_after_the_grace_period_and_relieved_on_return() {
    let mut cluster = cluster(8, 3).await;
    put(cluster.peer(0), &random_bytes(1, 800_000), Level::Medium).await;
    let share = cluster.store(5).addresses().len() as u64;
    cluster.kill(5).await;
    cluster.wire().reset_traffic();
    pass(GRACE - Duration::from_secs(2)).await;
    assert_eq!(cluster.wire().traffic().chunk_bytes / 50_000, 0);
    settles(&cluster, 3, SOON).await;
    assert_eq!(total(&cluster, |did| did.chunks_pulled), share);
    cluster.start(5).await;
    settles(&cluster, 3, SOON).await;
    assert_eq!((total(&cluster, |did| did.chunks_pulled), total(&cluster, |did| did.chunks_dropped)), (share, share));
}

#[tokio::test(start_paused = true)]
async fn restarts_move_nothing_and_traffic_follows_the_difference() {
    let mut cluster = cluster(6, 3).await;
    put(cluster.peer(0), &random_bytes(1, 16_000_000), Level::None).await;
    pass(GRACE).await;
    cluster.wire().reset_traffic();
    cluster.start(3).await;
    within(SOON, "sync", async || cluster.peer(3).status().in_sync).await;
    let restart = cluster.wire().traffic();
    assert!(restart.chunk_bytes == 0 && restart.bytes < 40_000, "{restart:?}");

    cluster.kill(3).await;
    put(cluster.peer(0), &random_bytes(2, 40_000), Level::None).await;
    cluster.wire().reset_traffic();
    cluster.start(3).await;
    settles(&cluster, 3, SOON).await;
    // A list of that node's holdings alone would be over 100 kB from each neighbour.
    let catch_up = cluster.wire().traffic();
    assert!(catch_up.chunk_bytes < 45_000 && catch_up.bytes < 120_000, "{catch_up:?}");
}

#[tokio::test(start_paused = true)]
async fn a_holder_in_sync_vouches_for_absence_while_another_is_down() {
    let mut cluster = cluster(8, 3).await;
    let address = chunk(1).address();
    let nearest = cluster.nearest(&address);
    cluster.kill(nearest[0]).await;
    pass(Duration::from_secs(1)).await;
    assert_eq!(cluster.peer(nearest[7]).get_chunk(address, false).await, Err(Miss::Absent));
}

#[tokio::test(start_paused = true)]
async fn a_node_that_leaves_hands_everything_over() {
    let mut cluster = cluster(5, 1).await;
    let data = random_bytes(1, 800_000);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    for leaver in 0..4 {
        let share = cluster.store(leaver).addresses().len() as u64;
        assert_eq!(cluster.peer(leaver).leave().await.unwrap().chunks_done, share);
        cluster.kill(leaver).await;
        read(cluster.peer(4), reference, ReadOptions::default(), &data).await.unwrap();
        assert_eq!(cluster.peer(4).status().known_members, 4 - leaver);
    }
    assert_eq!(cluster.peer(4).leave().await, Err(LeaveError::Alone));
}

#[tokio::test(start_paused = true)]
async fn two_holders_can_leave_at_once_and_nobody_leaves_without_room() {
    let mut cluster = cluster(6, 2).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 800_000), Level::None).await;
    let (first, second) = tokio::join!(cluster.peer(0).leave(), cluster.peer(4).leave());
    assert!(first.is_ok() && second.is_ok(), "{first:?} {second:?}");
    cluster.kill(0).await;
    cluster.kill(4).await;
    assert_eq!(health(&cluster, reference).await.state, State::Healthy);

    for index in [2, 3, 5] {
        cluster.store(index).set_capacity(Some(0));
    }
    assert!(matches!(cluster.peer(1).leave().await, Err(LeaveError::Handover(UploadError::Full { .. }))));
    assert_eq!((cluster.peer(1).status().leaving, health(&cluster, reference).await.state), (None, State::Healthy));
}

fn copies_of_each(cluster: &Cluster) -> Vec<usize> {
    let mut counts: Vec<usize> = placement(cluster).values().map(Vec::len).collect();
    counts.sort_unstable();
    counts.dedup();
    counts
}

#[tokio::test(start_paused = true)]
async fn full_nodes_keep_what_they_have_and_their_share_goes_to_the_next() {
    let cluster = cluster(6, 3).await;
    put(cluster.peer(0), &random_bytes(1, 400_000), Level::None).await;
    let fill = |index: usize| cluster.store(index).set_capacity(Some(cluster.store(index).addresses().len() as u64));
    [1, 2].into_iter().for_each(fill);
    let data = random_bytes(2, 400_000);
    let reference = put(cluster.peer(1), &data, Level::None).await;
    for _ in 0..2 {
        assert_eq!(copies_of_each(&cluster), [3]);
        for index in cluster.running() {
            read(cluster.peer(index), reference, ReadOptions::default(), &data).await.unwrap();
        }
        pass(5 * GRACE).await;
    }
    assert_eq!(total(&cluster, |did| did.chunks_pulled), 0);

    [3, 4].into_iter().for_each(fill);
    let refused = try_put(cluster.peer(0), &random_bytes(3, 400_000), at_level(Level::None)).await;
    assert_eq!(refused, Err(UploadError::Full { needed: 3, stored: 2 }));
    cluster.running().for_each(|index| cluster.store(index).set_capacity(None));
    settles(&cluster, 3, SOON).await;
    assert_eq!(file_chunks(&cluster).await, 2 * 99);
}

#[tokio::test(start_paused = true)]
async fn rot_is_a_miss_and_a_repair_and_the_scrub_finds_the_rest() {
    let mut settings = settings();
    settings.scrub_rate = 1_000_000;
    let cluster = grow(Cluster::new(1, 2, settings), 4).await;
    let data = random_bytes(1, 400_000);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    let rot_all =
        |index| cluster.store(index).addresses().iter().filter(|at| cluster.store(index).rot(at)).count() as u64;
    let read_back = rot_all(0);
    let unread = rot_all(1);
    read(cluster.peer(0), reference, ReadOptions::default(), &data).await.unwrap();
    within(SOON, "the refetch", async || cluster.peer(0).status().healing.chunks_pulled == read_back).await;
    within(2 * GRACE, "the scrub", async || cluster.peer(1).status().healing.chunks_pulled == unread).await;
    assert_eq!(cluster.peer(2).check(reference, true).await.unwrap().state, State::Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_chunk_that_every_neighbour_withheld_is_asked_for_again() {
    let mut cluster = cluster(3, 3).await;
    let chunk = chunk(1);
    cluster.peer(1).put_chunk(chunk.clone()).await.unwrap();
    let withhold = |reply: &mut Reply| {
        if let Some(reply::Body::Delivery(delivery)) = &mut reply.body {
            delivery.absent.extend(delivery.found.drain(..).map(|found| found.index));
        }
    };
    (1..3).for_each(|index| cluster.wire().set_tamper(index, Some(std::sync::Arc::new(withhold))));
    cluster.wipe(0).await;
    cluster.start(0).await;
    pass(GRACE).await;
    assert!(!cluster.store(0).has_sound_copy(&chunk.address()));
    cluster.wire().clear_faults();
    within(5 * GRACE, "the copy", async || cluster.store(0).has_sound_copy(&chunk.address())).await;
}
