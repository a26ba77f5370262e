//! One machine's calendar, which can be set wrong.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::Duration;

use skep_coding::{PublicKey, Signature};
use skep_protocol::world::Compute;
use tokio::time::Instant;

use super::InlineCompute;

/// The Unix time at which every simulation starts.
const EPOCH_UNIX_SECS: u64 = 1_800_000_000;

/// A machine's system clock. Timers do not follow it, as on a real one.
pub struct Clock {
    epoch: Instant,
    ahead_secs: AtomicI64,
    compute: Arc<InlineCompute>,
}

impl Clock {
    pub(super) fn new(epoch: Instant, compute: Arc<InlineCompute>) -> Clock {
        Clock { epoch, ahead_secs: AtomicI64::new(0), compute }
    }

    /// Steps it forwards, or back if `secs` is negative. It stops at 1970.
    pub fn jump(&self, secs: i64) {
        self.ahead_secs.store(self.ahead_secs.load(Ordering::Relaxed).saturating_add(secs), Ordering::Relaxed);
    }

    /// Sets it right.
    pub fn mend(&self) {
        self.ahead_secs.store(0, Ordering::Relaxed);
    }

    /// The Unix time that it shows.
    pub fn now(&self) -> Duration {
        let elapsed = self.epoch.elapsed();
        let secs = (EPOCH_UNIX_SECS + elapsed.as_secs()).saturating_add_signed(self.ahead_secs.load(Ordering::Relaxed));
        Duration::new(secs, elapsed.subsec_nanos())
    }
}

impl Compute for Clock {
    fn spawn(&self, job: Box<dyn FnOnce() + Send>) {
        self.compute.spawn(job);
    }

    fn recover(&self, message: &[u8], signature: &Signature) -> Option<PublicKey> {
        self.compute.recover(message, signature)
    }

    fn unix_time(&self) -> Option<Duration> {
        Some(self.now())
    }
}
