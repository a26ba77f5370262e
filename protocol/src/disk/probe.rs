//! Small calls that show whether a fault of the disk lasts, and when it has ended. They leave nothing behind.

use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::watcher::Lane;
use crate::context::Cx;
use crate::pace::{back_off, until};
use crate::world::{Batch, Files, Note, Shelf, StoreError};
use crate::{Holding, LeaseId, Prefix};

const NAME: &str = "disk-probe";
/// A run of errors costs one probe in this time.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// From places far apart, so that one bad spot does not condemn the disk.
const CHUNKS_TRIED: u32 = 4;

pub(super) fn start(cx: &Cx) {
    for lane in Lane::ALL {
        cx.spawn(probe_forever(cx.clone(), lane));
    }
}

pub(super) fn doubt_all(cx: &Cx) {
    Lane::ALL.into_iter().for_each(|lane| cx.disk.doubt(lane));
}

async fn probe_forever(cx: Cx, lane: Lane) {
    let longest = cx.settings.grace.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    loop {
        if lane == Lane::WriteStore {
            // A node that gets no uploads would not notice otherwise.
            until(Instant::now() + cx.settings.watch_period(), cx.disk.doubts(lane)).await;
        } else {
            cx.disk.doubts(lane).notified().await;
        }
        let mut failures = 0;
        // A full disk is in good health.
        while let Err(StoreError::Failed(cause)) = cx.disk.wait(lane).unbounded(Box::pin(probe(&cx, lane))).await {
            cx.disk.set_failure(lane, Some(cause));
            failures += 1;
            sleep(back_off(failures, longest)).await;
        }
        cx.disk.set_failure(lane, None);
        sleep(SHORTEST_PAUSE).await;
    }
}

async fn probe(cx: &Cx, lane: Lane) -> Result<(), StoreError> {
    let disk = &cx.disk;
    let shelf = Shelf(NAME);
    let files = disk.files.lock().clone();
    match (lane, files) {
        (Lane::ReadChunks, _) => read_chunks(cx).await,
        (Lane::ReadIndex, _) => disk.store.holdings(Prefix::ALL, None, 1).await.map(drop),
        (Lane::WriteStore, _) => disk.store.write(Batch::default()).await.map(drop),
        (Lane::ReadNotebook, _) => disk.notebook.scan(shelf, Vec::new(), 1).await.map(drop),
        (Lane::WriteNotebook, _) => {
            disk.notebook.write(vec![Note { shelf, key: Vec::new(), value: Some(vec![0]) }]).await?;
            disk.notebook.write(vec![Note { shelf, key: Vec::new(), value: None }]).await
        }
        (Lane::ReadFiles, Some(files)) => files.list("").await.map(drop),
        (Lane::WriteFiles, Some(files)) => write_file(&*files).await,
        (Lane::ReadFiles | Lane::WriteFiles, None) => Ok(()),
    }
}

async fn read_chunks(cx: &Cx) -> Result<(), StoreError> {
    let store = &cx.disk.store;
    // Any others may be in the system's cache. It is enough that these give some answer.
    let slow = std::mem::take(&mut *cx.disk.slow_chunks.lock());
    let _ = store.get(slow).await;
    let mut outcome = Ok(());
    for place in 0..CHUNKS_TRIED {
        let after = Holding { address: Prefix::spread(place).first(), lease: LeaseId::MIN, mark: None };
        let Some(holding) = store.holdings(Prefix::ALL, Some(after), 1).await?.pop() else { continue };
        outcome = store.get(vec![holding.address]).await.map(drop);
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

async fn write_file(files: &dyn Files) -> Result<(), StoreError> {
    let written = async {
        files.write(NAME, 0, Bytes::from_static(&[0])).await?;
        files.sync(vec![NAME.into()]).await
    };
    let written = written.await;
    written.and(files.remove(NAME).await)
}
