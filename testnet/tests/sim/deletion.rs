use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use skep_coding::Level;
use skep_protocol::{ReadError, ReadOptions, RemoveError, State};
use skep_testnet::sim::Cluster;

use crate::support::*;

const SOON: Duration = Duration::from_secs(20);

async fn empties(cluster: &Cluster, limit: Duration) {
    within(limit, "freeing", async || placement(cluster).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn a_shared_chunk_stays_until_its_last_upload_goes() {
    let cluster = cluster(5, 2).await;
    let file = |number: u64| Bytes::from([random_bytes(0, 4096), random_bytes(number, 10)].concat());
    let mut references = Vec::new();
    for number in 1..=20 {
        references.push(put(cluster.peer(0), &file(number), Level::None).await);
    }
    put(cluster.peer(0), &file(1), Level::None).await;
    let listed = cluster.peer(0).uploads(None, 15).await.unwrap();
    assert_eq!(listed.len() + cluster.peer(0).uploads(Some(listed[14].reference.address), 15).await.unwrap().len(), 20);
    let last = references.pop().unwrap();
    assert_eq!(cluster.peer(1).remove(last.address).await, Err(RemoveError::NotUploadedHere));
    for (number, reference) in references.iter().enumerate() {
        assert_eq!(cluster.peer(0).remove(reference.address).await, Ok(if number == 0 { 2 } else { 1 }));
    }
    assert_eq!((file_chunks(&cluster).await, health(&cluster, last).await.state), (3, State::Healthy));
    cluster.peer(0).remove(last.address).await.unwrap();
    assert_eq!((placement(&cluster).len(), cluster.peer(0).uploads(None, 9).await.unwrap().len()), (0, 0));

    let again = put(cluster.peer(0), &file(20), Level::None).await;
    read(cluster.peer(3), again, ReadOptions::default(), &file(20)).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_removal_reaches_distant_nodes_and_those_that_were_off() {
    let mut cluster = cluster(40, 2).await;
    let data = random_bytes(1, 600_000);
    let reference = put(cluster.peer(0), &data, Level::Paranoid).await;
    // A whole quarter of the address space, so that no neighbour of theirs hears it either.
    let off = || (1..40).step_by(4);
    for index in off() {
        cluster.kill(index).await;
    }
    cluster.peer(0).remove(reference.address).await.unwrap();
    empties(&cluster, SOON).await;
    cluster.kill(0).await;
    pass(2 * GRACE).await;
    for index in off() {
        cluster.start(index).await;
    }
    cluster.add().await.unwrap();
    empties(&cluster, SOON).await;
    pass(3 * GRACE).await;
    assert_eq!(placement(&cluster).len(), 0);
    assert_eq!(read(cluster.peer(1), reference, ReadOptions::default(), &data).await, Err(ReadError::NotFound));
}

#[tokio::test(start_paused = true)]
async fn an_abandoned_upload_is_reclaimed_whatever_became_of_its_uploader() {
    for ending in ["cancelled", "restarted", "gone"] {
        let mut cluster = cluster(5, 2).await;
        let body = stream::iter([Ok(random_bytes(1, 1_300_000))]).chain(stream::pending());
        let uploader = cluster.peer(0).clone();
        let mut upload = Box::pin(uploader.upload(at_level(Level::Paranoid), body));
        assert!(tokio::time::timeout(SOON, &mut upload).await.is_err() && !placement(&cluster).is_empty());
        match ending {
            "cancelled" => {}
            "restarted" => cluster.start(0).await,
            _ => cluster.kill(0).await,
        }
        drop(upload);
        empties(&cluster, if ending == "cancelled" { SOON } else { 18 * GRACE }).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_upload_that_stalls_until_it_is_reclaimed_is_not_acknowledged() {
    let cluster = cluster(5, 2).await;
    let late = stream::once(async {
        pass(18 * GRACE).await;
        assert!(placement(&cluster).is_empty());
        Ok(random_bytes(2, 1_300_000))
    });
    let body = stream::iter([Ok(random_bytes(1, 1_300_000))]).chain(late);
    let upload = cluster.peer(0).upload(at_level(Level::Paranoid), body.boxed());
    assert!(upload.await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_holder_that_missed_the_commit_learns_it_and_keeps_its_copies() {
    let mut cluster = cluster(5, 2).await;
    let wire = cluster.wire().clone();
    let rest = stream::once(async move {
        pass(Duration::from_secs(1)).await;
        wire.kill(3);
        Ok(random_bytes(2, 1000))
    });
    let body = stream::iter([Ok(random_bytes(1, 1_300_000))]).chain(rest);
    let reference = cluster.peer(0).upload(at_level(Level::Paranoid), body.boxed()).await.unwrap().reference;
    let had = cluster.store(3).addresses().len();
    cluster.start(3).await;
    pass(18 * GRACE).await;
    assert_on_nearest(&cluster, 2);
    assert_eq!(health(&cluster, reference).await.state, State::Healthy);
    assert_eq!(cluster.peer(3).status().healing.chunks_pulled as usize, cluster.store(3).addresses().len() - had);
}
