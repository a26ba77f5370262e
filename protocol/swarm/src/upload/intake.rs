//! Turns files, manifests and bare chunks into the items of one upload, in constant memory.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::OptionFuture;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Pieces, Reference, Splitter, manifest, replica};
use skep_host::{Lease, Mark};
use skep_proto::notes;

use super::references::records::Id;
use super::references::{self, Kind, Part, Pointers};
use super::resume::Run;
use super::transaction::{STEP_CHUNKS, Transaction};
use super::{Unchecked, Unfinished, UploadOptions, Uploader};
use crate::UploadError;
use crate::download::LARGEST_FILE;
use crate::push::{KeepHere, PushItem};

/// Input of up to this size is split in place: the trip to another thread would take longer.
const INLINE_BYTES: usize = 2 * MAX_PAYLOAD_BYTES;
const LONGEST_NAME: usize = 255;

/// An upload that has been acknowledged.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Uploaded {
    /// What to read it by.
    pub reference: Reference,
    /// The length of its files in bytes.
    pub size: u64,
    /// The chunks made, with parities, replicas and manifest nodes.
    pub chunks: u64,
    /// How many nodes have each chunk on disk.
    pub copies: usize,
    /// Whether some chunks are only on this node so far, which can happen only to a deferred upload.
    pub pending: bool,
    /// It stays readable whichever this many nodes are lost. Known only if a check was asked for.
    pub survives_nodes: Option<usize>,
    /// Those of `chunks` that some holder had already.
    #[serde(default)]
    pub chunks_reused: u64,
    /// Whether it took up an earlier run that was cut short.
    #[serde(default)]
    pub resumed: bool,
    /// Whether that run was of other content, or had other options.
    #[serde(default)]
    pub changed: bool,
}

/// Files that go out under one lease, batched together. Dropping it frees whatever it has stored, unless it can
/// be resumed.
pub struct Upload {
    uploader: Arc<Uploader>,
    options: UploadOptions,
    transaction: Transaction,
    size: u64,
    pointers: Pointers,
}

pub(super) struct Finished {
    pub uploaded: Uploaded,
    pub lease: Lease,
}

impl Upload {
    pub(crate) fn new(uploader: &Arc<Uploader>, options: UploadOptions) -> Upload {
        Upload {
            uploader: uploader.clone(),
            transaction: Transaction::new(uploader, &options),
            options,
            size: 0,
            pointers: Pointers::default(),
        }
    }

    /// Takes in one file, and returns its reference. It is not safe before the upload is finished.
    pub async fn add_file<S>(&mut self, body: S) -> Result<Reference, UploadError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
    {
        let mut start = Vec::new();
        let body = body.inspect_ok(|data| {
            start.extend(data.iter().take(manifest::Node::SIGNATURE_BYTES - start.len()));
        });
        let (reference, size) = self.split(body).await?;
        if size <= manifest::MAX_NODE_BYTES as u64 && manifest::Node::begins(&start) {
            self.pointers.parts.push(Part { kind: Kind::Contents, reference });
        }
        self.size = self.size.saturating_add(size);
        Ok(reference)
    }

    /// Stores `manifest`, with the upload's level and encryption, and makes it the upload's reference.
    pub async fn finish_with_manifest(mut self, manifest: manifest::Builder) -> Result<Uploaded, UploadError> {
        let mut saving = manifest.save();
        let added: BTreeSet<Reference> = self.transaction.trees.iter().copied().collect();
        loop {
            let node = saving.next_node(if self.options.encrypt { self.next_secret().await? } else { [0; 32] })?;
            let entry = manifest::Node::parse(&node).ok().and_then(|node| node.entry);
            let earlier = entry.filter(|entry| !added.contains(entry));
            self.pointers.parts.extend(earlier.map(|reference| Part { kind: Kind::File, reference }));
            let (reference, _) = self.split(stream::iter([Ok(node.into())])).await?;
            if saving.stored(reference) {
                let kind = notes::Upload { manifest: true, ..notes::Upload::default() };
                return Ok(self.finish(reference, kind).await?.uploaded);
            }
        }
    }

    pub(crate) async fn finish_with_file<S>(mut self, body: S) -> Result<Uploaded, UploadError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
    {
        let reference = self.add_file(body).await?;
        Ok(self.finish(reference, notes::Upload::default()).await?.uploaded)
    }

    /// The first chunk names the upload.
    pub(crate) async fn finish_with_chunks(self, chunks: Vec<Chunk>) -> Result<Uploaded, UploadError> {
        Ok(self.commit_chunks(chunks).await?.uploaded)
    }

    pub(super) async fn commit_chunks(mut self, chunks: Vec<Chunk>) -> Result<Finished, UploadError> {
        let first = chunks.first().ok_or_else(|| UploadError::Input("there are no chunks".into()))?;
        let reference = Reference { address: first.address(), key: None };
        self.pointers.chunks.clone_from(&chunks);
        for chunk in chunks {
            self.size += chunk.bytes().len() as u64;
            let is_original = chunk.is_single_owner() && !replica::is_replica(&chunk);
            let replicas = replica::make(&chunk, if is_original { self.options.level } else { Level::None });
            let mark = (!replicas.is_empty()).then_some(Mark { level: self.options.level, encrypted: false });
            self.add_anchors(chunk, replicas, mark);
        }
        self.finish(reference, notes::Upload { lone_chunk: true, ..notes::Upload::default() }).await
    }

