//! An opened file, and the streams that read it.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use skep_coding::{Chunk, Node, Reference, TreeError};
use tokio::time::Instant;

use super::joiner::Joiner;
use super::root::{fetch_root_in_order, parse_root};
use super::{Manifest, ReadOptions};
use crate::Miss;
use crate::overlay::Relink;
use crate::retrieval::Retriever;

/// What a download has cost.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// Chunks asked for, whether or not they came.
    pub chunks_requested: u64,
    /// Chunks rebuilt from parity or from a replica, the root aside.
    pub chunks_rebuilt: u64,
    /// Whether a replica served the root.
    pub root_from_replica: bool,
}

/// Why a file could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ReadError {
    /// Neither the root nor a replica exists.
    #[error("not found: no node has this reference; check it, and that this is the network it was put in")]
    NotFound,
    /// The root could not be had, though it may exist.
    #[error(
        "the start of the file is out of reach: the nodes that should have it are down or did not answer; \
         see `skep peers`, and try again when they are back"
    )]
    Unreachable,
    /// Some bytes could be neither fetched nor rebuilt. There may be more after them.
    #[error("bytes {}-{} are {}", range.start, range.end.saturating_sub(1), lost_because(*miss))]
    Lost {
        /// The first bytes that are lost.
        range: Range<u64>,
        /// Whether they may come back.
        miss: Miss,
    },
    /// The chunks are not a file's tree.
    #[error("the reference does not lead to a well-formed file: {0}")]
    Malformed(String),
    /// The node is shutting down.
    #[error("the node is shutting down")]
    Stopped,
}

fn lost_because(miss: Miss) -> &'static str {
    match miss {
        Miss::Absent => "lost: no node has them, and they could not be rebuilt from parity; upload the file again",
        Miss::Unreachable => {
            "out of reach: their nodes are down or did not answer, and they could not be rebuilt from parity; try again when the \
             nodes are back"
        }
    }
}

impl ReadError {
    pub(crate) fn of_root(miss: Miss) -> ReadError {
        match miss {
            Miss::Absent => ReadError::NotFound,
            Miss::Unreachable => ReadError::Unreachable,
        }
    }
}

impl From<TreeError> for ReadError {
    fn from(error: TreeError) -> ReadError {
        ReadError::Malformed(error.to_string())
    }
}

/// A file whose root has been fetched.
#[derive(Clone)]
pub struct File {
    retriever: Arc<Retriever>,
    root: Node,
    encrypted: bool,
    options: ReadOptions,
    opening: Report,
}

pub(crate) async fn open(
    retriever: &Arc<Retriever>,
    reference: Reference,
    options: ReadOptions,
) -> Result<File, ReadError> {
    let mut relink = Relink::new(Instant::now());
    let root = loop {
        let is_fixed = options.fixed_replica_order;
        let root =
            fetch_root_in_order(retriever, reference.address, options.replicas, options.caching(), is_fixed).await;
        if !(root.chunk.as_ref().is_err_and(|miss| options.waits_out(*miss))
            && relink.wait(&retriever.membership).await)
        {
            break root;
        }
    };
    let chunk = root.chunk.map_err(ReadError::of_root)?;
    let mut file = File::under(retriever, &chunk, reference.key.as_ref(), options)?;
    file.opening.chunks_requested = root.chunks_requested;
    file.opening.root_from_replica = root.from_replica;
    Ok(file)
}

impl File {
    pub(crate) fn under(
        retriever: &Arc<Retriever>,
        root: &Chunk,
        key: Option<&[u8; 32]>,
        options: ReadOptions,
    ) -> Result<File, ReadError> {
        let root = parse_root(root, key)?;
        Ok(File { retriever: retriever.clone(), root, encrypted: key.is_some(), options, opening: Report::default() })
    }

    /// Reads the file as a manifest, or gives `None` if it is not one.
    pub async fn manifest(&self) -> Result<Option<Manifest>, ReadError> {
        Manifest::read(&self.retriever, self, self.options.clone()).await
    }

    /// The file's length in bytes.
    pub fn size(&self) -> u64 {
        self.root.size()
    }

    /// Streams the part of `range` that lies within the file.
    pub fn read(&self, range: Range<u64>) -> Download {
        let end = range.end.min(self.size());
        let range = range.start.min(end)..end;
        let joined = Arc::new(Mutex::new(Report::default()));
        let blocks = match self.root.clone() {
            _ if range.is_empty() => stream::empty().boxed(),
            Node::Leaf(data) => stream::iter([Ok(data.slice(range.start as usize..range.end as usize))]).boxed(),
            Node::Parent(root) => {
                let file = self.clone();
                let joined = joined.clone();
                let joiner =
                    async move { Joiner::new(&file.retriever, root, file.encrypted, range, file.options).await };
                stream::once(joiner).flat_map(move |joiner| blocks(joiner, joined.clone())).boxed()
            }
        };
        Download { blocks, opening: self.opening.clone(), joined }
    }
}

fn blocks(joiner: Joiner, report: Arc<Mutex<Report>>) -> impl Stream<Item = Result<Bytes, ReadError>> {
    stream::try_unfold((joiner, report), |(mut joiner, report)| async move {
        let block = joiner.next().await;
        *report.lock() = joiner.report().clone();
        Ok(block?.map(|block| (block, (joiner, report))))
    })
}

/// A range of a file, in order. It ends after an error, and dropping it cancels its requests.
pub struct Download {
    blocks: BoxStream<'static, Result<Bytes, ReadError>>,
    opening: Report,
    joined: Arc<Mutex<Report>>,
}

impl Download {
    /// The cost so far, the root's included.
    pub fn report(&self) -> Report {
        let joined = self.joined.lock();
        Report {
            chunks_requested: self.opening.chunks_requested + joined.chunks_requested,
            chunks_rebuilt: joined.chunks_rebuilt,
            root_from_replica: self.opening.root_from_replica,
        }
    }
}

impl Stream for Download {
    type Item = Result<Bytes, ReadError>;

    fn poll_next(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.blocks.poll_next_unpin(task)
    }
}
