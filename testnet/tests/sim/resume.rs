//! Uploads that are cut short, and go on.

use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use skep_coding::{Level, manifest};
use skep_protocol::{ReadOptions, Resume, UploadError, UploadOptions, Uploaded};
use skep_testnet::sim::Cluster;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::support::*;

const SOON: Duration = Duration::from_secs(20);
const HOUR: Duration = Duration::from_secs(3600);
/// A little over the input of one step.
const STEP: usize = 4_000_000;

fn resumable(id: u8, encrypt: bool) -> UploadOptions {
    let mut options = at_level(Level::Medium);
    options.encrypt = encrypt;
    options.resume = Some(Resume::new([id; 32].into(), [0; 32].into()));
    options
}

/// An upload that has been given `start`, and waits for more.
async fn stalled(
    cluster: &Cluster,
    from: usize,
    options: UploadOptions,
    start: Bytes,
) -> BoxFuture<'static, Result<Uploaded, UploadError>> {
    let peer = cluster.peer(from).clone();
    let body = stream::iter([Ok(start)]).chain(stream::pending());
    let mut upload = async move { peer.upload(options, body).await }.boxed();
    assert!(timeout(SOON, &mut upload).await.is_err());
    upload
}

async fn cut_short(cluster: &Cluster, from: usize, options: UploadOptions, start: Bytes) {
    drop(stalled(cluster, from, options, start).await);
}

/// Also checks that the network is left with this upload, under one lease, and nothing else.
async fn finish(cluster: &Cluster, from: usize, options: UploadOptions, data: &Bytes) -> (Uploaded, u64) {
    cluster.wire().reset_traffic();
    let uploaded = try_put(cluster.peer(from), data, options).await.unwrap();
    let moved = cluster.wire().traffic().bytes;
    pass(SOON).await;
    assert_eq!(file_chunks(cluster).await as u64, uploaded.chunks);
    assert_eq!(cluster.peer(from).suspended_uploads().await.unwrap(), []);
    read(cluster.peer(2), uploaded.reference, ReadOptions::default(), data).await.unwrap();
    assert_eq!(cluster.peer(from).remove(uploaded.reference.address).await, Ok(1));
    within(SOON, "freeing", async || placement(cluster).is_empty()).await;
    (uploaded, moved)
}

#[tokio::test(start_paused = true)]
async fn an_upload_cut_at_the_half_moves_at_most_three_fifths_again() {
    let mut cluster = cluster(5, 3).await;
    let data = random_bytes(1, 4 * STEP);
    for (encrypt, restart) in [(false, false), (true, true)] {
        let (fresh, whole) = finish(&cluster, 0, resumable(1, encrypt), &data).await;
        assert_eq!((fresh.resumed, fresh.changed, fresh.chunks_reused), (false, false, 0));
        let upload = stalled(&cluster, 0, resumable(1, encrypt), data.slice(..2 * STEP)).await;
        if restart {
            cluster.start(0).await;
        }
        drop(upload);
        pass(SOON).await;
        let (uploaded, moved) = finish(&cluster, 0, resumable(1, encrypt), &data).await;
        assert!(uploaded.resumed && !uploaded.changed && uploaded.chunks_reused > uploaded.chunks * 2 / 5);
        assert!(moved < whole * 3 / 5, "{moved} of {whole} bytes");
        assert_eq!(uploaded.reference == fresh.reference, !encrypt, "a finished upload's keys are not used again");
    }
}

#[tokio::test(start_paused = true)]
async fn an_encrypted_folder_goes_on_too() {
    let cluster = cluster(4, 2).await;
    let add_files = async |count: u64| {
        let mut upload = cluster.peer(0).begin_upload(resumable(1, true));
        let mut folder = manifest::Builder::default();
        for number in 0..count {
            let file = upload.add_file(stream::iter([Ok(random_bytes(number, 400_000))])).await.unwrap();
            folder.insert(number.to_string().as_bytes(), Some(file), &[]).unwrap();
        }
        pass(SOON).await;
        (upload, folder)
    };
    drop(add_files(10).await);
    let (upload, folder) = add_files(20).await;
    let uploaded = upload.finish_with_manifest(folder).await.unwrap();
    assert!(uploaded.resumed && !uploaded.changed && uploaded.chunks_reused > uploaded.chunks * 2 / 5, "{uploaded:?}");
    pass(SOON).await;
    assert_eq!(file_chunks(&cluster).await as u64, uploaded.chunks);
}