    /// The run of a resumable upload, which is on disk before anything is sent.
    async fn run(&mut self) -> Result<Option<&mut Run>, UploadError> {
        if let Some(resume) = self.options.resume.filter(|_| self.transaction.run.is_none()) {
            self.transaction.run = Some(Run::begin(&self.uploader, resume, self.name()).await?);
        }
        Ok(self.transaction.run.as_mut())
    }

    /// Random, except that each run of a resumable upload draws the same series.
    async fn next_secret(&mut self) -> Result<[u8; 32], UploadError> {
        Ok(self.run().await?.map(Run::next_secret).unwrap_or_else(|| self.uploader.host.random()))
    }

    async fn splitter(&mut self) -> Result<Splitter, UploadError> {
        let is_resumable = self.run().await?.is_some();
        let level = self.options.level;
        Ok(match self.options.encrypt {
            false => Splitter::new(level, None),
            true if is_resumable => Splitter::keyed_by_content(level, self.next_secret().await?),
            true => Splitter::new(level, Some(self.uploader.host.random())),
        })
    }

    fn name(&self) -> String {
        self.options.name.chars().take(LONGEST_NAME).collect()
    }

    async fn split<S>(&mut self, mut body: S) -> Result<(Reference, u64), UploadError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin,
    {
        let level = self.options.level;
        let encrypted = self.options.encrypt;
        if self.transaction.pending.len() >= STEP_CHUNKS {
            self.transaction.push_step().await?;
        }
        // Whole groups, which the splitter makes side by side.
        let leaves = level.max_data(encrypted);
        let step_bytes = STEP_CHUNKS / (leaves + level.parities(leaves, encrypted)) * leaves * MAX_PAYLOAD_BYTES;
        let mut splitter = self.splitter().await?;
        let mut buffer = Vec::new();
        let mut is_small = true;
        while let Some(data) = body.next().await {
            let mut data = data.map_err(|error| UploadError::Input(error.to_string()))?;
            while !data.is_empty() {
                buffer.extend_from_slice(&data.split_to(data.len().min(step_bytes - buffer.len())));
                is_small &= buffer.len() <= INLINE_BYTES;
                if buffer.len() == step_bytes {
                    // The splitter and its buffer go to the other thread, and come back.
                    let split = move || (splitter.write(&buffer), splitter, buffer);
                    let pieces;
                    (pieces, splitter, buffer) = self.uploader.host.offload(split).await;
                    buffer.clear();
                    self.add(pieces.map_err(|_| UploadError::TooLarge)?);
                    self.transaction.push_step().await?;
                }
            }
        }
        let finish = move || {
            let pieces = splitter.write(&buffer).ok()?;
            let finished = splitter.finish().ok()?;
            Some((pieces, replica::make(&finished.root, level), finished))
        };
        // A long run of small files must still let other tasks have their turn.
        tokio::task::coop::consume_budget().await;
        let last = if is_small { finish() } else { self.uploader.host.offload(finish).await };
        let (pieces, replicas, finished) =
            last.filter(|(.., finished)| finished.size <= LARGEST_FILE).ok_or(UploadError::TooLarge)?;
        self.add(pieces);
        self.add(finished.pieces);
        self.add_anchors(finished.root, replicas, Some(Mark { level, encrypted }));
        self.transaction.trees.push(finished.reference);
        Ok((finished.reference, finished.size))
    }

    fn add(&mut self, pieces: Pieces) {
        self.transaction.pending.extend(pieces.chunks.into_iter().chain(pieces.repeat_replicas).map(PushItem::from));
    }

    fn add_anchors(&mut self, original: Chunk, replicas: Vec<Chunk>, mark: Option<Mark>) {
        self.transaction
            .pending
            .extend([original].into_iter().chain(replicas).map(|chunk| PushItem { mark, ..chunk.into() }));
    }

    async fn finish(mut self, reference: Reference, kind: notes::Upload) -> Result<Finished, UploadError> {
        let uploader = &self.uploader;
        let level = self.options.level;
        // A bare parent is listed for its whole tree.
        let tree_size = if let [chunk] = &self.pointers.chunks[..] { references::tree_size(chunk) } else { None };
        let note = notes::Upload {
            unix_secs: uploader.host.unix_secs(),
            size: tree_size.unwrap_or(self.size),
            level: level.number().into(),
            name: self.name(),
            ..kind
        };
        let committed = self.transaction.commit(reference, level, note).await?;
        let lease = committed.lease;
        let id = Id { root: reference.address, lease: lease.id() };
        let keep_here = if self.options.deferred { KeepHere::IfNeeded } else { KeepHere::Never };
        let mut unfinished = Unfinished::new(uploader, id.lease);
        unfinished.listed_under(&id.root);
        let is_deferred = Box::pin(references::keep(uploader, id, &lease, self.pointers, keep_here)).await?;
        unfinished.keep();
        uploader.stored.emit(&reference);
        let mut survives_nodes = None;
        if self.options.check {
            let unchecked = Unchecked { trees: std::mem::take(&mut self.transaction.trees), level };
            survives_nodes = OptionFuture::from(uploader.check_wanted.emit(&unchecked).pop()).await.flatten();
        }
        let run = self.transaction.run.as_ref();
        let uploaded = Uploaded {
            reference,
            size: self.size,
            chunks: committed.chunks,
            copies: if is_deferred { 1 } else { committed.copies },
            pending: is_deferred || !committed.is_complete,
            survives_nodes,
            chunks_reused: committed.reused,
            resumed: run.is_some_and(Run::is_resumed),
            changed: run.is_some_and(Run::has_changed),
        };
        Ok(Finished { uploaded, lease })
    }
}
