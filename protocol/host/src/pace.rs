//! Keeps background work to its rate, and out of the way of downloads.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};

/// A download counts as running for this long after its last block.
const DOWNLOAD_AFTERGLOW: Duration = Duration::from_secs(1);
/// Background work slows by this factor during a download. It never stops: a busy node must heal too.
const DEFERENCE: u32 = 10;

pub struct Pace {
    bytes_per_sec: u64,
    paid_until: Mutex<Instant>,
    last_download: Mutex<Option<Instant>>,
}

impl Pace {
    pub fn new(bytes_per_sec: u64) -> Pace {
        Pace { bytes_per_sec, paid_until: Mutex::new(Instant::now()), last_download: Mutex::default() }
    }

    pub fn note_download(&self) {
        *self.last_download.lock() = Some(Instant::now());
    }

    /// How long `bytes` should take at `bytes_per_sec`, as things are now.
    pub(crate) fn time_for(&self, bytes: u64, bytes_per_sec: u64) -> Duration {
        let busy = self.last_download.lock().is_some_and(|last| last.elapsed() < DOWNLOAD_AFTERGLOW);
        Duration::from_secs_f64(bytes as f64 / bytes_per_sec.max(1) as f64) * if busy { DEFERENCE } else { 1 }
    }

    /// Waits for a turn to move `chunks`. All callers share one rate.
    pub async fn spend(&self, chunks: usize) {
        let cost = self.time_for((chunks * skep_coding::MAX_PAYLOAD_BYTES) as u64, self.bytes_per_sec);
        let turn = {
            let mut paid_until = self.paid_until.lock();
            let turn = Instant::now().max(*paid_until);
            *paid_until = turn + cost;
            turn
        };
        sleep_until(turn).await;
    }
}

/// Waits for `alarm`, but no longer than until `deadline`. Returns whether it rang.
pub async fn until(deadline: Instant, alarm: &Notify) -> bool {
    timeout_at(deadline, alarm.notified()).await.is_ok()
}

/// The pause after `failures` failures in a row: two seconds, doubling up to `longest`.
pub fn back_off(failures: u32, longest: Duration) -> Duration {
    (Duration::from_secs(1) * (1 << failures.clamp(1, 20))).min(longest)
}
