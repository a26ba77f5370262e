//! What a run needs of a network, real or simulated.

use std::time::Duration;

use bytes::Bytes;
use rand_chacha::ChaCha8Rng;
use skep_coding::{Overlay, Reference};
use skep_protocol::{Health, ReadOptions, Status, UploadOptions};
use tokio::time::Instant;

use super::ScenarioError;
use super::measure::Reading;
use super::spec::Event;

pub(super) type Done<T = ()> = Result<T, ScenarioError>;

pub(super) trait Stage {
    /// Each node ever started: its overlay, and whether it runs.
    fn nodes(&self) -> Done<Vec<(Overlay, bool)>>;

    async fn join(&mut self) -> Done;

    async fn crash(&mut self, node: usize) -> Done;

    /// A node that cannot hand everything over stays.
    async fn leave(&mut self, node: usize) -> Done;

    /// Starts a node again, with or without its chunks.
    async fn restart(&mut self, node: usize, wiped: bool) -> Done;

    /// Copies a node's disk as it is, while the node runs.
    async fn copy_disk(&mut self, node: usize, label: usize) -> Done;

    /// Stops a node, and starts it on the copy of its disk that has this label.
    async fn roll_back(&mut self, node: usize, label: usize) -> Done;

    /// Any fault that is not one of the above.
    async fn inject(&mut self, event: &Event, nodes: &[usize], roots: &[Reference], rng: &mut ChaCha8Rng) -> Done;

    async fn upload(&self, node: usize, data: Bytes, options: UploadOptions) -> Done<Reference>;

    /// `None` if the file cannot be read. Wrong bytes are an error.
    async fn read(
        &self,
        node: usize,
        reference: Reference,
        options: ReadOptions,
        expected: &[u8],
    ) -> Done<Option<Reading>>;

    async fn check(&self, node: usize, reference: Reference) -> Done<Health>;

    async fn status(&self, node: usize) -> Done<Status>;
}

/// Times the blocks of a read, and compares them with the original.
pub(super) struct Arrivals<'a> {
    rest: &'a [u8],
    offset: u64,
    began: Instant,
    times: Vec<(Duration, u64)>,
}

impl<'a> Arrivals<'a> {
    pub fn start(expected: &'a [u8]) -> Arrivals<'a> {
        Arrivals { rest: expected, offset: 0, began: Instant::now(), times: Vec::new() }
    }

    pub fn take(&mut self, block: &[u8]) -> Done {
        self.rest = self.rest.strip_prefix(block).ok_or(ScenarioError::WrongBytes)?;
        self.times.push((self.began.elapsed(), self.offset));
        self.offset += block.len() as u64;
        Ok(())
    }

    pub fn finish(self) -> Done<Vec<(Duration, u64)>> {
        if self.rest.is_empty() { Ok(self.times) } else { Err(ScenarioError::WrongBytes) }
    }
}
