//! Uploads that a bad disk or an old copy could leave with nobody to remove them.

use skep_coding::Level;
use skep_protocol::Resume;
use skep_protocol::world::Store;

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn an_upload_that_its_own_disk_fails_is_freed_on_the_others() {
    let cluster = cluster(5, 2).await;
    cluster.disk(0).set_read_only(true);
    assert!(try_put(cluster.peer(0), &random_bytes(1, 100), at_level(Level::None)).await.is_err());
    pass(GRACE).await;
    assert_eq!(placement(&cluster).len(), 0);
}

#[tokio::test(start_paused = true)]
async fn an_upload_whose_note_seemed_lost_gets_its_reference_back_with_the_note() {
    let mut cluster = cluster(3, 3).await;
    let before = cluster.disk(0).snapshot();
    let reference = put(cluster.peer(0), &random_bytes(1, 100), Level::None).await;
    let with_note = cluster.disk(1).snapshot();
    let chunks = cluster.store(1).get(cluster.store(1).addresses()).await.unwrap();
    let note = chunks.into_iter().flatten().find(|chunk| chunk.is_single_owner()).unwrap();
    lose(&cluster, [&note.address()]);
    cluster.roll_back(0, &before).await;
    for has_note in [false, true] {
        cluster.start(0).await;
        pass(5 * GRACE).await;
        let listed = cluster.peer(0).uploads(None, 9).await.unwrap();
        assert_eq!(listed.len(), 1);
        assert_eq!(listed[0].reference == reference, has_note);
        cluster.roll_back(1, &with_note).await;
        cluster.start(1).await;
        pass(5 * GRACE).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_discarded_upload_that_had_been_committed_is_listed() {
    let cluster = cluster(3, 3).await;
    assert_eq!(cluster.peer(0).uploads(None, 9).await.unwrap(), []);
    let mut options = at_level(Level::None);
    options.resume = Some(Resume::new([1; 32].into(), [0; 32].into()));
    cluster.disk(1).set_read_only(true);
    assert!(try_put(cluster.peer(0), &random_bytes(1, 100), options).await.is_err());
    cluster.mend(1);
    pass(GRACE).await;
    cluster.peer(0).remove([1; 32].into()).await.unwrap();
    pass(GRACE).await;
    let listed = cluster.peer(0).uploads(None, 9).await.unwrap();
    cluster.peer(0).remove(listed[0].reference.address).await.unwrap();
    assert_eq!(placement(&cluster).len(), 0);
}
