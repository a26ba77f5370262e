//! Visits every group of a tree, fetching only its parents.

use std::ops::Range;
use std::sync::Arc;

use futures::{Stream, stream};
use lru::LruCache;
use skep_coding::{Address, Node, Parent};

use super::gather;
use crate::memory::lazy_lru;
use crate::retrieval::Retriever;
use crate::{Miss, ReadError};

/// Equal subtrees are visited once. Without that, a few chunks could describe a tree that takes years to walk.
const REMEMBERED_PARENTS: usize = 32_768;

/// How many groups of one tree to work on side by side.
pub(crate) const GROUPS_AT_ONCE: usize = 8;

/// A parent, and the offset in the file of its first byte.
pub(crate) type Visit = Result<(Parent, u64), ReadError>;

struct Walk {
    retriever: Arc<Retriever>,
    stack: Vec<Visit>,
    seen: LruCache<(Address, u64), ()>,
}

/// In file order. A parent that cannot be had is an error in its place, and the walk goes on.
pub(crate) fn walk(retriever: &Arc<Retriever>, root: &Node) -> impl Stream<Item = Visit> + use<> {
    let stack = if let Node::Parent(root) = root { vec![Ok((root.clone(), 0))] } else { Vec::new() };
    let seen = lazy_lru(REMEMBERED_PARENTS);
    stream::unfold(Walk { retriever: retriever.clone(), stack, seen }, |mut walk| async move {
        let visit = walk.stack.pop()?;
        if let Ok((parent, offset)) = &visit {
            walk.open_children(parent, *offset).await;
        }
        Some((visit, walk))
    })
}

pub(crate) fn lost(parent: &Parent, offset: u64, position: usize, miss: Miss) -> ReadError {
    let Range { start, end } =
        if position < parent.data_count() { parent.child_range(position) } else { 0..parent.size() };
    ReadError::Lost { range: offset + start..offset + end, miss }
}

impl Walk {
    async fn open_children(&mut self, parent: &Parent, offset: u64) {
        // With its size, so that a chunk which fits in one place is not believed in another.
        let name = |at: usize| (parent.addresses()[at], parent.child_range(at).end - parent.child_range(at).start);
        let unseen = |&at: &usize| !parent.child_is_leaf(at) && self.seen.put(name(at), ()).is_none();
        let positions: Vec<usize> = (0..parent.data_count()).filter(unseen).collect();
        let chunks = gather(&self.retriever, parent, &positions).await;
        for (position, chunk) in positions.into_iter().zip(chunks).rev() {
            match chunk.map(|chunk| parent.open_child(position, &chunk)) {
                Ok(Ok(Node::Parent(child))) => {
                    self.stack.push(Ok((child, offset + parent.child_range(position).start)))
                }
                Ok(Ok(Node::Leaf(_))) => {}
                Ok(Err(error)) => self.stack.push(Err(error.into())),
                Err(miss) => self.stack.push(Err(lost(parent, offset, position, miss))),
            }
        }
    }
}
