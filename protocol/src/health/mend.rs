//! Brings every chunk of a tree back to its full number of copies.

use futures::{StreamExt, TryStreamExt};
use skep_coding::{Address, Chunk, Level, Node, Parent, Reference, replica};

use super::locate::{Query, locate};
use super::walk::{lost, walk};
use crate::context::Cx;
use crate::file::{fetch_root, gather};
use crate::push::{Parcel, place};
use crate::retrieval::Caching;
use crate::{Lease, Mark, ReadError, UploadError};

const GROUPS_AT_ONCE: usize = 8;

fn interrupted(error: impl Into<ReadError>) -> UploadError {
    let what = match error.into() {
        ReadError::Lost { range, .. } => format!("bytes {}-{}", range.start, range.end - 1),
        _ => "part of it".into(),
    };
    UploadError::Interrupted(format!("a node failed with the only copy of {what}"))
}

/// Replaces the copies that an upload's failed holders took with them. The uploader keeps no list of its chunks, so it
/// reads them back from the tree.
pub(crate) async fn restore(cx: &Cx, lease: &Lease, reference: Reference, level: Level) -> Result<(), UploadError> {
    let root = fetch_root(cx, reference.address, level, Caching::Bypass).await.chunk;
    let root = root.map_err(|_| interrupted(ReadError::Unreachable))?;
    let node = Node::parse(&root, reference.key.as_ref()).map_err(interrupted)?;
    let mark = Some(Mark { level, encrypted: reference.key.is_some() });
    let anchors = replica::make(&root, level).into_iter().chain([root]);
    place(cx, lease, anchors.map(|chunk| Parcel { chunk, mark }).collect()).await?;
    let mend = |visit: Result<(Parent, u64), ReadError>| async move {
        let (parent, offset) = visit.map_err(interrupted)?;
        mend_group(cx, lease, &parent, offset).await
    };
    walk(cx, &node).map(mend).buffered(GROUPS_AT_ONCE).boxed().try_collect().await
}

async fn mend_group(cx: &Cx, lease: &Lease, parent: &Parent, offset: u64) -> Result<(), UploadError> {
    let required = cx.view().required_copies();
    let found = locate(cx, parent.addresses(), Query { lease: Some(lease.id()), thorough: false }).await;
    let repeated: Vec<Address> = parent.repeated();
    let weak = |&at: &usize| found[at].holders.len() < required || repeated.contains(&parent.addresses()[at]);
    let positions: Vec<usize> = (0..found.len()).filter(weak).collect();
    let mut chunks: Vec<Chunk> = Vec::new();
    for (position, chunk) in positions.iter().zip(gather(cx, parent, &positions).await) {
        let chunk = chunk.map_err(|miss| interrupted(lost(parent, offset, *position, miss)))?;
        if repeated.contains(&chunk.address()) && !chunks.contains(&chunk) {
            chunks.extend(replica::make(&chunk, parent.level()));
        }
        chunks.push(chunk);
    }
    place(cx, lease, chunks.into_iter().map(Parcel::from).collect()).await.map(drop)
}
