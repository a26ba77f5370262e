//! The scrub of chunks and the watch take up after a restart where they stopped.

use std::time::Duration;

use skep_coding::{Level, MAX_PAYLOAD_BYTES};
use skep_protocol::OutOfDate;
use skep_testnet::sim::Cluster;

use crate::support::{GRACE, grow, pass, put, random_bytes, settings, within};

const HOUR: Duration = Duration::from_secs(3600);

async fn restart(cluster: &mut Cluster) {
    cluster.kill(0).await;
    cluster.start(0).await;
}

#[tokio::test(start_paused = true)]
async fn the_scrub_reads_only_the_rest_after_a_restart_and_then_rests_through_another() {
    let mut settings = settings();
    settings.scrub_rate = MAX_PAYLOAD_BYTES as u64;
    let mut cluster = grow(Cluster::new(1, 1, settings), 1).await;
    put(cluster.peer(0), &random_bytes(1, 1500 * MAX_PAYLOAD_BYTES), Level::None).await;
    let stored = cluster.peer(0).status().store.chunks;
    let scrubbed = |cluster: &Cluster| cluster.peer(0).status().healing.chunks_scrubbed;

    within(HOUR, "half a scrub", async || scrubbed(&cluster) > stored / 2).await;
    let before = scrubbed(&cluster);
    restart(&mut cluster).await;
    pass(HOUR).await;
    assert_eq!(before + scrubbed(&cluster), stored);

    restart(&mut cluster).await;
    pass(HOUR).await;
    assert_eq!(scrubbed(&cluster), 0);
    within(288 * GRACE, "the next scrub", async || scrubbed(&cluster) == stored).await;
}

#[tokio::test(start_paused = true)]
async fn the_watch_reaches_the_last_upload_first_after_a_restart_and_then_all() {
    const UPLOADS: usize = 300;
    let mut settings = settings();
    settings.repair_rate = MAX_PAYLOAD_BYTES as u64;
    let mut cluster = grow(Cluster::new(1, 1, settings), 1).await;
    let mut roots = Vec::new();
    for seed in 0..UPLOADS {
        roots.push(put(cluster.peer(0), &random_bytes(seed as u64, 100), Level::None).await.address);
    }
    roots.sort_unstable();
    let last_check = async |cluster: &Cluster, place: usize| {
        cluster.peer(0).uploads(roots[..place].last().copied(), 1).await.unwrap()[0].health
    };
    let is_current = async |cluster: &Cluster, place| {
        pass(Duration::from_secs(10)).await;
        last_check(cluster, place).await.is_some_and(|check| check.out_of_date.is_none())
    };

    within(HOUR, "most of a sweep", async || is_current(&cluster, UPLOADS - 30).await).await;
    assert_eq!(last_check(&cluster, UPLOADS - 1).await, None);
    restart(&mut cluster).await;
    within(HOUR, "the rest", async || is_current(&cluster, UPLOADS - 1).await).await;
    assert_eq!(last_check(&cluster, 0).await.unwrap().out_of_date, Some(OutOfDate::Restart));
    within(HOUR, "a whole sweep", async || is_current(&cluster, 0).await).await;
}

#[tokio::test(start_paused = true)]
async fn the_scrub_starts_from_the_top_though_its_saved_cursor_can_no_longer_be_changed() {
    let mut settings = settings();
    settings.scrub_rate = MAX_PAYLOAD_BYTES as u64;
    let cluster = grow(Cluster::new(1, 1, settings), 1).await;
    put(cluster.peer(0), &random_bytes(1, 1500 * MAX_PAYLOAD_BYTES), Level::None).await;
    let stored = cluster.peer(0).status().store.chunks;
    let scrubbed = || cluster.peer(0).status().healing.chunks_scrubbed;

    within(HOUR, "half a scrub", async || scrubbed() > stored / 2).await;
    cluster.disk(0).set_read_only(true);
    pass(288 * GRACE + 2 * HOUR).await;
    assert_eq!(scrubbed(), 2 * stored);
}
