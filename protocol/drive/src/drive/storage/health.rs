//! Whether this device's disk works, and has room for more shares.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use skep_host::world::{Files, StoreError};
use tokio::time::sleep;

use super::renew::write_synced;
use crate::drive::DriveError;
use crate::drive::state::{Shared, Task};

const PROBE: &str = "drive/probe";
const PROBE_PAUSE: Duration = Duration::from_secs(2);

pub struct Health {
    shared: Arc<Shared>,
    files: Arc<dyn Files>,
    error: Mutex<Option<DriveError>>,
    is_full: AtomicBool,
}

impl Health {
    pub(super) fn new(shared: &Arc<Shared>, files: Arc<dyn Files>) -> Health {
        Health { shared: shared.clone(), files, error: Mutex::default(), is_full: AtomicBool::new(false) }
    }

    /// Why the disk is taken to be failing.
    pub fn error(&self) -> Option<DriveError> {
        self.error.lock().clone()
    }

    pub fn is_failing(&self) -> bool {
        self.error.lock().is_some()
    }

    /// Whether this device has lately had no room for a share.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Ordering::SeqCst)
    }

    pub fn set_full(&self, is_full: bool) {
        if self.is_full.swap(is_full, Ordering::SeqCst) != is_full {
            self.shared.announce();
        }
    }

    /// Draws the conclusions from a failed write.
    pub fn note_failure(&self, error: &DriveError) {
        match error {
            DriveError::Full => self.set_full(true),
            DriveError::Disk(_) => self.shared.wake(Task::DiskProbe),
            _ => {}
        }
    }

    /// Tells a disk that fails from one that has failed once, or has a bad sector. One that is only full passes.
    pub async fn probe(&self) -> Result<(), StoreError> {
        let written = write_synced(&*self.files, PROBE, Bytes::from_static(b"probe")).await;
        let outcome = written.or_else(|error| if error == StoreError::Full { Ok(()) } else { Err(error) });
        outcome.and(self.files.remove(PROBE).await)
    }

    /// Probes whenever there is a doubt, and for as long as the disk fails. The notebook may fail when the files do
    /// not, which only `flush_failure` shows.
    pub async fn watch(&self, flush_failure: impl Fn() -> Option<DriveError>) {
        loop {
            if !self.is_failing() {
                self.shared.alarm(Task::DiskProbe).notified().await;
            }
            let failure = self.probe().await.err().map(DriveError::from).or_else(&flush_failure);
            self.set_error(failure.filter(|error| matches!(error, DriveError::Disk(_))));
            sleep(PROBE_PAUSE).await;
        }
    }

    fn set_error(&self, error: Option<DriveError>) {
        // Under the state's lock, so that nobody who holds it sees the answer change.
        let state = &mut *self.shared.lock();
        let was_failing = std::mem::replace(&mut *self.error.lock(), error.clone()).is_some();
        match error {
            Some(error) if !was_failing => tracing::warn!(%error, "the drive takes no shares until its disk works"),
            None if was_failing => tracing::info!("the drive's disk works again"),
            _ => return,
        }
        state.inventory.make_unsettled_due();
        self.shared.announce();
    }
}
