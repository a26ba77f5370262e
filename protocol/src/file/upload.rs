//! Splits a stream into chunks and pushes them, in constant memory, until all of it is safe.

use std::collections::{BTreeSet, VecDeque};
use std::io;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use serde::{Deserialize, Serialize};
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Overlay, Pieces, Reference, Splitter, replica};
use skep_proto::notes;
use tokio_util::task::AbortOnDropHandle;

use super::{UploadOptions, journal};
use crate::context::Cx;
use crate::push::{self, Parcel};
use crate::refusal::field;
use crate::{Lease, LeaseId, Mark, Stage, UploadError, health};

/// Chunks pushed together. On a dozen nodes with three copies, this gives each a full batch and one disk sync.
const STEP_CHUNKS: usize = 1000;
/// Enough to keep hashing, the network and the disks busy at once.
const STEPS_IN_FLIGHT: usize = 3;
/// Input of up to this size is split in place: the trip to another thread would take longer.
const INLINE_BYTES: usize = 2 * MAX_PAYLOAD_BYTES;
const LONGEST_NAME: usize = 255;

/// An upload that is safe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uploaded {
    /// What to read it by.
    pub reference: Reference,
    /// Its length in bytes.
    pub size: u64,
    /// The chunks made, with parities and replicas.
    pub chunks: u64,
    /// How many nodes have each chunk on disk.
    pub copies: usize,
}

type Placed = Result<BTreeSet<Overlay>, UploadError>;

/// Everything that goes out under one lease.
struct Session {
    cx: Cx,
    id: LeaseId,
    note: notes::Upload,
    /// Signed once the upload proves too large for a single step.
    open: Option<Lease>,
    pending: Vec<Parcel>,
    steps: VecDeque<AbortOnDropHandle<Option<Placed>>>,
    holders: BTreeSet<Overlay>,
    chunks: u64,
}

pub(crate) async fn upload<S>(cx: &Cx, options: UploadOptions, body: S) -> Result<Uploaded, UploadError>
where
    S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
{
    let mut session = Session::new(cx, &options.name, options.level);
    let (reference, size) = session.add_file(options.level, options.encrypt, body).await?;
    session.note.size = size;
    session.commit(reference, options.level).await
}

pub(crate) async fn put_chunk(cx: &Cx, chunk: Chunk) -> Result<(), UploadError> {
    let mut session = Session::new(cx, "", Level::None);
    let reference = Reference { address: chunk.address(), key: None };
    (session.note.size, session.note.lone_chunk) = (chunk.bytes().len() as u64, true);
    session.pending.push(chunk.into());
    session.commit(reference, Level::None).await.map(drop)
}

impl Session {
    fn new(cx: &Cx, name: &str, level: Level) -> Session {
        Session {
            cx: cx.clone(),
            id: LeaseId::new(&cx.identity.key.public().owner(), cx.random()),
            note: notes::Upload {
                unix_secs: cx.unix_secs(),
                level: level.number().into(),
                name: name.chars().take(LONGEST_NAME).collect(),
                ..notes::Upload::default()
            },
            open: None,
            pending: Vec::new(),
            steps: VecDeque::new(),
            holders: BTreeSet::new(),
            chunks: 0,
        }
    }

    async fn add_file<S>(&mut self, level: Level, encrypted: bool, mut body: S) -> Result<(Reference, u64), UploadError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
    {
        // Whole groups, which the splitter makes side by side.
        let leaves = level.max_data(encrypted);
        let step_bytes = STEP_CHUNKS / (leaves + level.parities(leaves, encrypted)) * leaves * MAX_PAYLOAD_BYTES;
        let mut splitter = Splitter::new(level, encrypted.then(|| self.cx.random()));
        let mut buffer = Vec::new();
        while let Some(data) = body.next().await {
            let mut data = data.map_err(|error| UploadError::Input(error.to_string()))?;
            while !data.is_empty() {
                buffer.extend_from_slice(&data.split_to(data.len().min(step_bytes - buffer.len())));
                if buffer.len() == step_bytes {
                    let split = move || (splitter.write(&buffer), splitter, buffer);
                    let pieces;
                    (pieces, splitter, buffer) = self.cx.offload(split).await;
                    buffer.clear();
                    self.add(pieces.map_err(|_| UploadError::TooLarge)?);
                    self.push_step().await?;
                }
            }
        }
        let inline = buffer.len() <= INLINE_BYTES && self.open.is_none();
        let finish = move || {
            let (pieces, finished) = (splitter.write(&buffer).ok()?, splitter.finish().ok()?);
            Some((pieces, replica::make(&finished.root, level), finished))
        };
        let last = if inline { finish() } else { self.cx.offload(finish).await };
        let (pieces, replicas, finished) = last.ok_or(UploadError::TooLarge)?;
        self.add(pieces);
        self.add(finished.pieces);
        let mark = Some(Mark { level, encrypted });
        self.pending.extend([finished.root].into_iter().chain(replicas).map(|chunk| Parcel { chunk, mark }));
        Ok((finished.reference, finished.size))
    }

    fn add(&mut self, pieces: Pieces) {
        self.pending.extend(pieces.chunks.into_iter().chain(pieces.repeat_replicas).map(Parcel::from));
    }

    fn sign(&mut self, stage: Stage) -> Lease {
        let lease = Lease::sign(&self.cx.identity.key, self.id, stage);
        self.note.lease = field(&lease.to_bytes());
        lease
    }

    fn take_pending(&mut self) -> Vec<Parcel> {
        self.chunks += self.pending.len() as u64;
        std::mem::take(&mut self.pending)
    }

    async fn push_step(&mut self) -> Result<(), UploadError> {
        let lease = match self.open {
            Some(lease) => lease,
            None => {
                let lease = self.sign(Stage::Open);
                journal::record(&self.cx, self.id, &self.note).await?;
                *self.open.insert(lease)
            }
        };
        self.drain_to(STEPS_IN_FLIGHT - 1).await?;
        let (cx, parcels) = (self.cx.clone(), self.take_pending());
        self.steps.push_back(self.cx.spawn_owned(async move { push::place(&cx, &lease, parcels).await }));
        Ok(())
    }

    async fn drain_to(&mut self, steps: usize) -> Result<(), UploadError> {
        while self.steps.len() > steps
            && let Some(step) = self.steps.pop_front()
        {
            let stopped = || UploadError::Interrupted("the node is shutting down".into());
            self.holders.extend(step.await.ok().flatten().ok_or_else(stopped)??);
        }
        Ok(())
    }

    async fn commit(mut self, reference: Reference, level: Level) -> Result<Uploaded, UploadError> {
        let cx = self.cx.clone();
        let copies = cx.view().required_copies();
        if self.open.is_some() {
            self.push_step().await?;
            self.drain_to(0).await?;
        }
        let lease = self.sign(Stage::Committed);
        self.note.reference = reference.to_bytes().into();
        // An upload of one step carries its commit, and so costs one round trip and one disk sync.
        let parcels = self.take_pending();
        let recorded = async { Ok(journal::record(&cx, self.id, &self.note).await?) };
        let committed = async {
            push::place(&cx, &lease, parcels).await?;
            let lost = push::commit(&cx, &lease, self.holders.clone()).await;
            if !lost.is_empty() {
                tracing::info!(holders = lost.len(), "holders were lost during an upload; replacing their copies");
                health::restore(&cx, &lease, reference, level).await?;
            }
            Ok::<(), UploadError>(())
        };
        futures::try_join!(committed, recorded)?;
        Ok(Uploaded { reference, size: self.note.size, chunks: self.chunks, copies })
    }
}
