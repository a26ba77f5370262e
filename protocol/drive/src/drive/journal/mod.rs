//! Makes changes durable, in two steps.
//!
//! A local change is appended to the `log`, unsynced, before its call returns. Then one task flushes many changes at a
//! time: first the files, then the `notebook`, and only then are the other devices told. [`Pending`] is what is on its
//! way, and `rewrite` deals with files whose sync has failed.

mod log;
mod notebook;
mod pending;
mod rewrite;

use std::sync::Arc;
use std::time::Duration;

use skep_host::pace::until;
use skep_host::world::Files;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep};

use self::log::Log;
use self::notebook::{Batch, SavedClocks};
pub use self::notebook::{kept_note, load, trash_clock_note};
pub use self::pending::Pending;
use self::rewrite::Rewriter;
use super::content::Generation;
use super::error::{DriveError, Result};
use super::inventory::Holding;
use super::state::{Shared, Task};
use super::storage::Storage;
use super::tree::Editor;

/// Changes are gathered for this long, unless someone waits for them.
const GATHER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Flushes {
    begun: u64,
    ended: u64,
    /// Of the last that ended.
    failure: Option<DriveError>,
}

pub struct Journal {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    log: Mutex<Log>,
    rewriter: Rewriter,
    urgent: Notify,
    flushes: watch::Sender<Flushes>,
}

impl Journal {
    /// Makes the last run's unflushed changes again, and starts flushing.
    pub async fn start(shared: &Arc<Shared>, storage: &Arc<Storage>, files: Arc<dyn Files>) -> Arc<Journal> {
        let (log, spent) = Log::replay(shared, storage, files.clone()).await;
        if !spent.is_empty() {
            shared.wake(Task::Flusher);
        }
        let journal = Arc::new(Journal {
            shared: shared.clone(),
            storage: storage.clone(),
            log: log.into(),
            rewriter: Rewriter::new(shared, storage),
            urgent: Notify::new(),
            flushes: watch::Sender::default(),
        });
        shared.host().spawn(journal.clone().flush_forever(files, spent));
        journal
    }

    /// Makes a change that will outlive this process, though not yet a loss of power.
    pub async fn edit<T>(&self, written: &[Generation], change: impl FnOnce(&mut Editor) -> Result<T>) -> Result<T> {
        let outcome = self.shared.edit(&mut self.shared.lock(), written, change)?;
        self.log().await.map(|()| outcome)
    }

    /// Returns once every change so far is in the log, or else in the notebook.
    pub async fn log(&self) -> Result<()> {
        let is_logged = self.log.lock().await.append(|| self.shared.lock().pending.take_frames()).await;
        if is_logged { Ok(()) } else { self.flush().await }
    }

    /// Returns once every change so far is on disk.
    pub async fn flush(&self) -> Result<()> {
        self.urgent.notify_one();
        self.flushed().await
    }

    /// The same, without hurrying it.
    pub async fn flushed(&self) -> Result<()> {
        let mut flushes = self.flushes.subscribe();
        // One that is under way may have missed the latest change.
        let begun = flushes.borrow().begun;
        self.shared.wake(Task::Flusher);
        tokio::select! {
            biased;
            ended = flushes.wait_for(|flushes| flushes.ended > begun) => {
                ended.map_err(|_| DriveError::Stopped)?.failure.clone().map_or(Ok(()), Err)
            }
            () = self.shared.host().stopped() => Err(DriveError::Stopped),
        }
    }

    /// Like [`Journal::flush`], but it also fails if a change has been lost of which no earlier caller was told.
    pub async fn sync(&self) -> Result<()> {
        self.rewriter.report_losses(self.flush()).await
    }

    /// Why the last flush failed, if it did.
    pub fn failure(&self) -> Option<DriveError> {
        self.flushes.borrow().failure.clone()
    }

    /// `spent` are files of the log that the next flush makes needless.
    async fn flush_forever(self: Arc<Self>, files: Arc<dyn Files>, mut spent: Vec<String>) {
        let mut saved_clocks = SavedClocks::new();
        loop {
            self.shared.alarm(Task::Flusher).notified().await;
            until(Instant::now() + GATHER, &self.urgent).await;
            self.flushes.send_modify(|flushes| flushes.begun += 1);
            let failure = self.flush_all(&mut spent, &mut saved_clocks).await.err();
            let is_news = failure != self.failure();
            self.flushes.send_modify(|it| *it = Flushes { ended: it.begun, failure: failure.clone(), ..*it });
            let Some(error) = failure else {
                for path in spent.drain(..) {
                    let _ = files.remove(&path).await;
                }
                continue;
            };
            if is_news {
                tracing::warn!(%error, "cannot save the drive's changes");
            }
            self.storage.health().note_failure(&error);
            sleep(RETRY).await;
            self.shared.wake(Task::Flusher);
        }
    }

    /// A first failure is followed by a second try at once, while the system still has the bytes.
    async fn flush_all(&self, spent: &mut Vec<String>, saved_clocks: &mut SavedClocks) -> Result<()> {
        let mut has_failed = false;
        loop {
            let attempt = async {
                self.rewriter.rewrite_doubtful().await.inspect_err(|_| self.shared.lock().doubt_unsynced())?;
                self.flush_once(spent, saved_clocks).await
            };
            match attempt.await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) if has_failed || self.failure().is_some() => return Err(error),
                Err(error) => {
                    tracing::warn!(%error, "cannot save the drive's changes, and will write them again");
                    has_failed = true;
                }
            }
        }
    }

    /// Returns false, with nothing done, if a file must first be written again.
    async fn flush_once(&self, spent: &mut Vec<String>, saved_clocks: &mut SavedClocks) -> Result<bool> {
        // With the log locked, so that all that is in its present file is in the batch too.
        let mut log = self.log.lock().await;
        let is_broken = log.is_broken();
        let batch = {
            let state = &mut *self.shared.lock();
            if state.pending.next_doubtful().is_some() {
                return Ok(false);
            }
            if is_broken {
                state.pending.take_frames();
            }
            Batch::take(state, saved_clocks)
        };
        if log.has_frames() {
            spent.push(log.next_file());
        }
        drop(log);

        let gains = batch.gains();
        let write = async {
            self.storage.files().sync(&gains).await.inspect_err(|_| self.shared.lock().doubt_unsynced())?;
            let notes = batch.notes(&self.shared, &gains);
            if notes.is_empty() { Ok(()) } else { self.shared.host().notebook.write(notes).await }
        };
        if let Err(error) = write.await {
            batch.put_back(&mut self.shared.lock());
            return Err(error.into());
        }
        if is_broken {
            spent.push(self.log.lock().await.next_file());
        }
        let state = &mut *self.shared.lock();
        for (hash, _) in gains.iter().filter(|(_, gain)| **gain != Holding::NONE) {
            self.storage.files().forget_fresh(hash);
        }
        batch.publish(state, &gains, saved_clocks);
        self.shared.announce();
        Ok(true)
    }
}