#[tokio::test(start_paused = true)]
async fn a_change_is_noticed_from_the_bytes_alone_and_the_old_part_is_freed() {
    let cluster = cluster(4, 2).await;
    let old = random_bytes(1, STEP + 100_000);
    let mut edited = old.to_vec();
    edited[1_000_000] ^= 1;
    for (encrypt, new) in [(false, edited.clone().into()), (true, edited.into()), (true, old.slice(..9000))] {
        cut_short(&cluster, 0, resumable(1, encrypt), old.slice(..STEP)).await;
        let (uploaded, _) = finish(&cluster, 0, resumable(1, encrypt), &new).await;
        assert!(uploaded.resumed && uploaded.changed);
        assert!(new.len() < STEP || uploaded.chunks_reused > uploaded.chunks / 2, "{uploaded:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn runs_that_fail_at_once_do_not_displace_one_that_came_far() {
    let cluster = cluster(4, 2).await;
    let data = random_bytes(1, STEP + 100_000);
    for length in [STEP, 10, 10, 10, 10] {
        cut_short(&cluster, 0, resumable(1, true), data.slice(..length)).await;
    }
    let (uploaded, _) = finish(&cluster, 0, resumable(1, true), &data).await;
    assert!(!uploaded.changed && uploaded.chunks_reused > uploaded.chunks * 4 / 5, "{uploaded:?}");
}

#[tokio::test(start_paused = true)]
async fn a_second_run_takes_over_from_one_that_seems_to_be_running() {
    let cluster = cluster(4, 2).await;
    let data = random_bytes(1, STEP + 100_000);
    let (wake, woken) = oneshot::channel();
    let body = stream::iter([Ok(data.slice(..STEP))]).chain(stream::once(woken).map(|rest| Ok(rest.unwrap())));
    let mut first = cluster.peer(0).upload(resumable(1, false), body).boxed();
    assert!(timeout(SOON, &mut first).await.is_err());
    let second = try_put(cluster.peer(0), &data, resumable(1, false)).await.unwrap();
    assert!(second.resumed && second.chunks_reused > 0);
    pass(SOON).await;
    wake.send(random_bytes(2, 1000)).unwrap();
    assert!(first.await.is_err());
    pass(SOON).await;
    assert_eq!(file_chunks(&cluster).await as u64, second.chunks);
    assert_eq!(cluster.peer(0).uploads(None, 9).await.unwrap().len(), 1);
}

#[tokio::test(start_paused = true)]
async fn distant_holders_keep_their_part_while_the_uploader_runs() {
    let mut cluster = cluster(40, 2).await;
    let light = cluster.add_light().await.unwrap();
    for from in [0, light] {
        cut_short(&cluster, from, resumable(1, false), random_bytes(from as u64, STEP)).await;
    }
    let placed = placement(&cluster);
    // Twice as long as an open lease lasts.
    pass(26 * GRACE).await;
    assert!(!placed.is_empty() && placement(&cluster) == placed);
}

#[tokio::test(start_paused = true)]
async fn what_the_holders_reclaimed_while_the_uploader_was_off_is_sent_again() {
    let mut cluster = cluster(4, 2).await;
    let data = random_bytes(1, STEP + 100_000);
    let light = cluster.add_light().await.unwrap();
    cut_short(&cluster, light, resumable(1, true), data.slice(..STEP)).await;
    cluster.kill(light).await;
    within(HOUR, "reclaiming", async || placement(&cluster).is_empty()).await;
    cluster.start(light).await;
    let (uploaded, _) = finish(&cluster, light, resumable(1, true), &data).await;
    assert_eq!((uploaded.resumed, uploaded.changed, uploaded.chunks_reused), (true, false, 0));
}

#[tokio::test(start_paused = true)]
async fn a_suspended_upload_ends_when_discarded_crowded_out_or_a_week_old() {
    let mut settings = settings();
    settings.grace = HOUR;
    settings.scrub_rate = 0;
    let cluster = grow(Cluster::new(1, 1, settings), 1).await;
    let peer = cluster.peer(0);
    let data = random_bytes(1, STEP);
    let is_freed = async || placement(&cluster).is_empty();

    cut_short(&cluster, 0, resumable(0, false), data.clone()).await;
    let listed = peer.suspended_uploads().await.unwrap();
    assert_eq!(listed[0].chunks, file_chunks(&cluster).await as u64);
    assert_eq!(peer.remove(listed[0].id).await, Ok(1));
    within(SOON, "discarding", is_freed).await;

    cut_short(&cluster, 0, resumable(0, false), data.clone()).await;
    for id in 1..=64 {
        assert!(!is_freed().await);
        cut_short(&cluster, 0, resumable(id, false), Bytes::new()).await;
    }
    assert!(is_freed().await);
    assert_eq!(peer.suspended_uploads().await.unwrap().len(), 64);

    cut_short(&cluster, 0, resumable(0, false), data).await;
    pass(167 * HOUR).await;
    assert!(!is_freed().await);
    pass(5 * HOUR).await;
    assert!(is_freed().await && peer.suspended_uploads().await.unwrap().is_empty());
}
