//! Reads a stored manifest, fetching only the nodes that are needed.

mod walk;

use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use skep_coding::Reference;
use skep_coding::manifest::{Fork, MAX_NODE_BYTES, MAX_PATH_BYTES, ManifestError, Metadata, Node};

use super::{File, ReadError, ReadOptions, open};
use crate::retrieval::Retriever;

pub(crate) use walk::Repeats;

/// One path of a manifest.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes at all: whoever made the manifest chose them.
    pub path: Vec<u8>,
    /// The file there. The path `/`, which holds settings, has none.
    pub reference: Option<Reference>,
    /// Its type, name and so on.
    pub metadata: Metadata,
}

/// A manifest whose root node has been read.
#[derive(Clone)]
pub struct Manifest {
    retriever: Arc<Retriever>,
    options: ReadOptions,
    root: Arc<Node>,
}

impl From<ManifestError> for ReadError {
    fn from(error: ManifestError) -> ReadError {
        ReadError::Malformed(error.to_string())
    }
}

async fn read_start(file: &File, length: usize) -> Result<Vec<u8>, ReadError> {
    let blocks: Vec<Bytes> = file.read(0..length as u64).try_collect().await?;
    Ok(blocks.concat())
}

impl Manifest {
    /// `None` if `file` is something else, which costs at most its first leaf to find out.
    pub(super) async fn read(
        retriever: &Arc<Retriever>,
        file: &File,
        options: ReadOptions,
    ) -> Result<Option<Manifest>, ReadError> {
        if file.size() > MAX_NODE_BYTES as u64 || !Node::begins(&read_start(file, Node::SIGNATURE_BYTES).await?) {
            return Ok(None);
        }
        let root = Node::parse(&read_start(file, MAX_NODE_BYTES).await?)?.into();
        Ok(Some(Manifest { retriever: retriever.clone(), options, root }))
    }

    /// Opens one of its files. Unlike [`crate::Peer::open`] this records no key: the manifest's covers it.
    pub async fn open(&self, reference: Reference) -> Result<File, ReadError> {
        open(&self.retriever, reference, self.options.clone()).await
    }

    async fn node(&self, reference: Reference) -> Result<Node, ReadError> {
        Ok(Node::parse(&read_start(&self.open(reference).await?, MAX_NODE_BYTES).await?)?)
    }

    /// The fork in which `path` ends, and whether it ends with it.
    async fn descend(&self, mut path: &[u8]) -> Result<Option<(Fork, bool)>, ReadError> {
        let mut node = self.root.clone();
        while path.len() <= MAX_PATH_BYTES
            && let Some(fork) = node.forks.iter().find(|fork| fork.prefix.first() == path.first())
        {
            if fork.prefix.starts_with(path) {
                return Ok(Some((fork.clone(), fork.prefix.len() == path.len())));
            }
            let Some(rest) = path.strip_prefix(&fork.prefix[..]) else { break };
            node = self.node(fork.node).await?.into();
            path = rest;
        }
        Ok(None)
    }

    /// The entry at exactly `path`.
    pub async fn lookup(&self, path: &[u8]) -> Result<Option<Entry>, ReadError> {
        let Some((fork, true)) = self.descend(path).await?.filter(|(fork, _)| fork.is_value) else { return Ok(None) };
        Ok(Some(Entry { path: path.to_vec(), reference: self.node(fork.node).await?.entry, metadata: fork.metadata }))
    }

    /// The metadata at exactly `path`, which takes one fetch less than [`Manifest::lookup`]. Empty if there is none.
    pub async fn metadata(&self, path: &[u8]) -> Result<Metadata, ReadError> {
        Ok(self.descend(path).await?.filter(|(_, exact)| *exact).map(|(fork, _)| fork.metadata).unwrap_or_default())
    }

    /// Whether any path starts with `prefix`, which must not be empty.
    pub async fn has_prefix(&self, prefix: &[u8]) -> Result<bool, ReadError> {
        Ok(self.descend(prefix).await?.is_some())
    }
}
