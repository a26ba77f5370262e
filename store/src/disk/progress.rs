//! Tells a thread that is busy from one that hangs on the disk.

use std::cell::OnceCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::sync_channel;
use std::thread;
use std::time::Duration;

thread_local! {
    static WATCHED: OnceCell<Arc<Progress>> = const { OnceCell::new() };
}

/// Counts what one thread gets done.
#[derive(Default)]
pub struct Progress(AtomicU64);

impl Progress {
    pub fn watch_this_thread(self: &Arc<Progress>) {
        WATCHED.with(|watched| drop(watched.set(self.clone())));
    }

    pub fn count(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    /// Notes that this thread has got something done. It counts only if the thread is watched.
    pub fn note() {
        let _ = WATCHED.try_with(|watched| watched.get().map(|progress| progress.0.fetch_add(1, Ordering::Relaxed)));
    }
}

/// Runs `work` on a thread of its own, which is left behind if it takes too long. For the last writes of a stop.
pub fn run_with_deadline<T: Send + 'static>(limit: Duration, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    let (done, outcome) = sync_channel(1);
    thread::Builder::new().name("skep-close".into()).spawn(move || drop(done.send(work()))).ok()?;
    outcome.recv_timeout(limit).ok()
}
