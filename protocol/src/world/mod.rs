//! The few things that a peer needs from outside. A real node and the simulator each supply all of them.

mod datagrams;
mod files;
mod notebook;
mod store;
mod transport;

use std::sync::Arc;
use std::time::Duration;

pub use datagrams::Datagrams;
pub use files::{FileInfo, Files, check_file_name};
pub use notebook::{Note, Notebook, Shelf};
use skep_coding::{PublicKey, Signature};
pub use store::{Batch, Store, StoreError, Summary, Usage};
pub use transport::{
    Connection, DialError, Gauge, Incoming, Link, LinkError, Load, Relay, Replies, Responder, Transport, Underlay,
};

/// Everything outside the protocol. Time is tokio's clock, which the simulator pauses.
#[derive(Clone)]
pub struct World {
    /// Reaches other peers.
    pub transport: Arc<dyn Transport>,
    /// Keeps chunks.
    pub store: Arc<dyn Store>,
    /// Keeps the peer's own small state.
    pub notebook: Arc<dyn Notebook>,
    /// Runs heavy work.
    pub compute: Arc<dyn Compute>,
    /// The source of the peer's randomness, encryption keys included, unless [`Compute::fill_random`] gives it. It must
    /// differ at every start.
    pub seed: [u8; 32],
    /// The Unix time now. The peer counts on from it, unless [`Compute::unix_time`] tells the time.
    pub unix_secs: u64,
}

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
