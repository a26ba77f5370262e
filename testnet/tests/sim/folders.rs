//! Manifests, pins and deferred uploads.

use std::time::Duration;

use bytes::Bytes;
use futures::{TryStreamExt, stream};
use skep_coding::{Level, Reference, manifest, replica};
use skep_protocol::{Entry, Manifest, Peer, ReadOptions, State, UploadOptions, Uploaded};

use crate::support::*;

fn content(number: usize) -> Bytes {
    random_bytes(number as u64, if number.is_multiple_of(50) { 30_000 } else { 100 })
}

fn path(number: usize) -> String {
    format!("dir{}/file-{number:03}.txt", number % 3)
}

async fn put_folder(peer: &Peer, files: usize, options: UploadOptions) -> Uploaded {
    let mut upload = peer.begin_upload(options);
    let mut builder = manifest::Builder::default();
    for number in 0..files {
        let file = upload.add_file(stream::iter([Ok(content(number))])).await.unwrap();
        builder.insert(path(number).as_bytes(), Some(file), &[(manifest::FILENAME, b"name")]).unwrap();
    }
    builder.insert(b"/", None, &[(manifest::INDEX_DOCUMENT, b"index.html")]).unwrap();
    upload.finish_with_manifest(builder).await.unwrap()
}

async fn manifest_at(peer: &Peer, reference: Reference) -> Manifest {
    peer.open(reference, ReadOptions::default()).await.unwrap().manifest().await.unwrap().unwrap()
}

async fn read_folder(peer: &Peer, reference: Reference, files: usize) {
    let manifest = manifest_at(peer, reference).await;
    for number in 0..files {
        let file = manifest.lookup(path(number).as_bytes()).await.unwrap().unwrap().reference.unwrap();
        let blocks: Vec<Bytes> = manifest.open(file).await.unwrap().read(0..u64::MAX).try_collect().await.unwrap();
        assert!(blocks.concat() == content(number));
    }
}

#[tokio::test(start_paused = true)]
async fn a_folder_goes_out_in_batches_and_is_listed_in_order() {
    let cluster = cluster(5, 2).await;
    let mut options = at_level(Level::Medium);
    options.check = true;
    cluster.wire().reset_traffic();
    let uploaded = put_folder(cluster.peer(0), 200, options).await;
    assert!(cluster.wire().traffic().requests < 200, "{:?}", cluster.wire().traffic());
    let health = health(&cluster, uploaded.reference).await;
    assert_eq!((health.state, health.chunks), (State::Healthy, file_chunks(&cluster).await as u64));
    assert_eq!(uploaded.survives_nodes, Some(health.survives_nodes));

    let manifest = manifest_at(cluster.peer(1), uploaded.reference).await;
    let listed: Vec<Entry> = manifest.entries(b"dir1/").try_collect().await.unwrap();
    let expected: Vec<Vec<u8>> = (1..200).step_by(3).map(|number| path(number).into_bytes()).collect();
    assert_eq!(listed.iter().map(|entry| entry.path.clone()).collect::<Vec<_>>(), expected);
    assert_eq!(manifest.metadata(b"/").await.unwrap()[manifest::INDEX_DOCUMENT], "index.html");
    assert_eq!((manifest.lookup(b"dir1/").await, manifest.has_prefix(b"dir1/").await), (Ok(None), Ok(true)));
    assert_eq!((manifest.lookup(b"").await, manifest.has_prefix(b"dir4/").await), (Ok(None), Ok(false)));
    let file = cluster.peer(1).open(listed[0].reference.unwrap(), ReadOptions::default()).await.unwrap();
    assert!(file.manifest().await.unwrap().is_none());

    cluster.peer(0).remove(uploaded.reference.address).await.unwrap();
    assert_eq!(file_chunks(&cluster).await, 0);
}

