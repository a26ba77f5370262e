//! Small calls that show whether a fault of the disk lasts, and when it has ended. They leave nothing behind.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::time::{Instant, sleep};

use super::watcher::{Operation, Watcher};
use crate::pace::{back_off, until};
use crate::world::{Batch, Files, Shelf, StoreError};
use crate::{Holding, LeaseId, Prefix, Settings};

const NAME: &str = "disk-probe";
/// A run of errors costs one probe in this time.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// From places far apart, so that one bad spot does not condemn the disk.
const CHUNKS_TRIED: u32 = 4;

pub(crate) async fn run(disk: Arc<Watcher>, settings: Settings, operation: Operation) {
    let longest = settings.grace.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
    loop {
        if operation == Operation::WriteStore {
            // A node that gets no uploads would not notice otherwise.
            until(Instant::now() + settings.watch_period(), disk.doubts(operation)).await;
        } else {
            disk.doubts(operation).notified().await;
        }
        let mut failures = 0;
        // A full disk is in good health.
        while let Err(StoreError::Failed(cause)) =
            disk.wait(operation).unbounded(Box::pin(probe(&disk, operation))).await
        {
            disk.set_failure(operation, Some(cause));
            failures += 1;
            sleep(back_off(failures, longest)).await;
        }
        disk.set_failure(operation, None);
        sleep(SHORTEST_PAUSE).await;
    }
}

async fn probe(disk: &Watcher, operation: Operation) -> Result<(), StoreError> {
    let shelf = Shelf(NAME);
    let files = disk.files.lock().clone();
    match (operation, files) {
        (Operation::ReadChunks, _) => read_chunks(disk).await,
        (Operation::ReadIndex, _) => disk.store.holdings(Prefix::ALL, None, 1).await.map(drop),
        (Operation::WriteStore, _) => disk.store.write(Batch::default()).await.map(drop),
        (Operation::ReadNotebook, _) => disk.notebook.scan(shelf, Vec::new(), 1).await.map(drop),
        (Operation::WriteNotebook, _) => {
            disk.notebook.set(shelf, &[], Some(vec![0])).await?;
            disk.notebook.set(shelf, &[], None).await
        }
        (Operation::ReadFiles, Some(files)) => files.list("").await.map(drop),
        (Operation::WriteFiles, Some(files)) => write_file(&*files).await,
        (Operation::ReadFiles | Operation::WriteFiles, None) => Ok(()),
    }
}

async fn read_chunks(disk: &Watcher) -> Result<(), StoreError> {
    let store = &disk.store;
    // Any others may be in the system's cache. It is enough that these give some answer.
    let slow = std::mem::take(&mut *disk.slow_chunks.lock());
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
