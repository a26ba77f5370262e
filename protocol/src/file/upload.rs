//! Splits a stream into chunks and pushes them, in constant memory, until all of it is safe.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Chunk, Level, MAX_PAYLOAD_BYTES, Overlay, Pieces, Reference, Splitter, replica};
use skep_proto::notes;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::{UploadOptions, journal};
use crate::context::Cx;
use crate::push::{self, Parcel};
use crate::refusal::field;
use crate::settings::SHORTEST_LEASE_LIFE;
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
    /// It stays readable whichever this many nodes are lost. Known only if a check was asked for.
    pub survives_nodes: Option<usize>,
}

type Placed = Result<BTreeSet<Overlay>, UploadError>;

/// Everything that goes out under one lease.
struct Session {
    cx: Cx,
    /// Taken when the first push is due.
    id: Option<LeaseId>,
    note: notes::Upload,
    /// Signed once the upload proves too large for a single step.
    open: Option<Lease>,
    pending: Vec<Parcel>,
    steps: VecDeque<(Instant, AbortOnDropHandle<Option<Placed>>)>,
    /// When each holder's last step began.
    holders: BTreeMap<Overlay, Instant>,
    /// Some holder may have taken the upload for abandoned, and reclaimed its part.
    stalled: bool,
    /// The least that any step required. The network may have grown since.
    fewest_copies: usize,
    chunks: u64,
    root: Option<Address>,
    acknowledged: bool,
}

impl Drop for Session {
    fn drop(&mut self) {
        if let Some(id) = self.id.filter(|_| !self.acknowledged) {
            let (cx, root) = (self.cx.clone(), self.root);
            self.cx.spawn(async move { journal::abandon(&cx, id, root).await });
        }
    }
}

pub(crate) async fn upload<S>(cx: &Cx, options: UploadOptions, body: S) -> Result<Uploaded, UploadError>
where
    S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
{
    let mut session = Session::new(cx, &options.name, options.level);
    let (reference, size) = session.add_file(options.level, options.encrypt, body).await?;
    session.note.size = size;
    let mut uploaded = session.commit(reference, options.level).await?;
    health::adopt(cx, reference);
    if options.check
        && let Ok(health) = health::check_tree(cx, reference, options.level, health::Query::default()).await
    {
        journal::record_check(cx, &reference.address, &health).await;
        uploaded.survives_nodes = Some(health.survives_nodes);
    }
    Ok(uploaded)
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
            id: None,
            note: notes::Upload {
                unix_secs: cx.unix_secs(),
                level: level.number().into(),
                name: name.chars().take(LONGEST_NAME).collect(),
                ..notes::Upload::default()
            },
            open: None,
            pending: Vec::new(),
            steps: VecDeque::new(),
            holders: BTreeMap::new(),
            stalled: false,
            fewest_copies: usize::MAX,
            chunks: 0,
            root: None,
            acknowledged: false,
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
        self.pending.extend([finished.root].into_iter().chain(replicas).map(|chunk| Parcel { mark, ..chunk.into() }));
        Ok((finished.reference, finished.size))
    }

    fn add(&mut self, pieces: Pieces) {
        self.pending.extend(pieces.chunks.into_iter().chain(pieces.repeat_replicas).map(Parcel::from));
    }

    async fn sign(&mut self, stage: Stage) -> Result<Lease, UploadError> {
        let id = match self.id {
            Some(id) => id,
            None => *self.id.insert(journal::open(&self.cx).await?),
        };
        Ok(Lease::sign(&self.cx.identity.key, id, stage))
    }

    fn take_pending(&mut self) -> Vec<Parcel> {
        self.chunks += self.pending.len() as u64;
        std::mem::take(&mut self.pending)
    }

    async fn push_step(&mut self) -> Result<(), UploadError> {
        let lease = match self.open {
            Some(lease) => lease,
            None => {
                let lease = self.sign(Stage::Open).await?;
                *self.open.insert(lease)
            }
        };
        self.drain_to(STEPS_IN_FLIGHT - 1).await?;
        let (cx, parcels) = (self.cx.clone(), self.take_pending());
        let copies = cx.view().required_copies();
        self.fewest_copies = self.fewest_copies.min(copies);
        let step = self.cx.spawn_owned(async move { push::place_copies(&cx, &lease, parcels, copies).await });
        self.steps.push_back((Instant::now(), step));
        Ok(())
    }

    async fn drain_to(&mut self, steps: usize) -> Result<(), UploadError> {
        while self.steps.len() > steps
            && let Some((began, step)) = self.steps.pop_front()
        {
            let stopped = || UploadError::Interrupted("the node is shutting down".into());
            for holder in step.await.ok().flatten().ok_or_else(stopped)?? {
                self.stalled |= self.holders.insert(holder, began).is_some_and(is_long_ago);
            }
        }
        Ok(())
    }

    async fn commit(mut self, reference: Reference, level: Level) -> Result<Uploaded, UploadError> {
        let cx = self.cx.clone();
        if self.open.is_some() {
            self.push_step().await?;
            self.drain_to(0).await?;
        }
        let lease = self.sign(Stage::Committed).await?;
        let copies = cx.view().required_copies();
        self.note.lease = field(&lease.to_bytes());
        self.note.reference = reference.to_bytes().into();
        // An upload of one step carries its commit, and so costs one round trip and one disk sync.
        let parcels = self.take_pending();
        self.root = Some(reference.address);
        let recorded = async { Ok(journal::record_commit(&cx, lease.id(), &reference.address, &self.note).await?) };
        let committed = async {
            push::place_copies(&cx, &lease, parcels, copies).await?;
            let lost = push::commit(&cx, &lease, self.holders.keys().copied().collect()).await;
            let stalled = self.stalled || self.holders.values().copied().any(is_long_ago);
            if !lost.is_empty() || stalled || self.fewest_copies < copies {
                tracing::info!(lost_holders = lost.len(), "making sure that every chunk of an upload is still there");
                health::restore(&cx, &lease, reference, level).await?;
            }
            Ok::<(), UploadError>(())
        };
        futures::try_join!(committed, recorded)?;
        self.acknowledged = true;
        Ok(Uploaded { reference, size: self.note.size, chunks: self.chunks, copies, survives_nodes: None })
    }
}

fn is_long_ago(push: Instant) -> bool {
    push.elapsed() >= SHORTEST_LEASE_LIFE
}