#[tokio::test(start_paused = true)]
async fn checks_and_repairs_reach_every_file_of_a_folder() {
    let cluster = cluster(5, 1).await;
    let reference = put_folder(cluster.peer(0), 20, at_level(Level::Medium)).await.reference;
    let entry = manifest_at(cluster.peer(1), reference).await.lookup(path(7).as_bytes()).await.unwrap().unwrap();
    let file = entry.reference.unwrap().address;
    lose(&cluster, [&file]);
    assert_eq!(health(&cluster, reference).await.state, State::Degraded);
    let repaired = cluster.peer(2).repair(reference, None).await.unwrap();
    assert_eq!((repaired.chunks_repaired, repaired.health.unwrap().state), (1, State::Healthy));
    lose(&cluster, replica::addresses(&file, Level::Medium).iter().chain([&file]));
    let health = health(&cluster, reference).await;
    assert_eq!((health.state, health.recoverable, health.lost_trees), (State::Lost, false, 1));
}

#[tokio::test(start_paused = true)]
async fn a_folder_heals_unasked_whether_plain_or_encrypted() {
    for encrypt in [false, true] {
        let mut cluster = cluster(8, 1).await;
        let mut options = at_level(Level::Insane);
        options.encrypt = encrypt;
        let reference = put_folder(cluster.peer(0), 12, options).await.reference;
        let chunks = file_chunks(&cluster).await;
        cluster.kill(if encrypt { 3 } else { 0 }).await;
        within(2 * GRACE, "healing", async || file_chunks(&cluster).await == chunks).await;
        read_folder(cluster.peer(1), reference, 12).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_pin_outlives_the_upload_and_every_other_node() {
    let mut cluster = cluster(24, 2).await;
    let reference = put_folder(cluster.peer(0), 6, at_level(Level::Medium)).await.reference;
    assert_eq!((cluster.peer(5).pin(reference).await, cluster.peer(5).pin(reference).await), (Ok(true), Ok(false)));
    assert_eq!(cluster.peer(5).pins(None, 9).await, Ok(vec![reference]));
    cluster.peer(0).remove(reference.address).await.unwrap();
    pass(3 * GRACE).await;
    read_folder(cluster.peer(9), reference, 6).await;
    let check = cluster.peer(5).check_pin(reference).await.unwrap();
    assert!(check.total > 20 && (check.missing, check.invalid) == (0, 0), "{check:?}");

    let others = || (0..24).filter(|index| *index != 5);
    for index in others() {
        cluster.kill(index).await;
    }
    read_folder(cluster.peer(5), reference, 6).await;
    assert_eq!((cluster.peer(5).unpin(reference).await, cluster.peer(5).unpin(reference).await), (Ok(true), Ok(false)));
    for index in others() {
        cluster.start(index).await;
    }
    within(GRACE, "freeing", async || placement(&cluster).is_empty()).await;
}

#[tokio::test(start_paused = true)]
async fn a_deferred_upload_from_a_node_that_is_cut_off_finishes_after_a_restart() {
    for (nodes, length) in [(4, 50_000), (24, 1_300_000)] {
        let mut cluster = cluster(nodes, 3).await;
        cluster.wire().partition(&[0]);
        pass(Duration::from_secs(35)).await;
        let data = random_bytes(1, length);
        let mut options = at_level(Level::Paranoid);
        options.deferred = true;
        let uploaded = try_put(cluster.peer(0), &data, options.clone()).await.unwrap();
        assert_eq!((uploaded.pending, uploaded.copies), (true, 1));
        read(cluster.peer(0), uploaded.reference, ReadOptions::default(), &data).await.unwrap();
        cluster.start(0).await;
        cluster.wire().heal();
        settles(&cluster, 3, 2 * GRACE).await;
        assert_eq!(file_chunks(&cluster).await as u64, uploaded.chunks);
        assert!(!try_put(cluster.peer(0), &random_bytes(2, 10), options).await.unwrap().pending);
    }
}
