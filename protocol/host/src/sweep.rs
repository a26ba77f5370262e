//! Goes through something large a step at a time, at a gentle pace, and takes up after a restart where it stopped.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::host::Host;
use crate::world::{Shelf, StoreError};

/// The most work that a restart repeats.
const CHECKPOINT: Duration = Duration::from_secs(60);

/// What one step has done.
pub struct Step {
    /// Where the next begins. It is saved as it is, and must not be 8 bytes long, which is the length of a saved time.
    pub cursor: Vec<u8>,
    /// What it has read, which decides the pause before the next.
    pub bytes: u64,
}

/// One sweep has one note: its cursor while a pass is under way, or else the Unix time of the next.
pub struct Sweep<'a> {
    pub host: &'a Host,
    pub shelf: Shelf,
    pub key: &'a [u8],
}

impl Sweep<'_> {
    /// Makes one pass after another, with the scrub's rate and rest. `step` is given the cursor, which is empty at the
    /// top, and returns `None` at the end.
    pub async fn scrub_forever<F>(&self, mut step: impl FnMut(Vec<u8>) -> F)
    where
        F: Future<Output = Result<Option<Step>, StoreError>>,
    {
        let Host { settings, .. } = self.host;
        if settings.scrub_rate == 0 {
            return std::future::pending().await;
        }
        let rest = settings.scrub_rest();
        loop {
            sleep(settings.warm_up()).await;
            let mut cursor = self.saved().await;
            if let Ok(due) = cursor[..].try_into().map(u64::from_be_bytes) {
                // No longer than a rest, in case the clock has been put back.
                sleep(Duration::from_secs(due.saturating_sub(self.host.unix_secs())).min(rest)).await;
                cursor.clear();
            }
            match self.pass(cursor, &mut step).await {
                // With nothing to scrub, nothing is written.
                Ok(false) => {}
                Ok(true) => {
                    let due = self.host.unix_secs().saturating_add(rest.as_secs());
                    // A disk that takes no write would otherwise be scrubbed without a pause.
                    if self.save(Some(due.to_be_bytes().into())).await.is_err() {
                        sleep(rest).await;
                    }
                }
                Err(error) => tracing::warn!(%error, "the scrub failed"),
            }
        }
    }

    /// Finishes any pass that was cut short, and then makes a whole one: the reason for it may lie behind the cursor.
    pub async fn run_now<F>(&self, mut step: impl FnMut(Vec<u8>) -> F) -> Result<(), StoreError>
    where
        F: Future<Output = Result<Option<Step>, StoreError>>,
    {
        let cursor = self.saved().await;
        if !cursor.is_empty() {
            // If this fails, so does the whole pass, which has by then done what it can.
            let _ = self.pass(cursor, &mut step).await;
        }
        self.pass(Vec::new(), &mut step).await?;
        if self.saved().await.is_empty() { Ok(()) } else { self.save(None).await }
    }

    /// Returns whether there was anything to go through.
    async fn pass<F>(&self, mut cursor: Vec<u8>, step: &mut impl FnMut(Vec<u8>) -> F) -> Result<bool, StoreError>
    where
        F: Future<Output = Result<Option<Step>, StoreError>>,
    {
        let mut saved_at = Instant::now();
        while let Some(done) = step(cursor.clone()).await? {
            cursor = done.cursor;
            if saved_at.elapsed() > CHECKPOINT {
                saved_at = Instant::now();
                // A full disk is no reason to stop looking for damage.
                let _ = self.save(Some(cursor.clone())).await;
            }
            sleep(self.host.pace.time_for(done.bytes, self.host.settings.scrub_rate)).await;
        }
        Ok(!cursor.is_empty())
    }

    /// A failing notebook is all the more reason to sweep, so that reads as the top.
    async fn saved(&self) -> Vec<u8> {
        self.host.notebook.get(self.shelf, self.key).await.ok().flatten().unwrap_or_default()
    }

    async fn save(&self, value: Option<Vec<u8>>) -> Result<(), StoreError> {
        self.host.notebook.set(self.shelf, self.key, value).await
    }
}
