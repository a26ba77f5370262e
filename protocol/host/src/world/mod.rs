//! The few things that a peer needs from outside. A real node and the simulator each supply all of them.

mod datagrams;
mod files;
mod notebook;
mod store;
mod transport;

use std::sync::Arc;

pub use datagrams::Datagrams;
pub use files::{FileInfo, Files, check_file_name};
pub use notebook::{Note, Notebook, Shelf};
pub use store::{Batch, Store, StoreError, Summary, Usage};
pub use transport::{
    Connection, DialError, Gauge, Incoming, Link, LinkError, Load, Relay, Replies, Responder, Transport, Underlay,
};

pub use crate::compute::Compute;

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
