//! Two things going wrong at once.

use std::time::Duration;

use futures::{StreamExt, stream};
use skep_coding::{Level, replica};
use skep_protocol::{Miss, State, UploadError};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

#[tokio::test(start_paused = true)]
async fn abandoned_upload_is_reclaimed_after_a_holder_restarts() {
    let mut cluster = cluster(5, 3).await;
    let body = stream::iter([Ok(random_bytes(1, 1_300_000))]).chain(stream::pending());
    let uploader = cluster.peer(0).clone();
    let mut upload = Box::pin(uploader.upload(at_level(Level::Paranoid), body));
    assert!(tokio::time::timeout(20 * SECOND, &mut upload).await.is_err());
    cluster.kill(0).await;
    drop(upload);
    let before = placement(&cluster).len();
    pass(7 * GRACE).await;
    cluster.start(2).await;
    pass(10 * GRACE).await;
    let pulled = total(&cluster, |did| did.chunks_pulled);
    pass(8 * GRACE).await;
    assert!(before > 0 && placement(&cluster).is_empty());
    assert_eq!(total(&cluster, |did| did.chunks_pulled), pulled);
}

#[tokio::test(start_paused = true)]
async fn leave_does_not_trust_a_rotten_copy() {
    let mut cluster = cluster(2, 2).await;
    let chunk = chunk(1);
    cluster.peer(0).put_chunk(chunk.clone()).await.unwrap();
    assert!(cluster.store(1).rot(&chunk.address()));
    cluster.peer(0).leave().await.unwrap();
    cluster.kill(0).await;
    assert_eq!(cluster.peer(1).get_chunk(chunk.address(), false).await.map(drop), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn surplus_does_not_trust_a_rotten_copy() {
    let mut cluster = cluster(4, 1).await;
    let data = random_bytes(1, 40_000);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    let leaf = root_group(cluster.peer(0), reference).await.addresses()[0];
    let holder = cluster.nearest(&leaf)[0];
    cluster.kill(holder).await;
    pass(2 * GRACE).await;
    heals(&cluster, reference, 5 * GRACE).await;
    assert!(cluster.store(holder).rot(&leaf));
    cluster.start(holder).await;
    pass(20 * SECOND).await;
    assert_eq!(cluster.peer(holder).get_chunk(leaf, false).await.map(drop), Ok(()));
}

#[tokio::test(start_paused = true)]
async fn no_absent_while_the_stand_in_is_away() {
    let mut cluster = cluster(5, 1).await;
    let chunk = chunk(1);
    let order = cluster.nearest(&chunk.address());
    cluster.wire().partition(&[order[0]]);
    pass(SECOND).await;
    cluster.peer(order[2]).put_chunk(chunk.clone()).await.unwrap();
    assert!(cluster.store(order[1]).addresses().contains(&chunk.address()));
    cluster.kill(order[1]).await;
    cluster.wire().heal();
    pass(20 * SECOND).await;
    assert_eq!(cluster.peer(order[2]).get_chunk(chunk.address(), false).await.map(drop), Err(Miss::Unreachable));
}

#[tokio::test(start_paused = true)]
async fn copies_reported_are_on_disk_when_a_node_joins_midway() {
    let mut cluster = cluster(1, 3).await;
    let (go, wait) = tokio::sync::oneshot::channel::<()>();
    let rest = stream::once(async {
        wait.await.unwrap();
        Ok(random_bytes(2, 1000))
    });
    let body = stream::iter([Ok(random_bytes(1, 1_300_000))]).chain(rest).boxed();
    let uploader = cluster.peer(0).clone();
    let mut upload = Box::pin(uploader.upload(at_level(Level::Paranoid), body));
    assert!(tokio::time::timeout(5 * SECOND, &mut upload).await.is_err());
    cluster.add().await.unwrap();
    cluster.add().await.unwrap();
    go.send(()).unwrap();
    let uploaded = upload.await.unwrap();
    assert_eq!(placement(&cluster).values().map(Vec::len).min(), Some(uploaded.copies));
}

#[tokio::test(start_paused = true)]
async fn a_raised_mark_reaches_a_holder_that_was_off() {
    let mut cluster = cluster(6, 2).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 20_000), Level::None).await;
    let order = cluster.nearest(&reference.address);
    cluster.kill(order[0]).await;
    cluster.peer(order[1]).repair(reference, Some(Level::Medium)).await.unwrap();
    cluster.start(order[0]).await;
    pass(4 * GRACE).await;
    let replicas = replica::addresses(&reference.address, Level::Medium);
    lose(&cluster, &replicas[..1]);
    pass(40 * GRACE).await;
    assert!(placement(&cluster).contains_key(&replicas[0]));
}

#[tokio::test(start_paused = true)]
async fn rot_on_a_full_node_is_made_good() {
    let cluster = cluster(5, 2).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 400_000), Level::None).await;
    let leaf = root_group(cluster.peer(0), reference).await.addresses()[0];
    let holder = cluster.nearest(&leaf)[0];
    cluster.store(holder).set_capacity(Some(1));
    pass(6 * GRACE).await;
    assert!(cluster.store(holder).rot(&leaf));
    cluster.peer(0).check(reference, true).await.unwrap();
    pass(60 * GRACE).await;
    assert_eq!(health(&cluster, reference).await.state, State::Healthy);
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_lost_copies_midway_is_not_counted() {
    let cluster = cluster(4, 1).await;
    let rest = stream::once(async {
        pass(5 * SECOND).await;
        let address = cluster.store(1).addresses()[0];
        cluster.store(1).rot(&address);
        let _ = cluster.peer(1).get_chunk(address, false).await;
        Ok(random_bytes(2, 1000))
    });
    let body = stream::iter([Ok(random_bytes(1, 4_300_000))]).chain(rest).boxed();
    let result = cluster.peer(0).upload(at_level(Level::None), body).await;
    assert!(matches!(result, Err(UploadError::Interrupted(_))), "{result:?}");
}

#[tokio::test(start_paused = true)]
async fn taking_over_one_watch_costs_the_same_however_many_files_there_are() {
    let mut requests = Vec::new();
    for files in [10, 100] {
        let mut cluster = cluster(6, 3).await;
        for seed in 0..files {
            put(cluster.peer(0), &random_bytes(seed, 20_000), Level::Medium).await;
        }
        pass(3 * GRACE).await;
        cluster.kill(3).await;
        put(cluster.peer(0), &random_bytes(999, 100), Level::Paranoid).await;
        cluster.wire().reset_traffic();
        cluster.start(3).await;
        pass(30 * SECOND).await;
        requests.push(cluster.wire().traffic().requests);
    }
    assert!(requests[1] < 2 * requests[0], "{requests:?}");
}

#[tokio::test(start_paused = true)]
async fn a_removal_that_nobody_heard_outlives_the_uploaders_store() {
    let mut cluster = cluster(4, 2).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 20_000), Level::Medium).await;
    cluster.wire().set_silent(0, true);
    cluster.peer(0).remove(reference.address).await.unwrap();
    cluster.wipe(0).await;
    cluster.start(0).await;
    assert!(!placement(&cluster).is_empty());
    cluster.wire().set_silent(0, false);
    within(GRACE, "freeing", async || placement(&cluster).is_empty()).await;
}
