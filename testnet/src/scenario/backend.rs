//! What a run needs of a network, real or simulated.

use bytes::Bytes;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Overlay, Reference};
use skep_protocol::{Health, ReadOptions, Report, Status, UploadOptions};
use tokio::time::Instant;

use super::ScenarioError;
use super::measure::{Arrival, Reading};
use super::spec::Event;

pub(super) type Result<T = (), E = ScenarioError> = std::result::Result<T, E>;

pub(super) struct NodeState {
    pub overlay: Overlay,
    pub is_running: bool,
}

pub(super) trait Backend {
    /// Each node ever started.
    fn nodes(&self) -> Result<Vec<NodeState>>;

    async fn join(&mut self) -> Result;

    async fn crash(&mut self, node: usize) -> Result;

    /// A node that cannot hand everything over stays.
    async fn leave(&mut self, node: usize) -> Result;

    /// Starts a node again, with or without its chunks.
    async fn restart(&mut self, node: usize, wiped: bool) -> Result;

    /// Copies a node's disk as it is, while the node runs.
    async fn copy_disk(&mut self, node: usize, label: usize) -> Result;

    /// Stops a node, and starts it on the copy of its disk that has this label.
    async fn roll_back(&mut self, node: usize, label: usize) -> Result;

    /// Any fault that is not one of the above.
    async fn inject(&mut self, event: &Event, nodes: &[usize], roots: &[Reference], rng: &mut ChaCha8Rng) -> Result;

    async fn upload(&self, node: usize, data: Bytes, options: UploadOptions) -> Result<Reference>;

    /// `None` if the file cannot be read. Wrong bytes are an error.
    async fn read(
        &self,
        node: usize,
        reference: Reference,
        options: ReadOptions,
        expected: &[u8],
    ) -> Result<Option<Reading>>;

    async fn check(&self, node: usize, reference: Reference) -> Result<Health>;

    async fn status(&self, node: usize) -> Result<Status>;
}

/// Times the blocks of a read, and compares them with the original.
pub(super) struct Arrivals<'a> {
    rest: &'a [u8],
    offset: u64,
    began: Instant,
    times: Vec<Arrival>,
}

impl<'a> Arrivals<'a> {
    pub fn start(expected: &'a [u8]) -> Arrivals<'a> {
        Arrivals { rest: expected, offset: 0, began: Instant::now(), times: Vec::new() }
    }

    pub fn take(&mut self, block: &[u8]) -> Result {
        self.rest = self.rest.strip_prefix(block).ok_or(ScenarioError::WrongBytes)?;
        self.times.push(Arrival { at: self.began.elapsed(), offset: self.offset });
        self.offset += block.len() as u64;
        Ok(())
    }

    pub fn finish(self, report: Report) -> Result<Reading> {
        let reading = Reading { report, arrivals: self.times, transfers: None };
        if self.rest.is_empty() { Ok(reading) } else { Err(ScenarioError::WrongBytes) }
    }
}
