//! An uploader whose disk is an old copy, or has forgotten its uploads.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use skep_coding::{Address, Level};
use skep_protocol::world::{Note, Notebook, Shelf, Store};
use skep_protocol::{Prefix, ReadOptions, Resume, State};
use skep_testnet::sim::Cluster;
use tokio::time::timeout;

use crate::support::*;

const SOON: Duration = Duration::from_secs(20);
const DAY_SECS: i64 = 86_400;

async fn listed(cluster: &Cluster, node: usize) -> BTreeSet<Address> {
    let uploads = cluster.peer(node).uploads(None, 10_000).await.unwrap();
    uploads.iter().map(|upload| upload.reference.address).collect()
}

async fn empties(cluster: &Cluster) {
    within(SOON, "freeing", async || placement(cluster).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn a_rolled_back_uploader_keeps_lists_and_removes_what_it_stored_later() {
    for is_light in [false, true] {
        let mut cluster = cluster(40, 3).await;
        let node = if is_light { cluster.add_light().await.unwrap() } else { 0 };
        let removed = put(cluster.peer(node), &random_bytes(1, 10), Level::None).await;
        let snapshot = cluster.disk(node).snapshot();
        cluster.peer(node).remove(removed.address).await.unwrap();
        let mut stored = Vec::new();
        for (seed, size, encrypt) in [(2, 10, false), (3, 300_000, true), (4, 4_500_000, false)] {
            let mut options = at_level(Level::Medium);
            options.encrypt = encrypt;
            options.name = format!("file {seed}");
            let data = random_bytes(seed, size);
            stored.push((try_put(cluster.peer(node), &data, options).await.unwrap().reference, data));
        }
        let gist = async |cluster: &Cluster| {
            let uploads = cluster.peer(node).uploads(None, 9).await.unwrap().into_iter();
            uploads.map(|upload| (upload.reference, upload.name, upload.size, upload.level)).collect::<Vec<_>>()
        };
        let before = gist(&cluster).await;

        cluster.roll_back(node, &snapshot).await;
        cluster.start(node).await;
        pass(18 * GRACE).await;
        assert_eq!(gist(&cluster).await, before);
        assert!(cluster.peer(node).has_all_uploads());
        for (reference, data) in &stored {
            read(cluster.peer(7), *reference, ReadOptions::default(), data).await.unwrap();
            assert_eq!(cluster.peer(node).remove(reference.address).await, Ok(1));
        }
        empties(&cluster).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_removal_right_after_the_start_finds_every_upload_of_that_content() {
    let mut cluster = cluster(4, 3).await;
    let data = random_bytes(1, 10);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    let snapshot = cluster.disk(0).snapshot();
    put(cluster.peer(0), &data, Level::None).await;
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    assert_eq!(cluster.peer(0).remove(reference.address).await, Ok(2));
    empties(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_was_under_way_in_the_snapshot_is_not_taken_for_abandoned() {
    for is_resumable in [false, true] {
        let mut cluster = cluster(5, 3).await;
        let data = random_bytes(1, 4_500_000);
        let mut options = at_level(Level::Medium);
        options.resume = is_resumable.then(|| Resume::new([1; 32].into(), [0; 32].into()));
        let mut snapshot = None;
        let rest = stream::once(async {
            pass(Duration::from_secs(2)).await;
            snapshot = Some(cluster.disk(0).snapshot());
            Ok(data.slice(4_400_000..))
        });
        let body = stream::iter([Ok(data.slice(..4_400_000))]).chain(rest);
        let reference = cluster.peer(0).upload(options, body.boxed()).await.unwrap().reference;

        cluster.roll_back(0, &snapshot.unwrap()).await;
        // Past the life of a suspended upload.
        cluster.clock(0).jump(30 * DAY_SECS);
        cluster.start(0).await;
        pass(18 * GRACE).await;
        assert_eq!(cluster.peer(0).suspended_uploads().await.unwrap(), []);
        assert_eq!(health(&cluster, reference).await.state, State::Healthy);
        assert_eq!(listed(&cluster, 0).await, [reference.address].into());
    }
}

#[tokio::test(start_paused = true)]
async fn a_restored_node_that_is_cut_off_says_that_its_list_may_be_short() {
    let mut cluster = cluster(4, 3).await;
    let snapshot = cluster.disk(0).snapshot();
    let reference = put(cluster.peer(0), &random_bytes(1, 10), Level::None).await;
    cluster.cut_power(&[1, 2, 3]).await;
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    pass(3 * GRACE).await;
    assert!(listed(&cluster, 0).await.is_empty() && !cluster.peer(0).has_all_uploads());
    for node in 1..4 {
        cluster.start(node).await;
    }
    assert_eq!(listed(&cluster, 0).await, [reference.address].into());
    assert!(cluster.peer(0).has_all_uploads());
}

#[tokio::test(start_paused = true)]
async fn a_later_pin_comes_back_with_its_whole_copy() {
    let mut cluster = cluster(8, 2).await;
    let reference = put(cluster.peer(1), &random_bytes(1, 200_000), Level::Medium).await;
    let snapshot = cluster.disk(0).snapshot();
    assert!(cluster.peer(0).pin(reference).await.unwrap());
    cluster.peer(1).remove(reference.address).await.unwrap();
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    assert_eq!(cluster.peer(0).pins(None, 9).await.unwrap(), [reference]);
    within(SOON, "copying", async || cluster.peer(0).check_pin(reference).await.unwrap().missing == 0).await;
    assert!(cluster.peer(0).unpin(reference).await.unwrap());
    empties(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn an_upload_with_no_note_gets_one_at_the_next_start() {
    let mut cluster = cluster(4, 2).await;
    let snapshot = cluster.disk(0).snapshot();
    let reference = put(cluster.peer(0), &random_bytes(1, 10), Level::None).await;
    lose(&cluster, placement(&cluster).keys().filter(|address| **address != reference.address));
    cluster.start(0).await;
    pass(SOON).await;
    cluster.roll_back(0, &snapshot).await;
    cluster.start(0).await;
    assert_eq!(listed(&cluster, 0).await, [reference.address].into());
}

#[tokio::test(start_paused = true)]
async fn a_lease_that_version_1_had_set_aside_and_then_used_is_listed_and_not_released() {
    let mut cluster = cluster(3, 3).await;
    let snapshot = cluster.disk(0).snapshot();
    let reference = put(cluster.peer(0), &random_bytes(1, 10), Level::None).await;
    let id = cluster.store(1).holdings(Prefix::ALL, None, 1).await.unwrap()[0].lease;
    lose(&cluster, placement(&cluster).keys().filter(|address| **address != reference.address));
    cluster.roll_back(0, &snapshot).await;
    let open = |key: [u8; 32]| Note { shelf: Shelf("open-uploads"), key: key.into(), value: Some(Vec::new()) };
    cluster.notebook(0).write(vec![open(id.0), open([9; 32])]).await.unwrap();
    cluster.start(0).await;
    pass(18 * GRACE).await;
    assert_eq!(health(&cluster, reference).await.state, State::Healthy);
    assert_eq!(listed(&cluster, 0).await, [id.position()].into());
    cluster.peer(0).remove(id.position()).await.unwrap();
    empties(&cluster).await;
}

#[tokio::test(start_paused = true)]
async fn more_uploads_than_fit_one_answer_are_all_found() {
    let mut cluster = cluster(2, 1).await;
    let node = cluster.add_light().await.unwrap();
    let snapshot = cluster.disk(node).snapshot();
    // Over 256 for each of the 16 indexes, on average.
    let chunks: Vec<_> = (0..4200).map(chunk).collect();
    let puts = stream::iter(&chunks).map(|chunk| cluster.peer(node).put_chunk(chunk.clone()));
    assert!(puts.buffered(32).all(async |put| put.is_ok()).await);
    cluster.roll_back(node, &snapshot).await;
    cluster.start(node).await;
    let found = timeout(SOON, listed(&cluster, node)).await.unwrap();
    assert_eq!(found, chunks.iter().map(|chunk| chunk.address()).collect());
}
