//! Goes through something large a step at a time, at a gentle pace, and takes up after a restart where it stopped.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::host::Host;
use crate::world::{Shelf, StoreError};

/// The cursor is saved after the first step that ends this long after the last save.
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
        sleep(settings.warm_up()).await;
        // Read only now. A notebook that later fails must neither hold the cursor back nor cut the rest short.
        let mut cursor = self.saved().await;
        if let Ok(due) = cursor[..].try_into().map(u64::from_be_bytes) {
            // No longer than a rest, in case the clock has been put back.
            sleep(Duration::from_secs(due.saturating_sub(self.host.unix_secs())).min(rest)).await;
            cursor.clear();
        }
        loop {
            let mut pause = settings.warm_up();
            if let Err(error) = self.pass(&mut cursor, &mut step).await {
                tracing::warn!(%error, "the scrub failed");
            } else if !std::mem::take(&mut cursor).is_empty() {
                // With nothing to scrub, nothing is written.
                self.save(Some(self.host.unix_secs().saturating_add(rest.as_secs()).to_be_bytes().into())).await;
                pause = rest;
            }
            sleep(pause).await;
        }
    }

    /// Finishes any pass that was cut short, and then makes a whole one: the reason for it may lie behind the cursor.
    pub async fn run_now<E, F>(&self, mut step: impl FnMut(Vec<u8>) -> F) -> Result<(), E>
    where
        F: Future<Output = Result<Option<Step>, E>>,
    {
        let mut cursor = self.saved().await;
        if !cursor.is_empty() {
            // If this fails, so does the whole pass, which has by then done what it can.
            let _ = self.pass(&mut cursor, &mut step).await;
        }
        self.pass(&mut Vec::new(), &mut step).await?;
        if !self.saved().await.is_empty() {
            self.save(None).await;
        }
        Ok(())
    }

    async fn pass<E, F>(&self, cursor: &mut Vec<u8>, step: &mut impl FnMut(Vec<u8>) -> F) -> Result<(), E>
    where
        F: Future<Output = Result<Option<Step>, E>>,
    {
        let mut saved_at = Instant::now();
        while let Some(done) = step(cursor.clone()).await? {
            *cursor = done.cursor;
            if saved_at.elapsed() > CHECKPOINT {
                saved_at = Instant::now();
                self.save(Some(cursor.clone())).await;
            }
            sleep(self.host.pace.time_for(done.bytes, self.host.settings.scrub_rate)).await;
        }
        Ok(())
    }

    /// A failing notebook is all the more reason to sweep, so that reads as the top.
    async fn saved(&self) -> Vec<u8> {
        self.host.notebook.get(self.shelf, self.key).await.ok().flatten().unwrap_or_default()
    }

    /// A full disk is no reason to stop looking for damage, so a failure only has a restart repeat some work.
    async fn save(&self, value: Option<Vec<u8>>) {
        let _ = self.host.notebook.set(self.shelf, self.key, value).await;
    }
}
