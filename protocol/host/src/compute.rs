//! Threads, a calendar and randomness.

use std::time::Duration;

use skep_coding::{PublicKey, Signature};

/// What the machine itself supplies: threads for work that is too slow for an async task, a calendar and randomness.
pub trait Compute: Send + Sync {
    /// Runs `job` soon, on any thread.
    fn spawn(&self, job: Box<dyn FnOnce() + Send>);

    /// Recovers the key that signed `message`. It is here so that a driver can remember the answers.
    fn recover(&self, message: &[u8], signature: &Signature) -> Option<PublicKey> {
        signature.recover(message)
    }

    /// The system's clock, which may be wrong and may jump either way.
    fn unix_time(&self) -> Option<Duration> {
        None
    }

    /// Fills `bytes` from the system's randomness, and returns whether it did. A generator in the peer's own memory would
    /// repeat itself after a snapshot of the machine is restored.
    fn fill_random(&self, _bytes: &mut [u8]) -> bool {
        false
    }
}
