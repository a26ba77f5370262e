//! The trees that a manifest leads to: its other nodes, and its files.

use std::sync::Arc;

use futures::stream::{self, BoxStream};
use futures::{StreamExt, future};
use skep_coding::Reference;

use super::{Repeats, open};
use crate::memory::lazy_lru;
use crate::retrieval::Retriever;
use crate::{ReadError, ReadOptions};

/// With their root replicas, this many fill about one request to each node.
pub(crate) const TREES_AT_ONCE: usize = 128;
/// Equal files are common in a folder, and count once.
const REMEMBERED_TREES: usize = 65_536;

/// In batches, and none if `reference` is not a readable manifest. A node that cannot be read is listed like any other,
/// but what lies below it is not.
pub(crate) async fn below(
    retriever: &Arc<Retriever>,
    reference: Reference,
) -> BoxStream<'static, Result<Vec<Reference>, ReadError>> {
    let options = ReadOptions { cache: false, ..ReadOptions::default() };
    let manifest = async { open(retriever, reference, options).await.ok()?.manifest().await.ok()? };
    let Some(manifest) = manifest.await else { return stream::empty().boxed() };
    let mut seen = lazy_lru(REMEMBERED_TREES);
    let trees = manifest.visit(&[], Repeats::Skipped).flat_map(|visit| {
        stream::iter([Ok(visit.node)].into_iter().chain(match visit.entry {
            Ok(entry) => entry.and_then(|entry| entry.reference).map(Ok),
            Err(error @ ReadError::Malformed(_)) => Some(Err(error)),
            Err(_) => None,
        }))
    });
    let unseen =
        trees.filter(move |tree| future::ready(tree.as_ref().map_or(true, |tree| seen.put(*tree, ()).is_none())));
    unseen.chunks(TREES_AT_ONCE).map(|batch| batch.into_iter().collect()).boxed()
}
