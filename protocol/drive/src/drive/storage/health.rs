//! Whether this device's disk works, and what follows when another's does not.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use skep_host::world::StoreError;
use tokio::time::sleep;

use super::DriveError;
use super::state::{Core, State};

const PROBE: &str = "drive/probe";
const PROBE_PAUSE: Duration = Duration::from_secs(2);

impl State {
    /// Leaves out of the plan each device whose disk has been failing for `grace`, so that the others make up its share.
    pub fn review_failing(&mut self, grace: Duration) {
        for mate in self.mates.values_mut() {
            mate.is_written_off = mate.failing_since.is_some_and(|since| since.elapsed() >= grace);
        }
        self.replan();
    }
}

impl Core {
    /// Draws the conclusions from a failed write.
    pub(super) fn note_failure(&self, error: &DriveError) {
        match error {
            DriveError::Full if !std::mem::replace(&mut self.state.lock().is_full, true) => self.announce(),
            DriveError::Disk(_) => self.suspicion.notify_one(),
            _ => {}
        }
    }

    /// Tells a disk that fails from one that has failed once, or has a bad sector. One that is only full passes.
    pub(super) async fn probe(&self) -> Result<(), StoreError> {
        let files = &self.vault.files;
        let probe = async {
            files.write(PROBE, 0, Bytes::from_static(b"probe")).await?;
            files.sync(vec![PROBE.into()]).await
        };
        let outcome = probe.await.or_else(|error| if error == StoreError::Full { Ok(()) } else { Err(error) });
        outcome.and(files.remove(PROBE).await)
    }

    pub(super) async fn watch_disk_forever(self: Arc<Self>) {
        loop {
            if self.state.lock().disk_error.is_none() {
                self.suspicion.notified().await;
            }
            let failure = self.probe().await.err().map(DriveError::from).or_else(|| self.flusher.failure());
            self.set_disk_error(failure.filter(|error| matches!(error, DriveError::Disk(_))));
            sleep(PROBE_PAUSE).await;
        }
    }

    fn set_disk_error(&self, error: Option<DriveError>) {
        let state = &mut *self.state.lock();
        let was_failing = std::mem::replace(&mut state.disk_error, error).is_some();
        match &state.disk_error {
            Some(error) if !was_failing => tracing::warn!(%error, "the drive takes no shares until its disk works"),
            None if was_failing => tracing::info!("the drive's disk works again"),
            _ => return,
        }
        state.inventory.due.extend(&state.unsettled);
        self.announce();
    }
}
