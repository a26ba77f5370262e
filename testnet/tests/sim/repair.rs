use std::time::Duration;

use bytes::Bytes;
use skep_coding::{Level, Reference, replica};
use skep_protocol::{ReadError, ReadOptions, RepairError, State};

use crate::support::*;

const LEAF: usize = 4096;

#[tokio::test(start_paused = true)]
async fn a_repair_pushes_exactly_the_lost_leaves_parities_parents_and_root() {
    for nodes in [6, 30] {
        let cluster = cluster(nodes, 2).await;
        let reference = put(cluster.peer(0), &random_bytes(1, 250 * LEAF), Level::Medium).await;
        let before = placement(&cluster);
        let top = root_group(cluster.peer(0), reference).await;
        let first = root_group(cluster.peer(0), Reference { address: top.addresses()[0], key: None }).await;
        let root = cluster.peer(0).get_chunk(reference.address, false).await.unwrap();
        let leaf = first.addresses()[3];
        let parity = first.addresses()[125];
        let parent = top.addresses()[0];
        lose(&cluster, &[leaf, parity, parent, top.addresses()[4], reference.address]);
        let repaired = cluster.peer(3).repair(reference, None).await.unwrap();
        assert_eq!((repaired.chunks_repaired, repaired.health.unwrap().state), (5, State::Healthy));
        assert_eq!(placement(&cluster), before);
        assert_eq!(cluster.peer(1).get_chunk(reference.address, false).await, Ok(root));
        assert_eq!(cluster.peer(3).repair(reference, None).await.unwrap().chunks_repaired, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn repaired_replicas_serve_a_root_that_is_lost_later() {
    for data in [random_bytes(1, 100), random_bytes(1, 9 * LEAF), Bytes::from(vec![0; 200 * LEAF])] {
        let cluster = cluster(6, 1).await;
        let reference = put(cluster.peer(0), &data, Level::Strong).await;
        lose(&cluster, &replica::addresses(&reference.address, Level::Strong));
        assert_eq!(cluster.peer(1).repair(reference, None).await.unwrap().chunks_repaired, 4);
        lose(&cluster, [&reference.address]);
        assert!(read(cluster.peer(2), reference, ReadOptions::default(), &data).await.unwrap().root_from_replica);
    }
}

#[tokio::test(start_paused = true)]
async fn an_explicit_repair_does_not_wait_for_the_grace_period() {
    let mut cluster = cluster(8, 1).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 80 * LEAF), Level::Paranoid).await;
    cluster.kill(0).await;
    let (repaired, took) = timed(cluster.peer(1).repair(reference, None)).await;
    assert!(repaired.unwrap().health.unwrap().state == State::Healthy && took < Duration::from_secs(2));
}

#[tokio::test(start_paused = true)]
async fn anyone_can_publish_replicas_and_they_go_with_the_upload() {
    let cluster = cluster(6, 1).await;
    let data = random_bytes(1, 9 * LEAF);
    let bare = chunk(1);
    let reference = put(cluster.peer(0), &data, Level::None).await;
    cluster.peer(0).put_chunk(bare.clone()).await.unwrap();
    let health = cluster.peer(3).repair(reference, Some(Level::Insane)).await.unwrap().health.unwrap();
    assert_eq!((health.state, health.root_replicas), (State::Healthy, 8));
    let bare = Reference { address: bare.address(), key: None };
    assert_eq!(cluster.peer(3).repair(bare, Some(Level::Medium)).await.unwrap().chunks_repaired, 2);
    lose(&cluster, [&reference.address]);
    read(cluster.peer(2), reference, ReadOptions::default(), &data).await.unwrap();

    for root in [reference.address, bare.address] {
        cluster.peer(0).remove(root).await.unwrap();
    }
    assert_eq!(placement(&cluster).len(), 0);
    assert_eq!(cluster.peer(3).repair(reference, None).await, Err(RepairError::Read(ReadError::NotFound)));
}

#[tokio::test(start_paused = true)]
async fn a_file_outlives_every_node_that_first_held_it() {
    let mut cluster = cluster(16, 1).await;
    let data = random_bytes(1, 100 * LEAF);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    for pair in 0..8 {
        for victim in [2 * pair, 2 * pair + 1] {
            cluster.kill(victim).await;
            cluster.add().await.unwrap();
        }
        assert_eq!(health(&cluster, reference).await.state, State::Degraded);
        pass(GRACE).await;
        heals(&cluster, reference, Duration::from_secs(20)).await;
    }
    read(cluster.peer(31), reference, ReadOptions::default(), &data).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn one_watcher_repairs_and_only_after_the_grace_period() {
    let mut cluster = cluster(8, 1).await;
    let reference = put(cluster.peer(0), &random_bytes(1, 100 * LEAF), Level::Paranoid).await;
    let victim = cluster.nearest(&reference.address)[0];
    let share = cluster.store(victim).addresses().len() as u64;
    pass(Duration::from_secs(30)).await;
    cluster.kill(victim).await;
    pass(GRACE - Duration::from_secs(1)).await;
    assert_eq!(total(&cluster, |did| did.chunks_repaired), 0);
    heals(&cluster, reference, Duration::from_secs(40)).await;
    pass(GRACE).await;
    assert_eq!(total(&cluster, |did| did.chunks_repaired), share);
}

#[tokio::test(start_paused = true)]
async fn an_encrypted_file_is_watched_only_by_nodes_that_were_given_its_key() {
    let mut cluster = cluster(8, 1).await;
    let data = random_bytes(1, 50 * LEAF);
    let mut options = at_level(Level::Paranoid);
    options.encrypt = true;
    let reference = try_put(cluster.peer(0), &data, options).await.unwrap().reference;
    let chunks = placement(&cluster).len();
    cluster.kill(0).await;
    pass(15 * GRACE).await;
    assert_eq!(total(&cluster, |did| did.chunks_repaired), 0);

    read(cluster.peer(5), reference, ReadOptions::default(), &data).await.unwrap();
    pass(Duration::from_secs(1)).await;
    cluster.start(5).await;
    within(3 * GRACE, "healing", async || placement(&cluster).len() == chunks).await;
}
