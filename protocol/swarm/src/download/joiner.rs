//! Reads a range of a tree in order, with a window of groups under way ahead of the reader.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use skep_coding::{Chunk, Node, Parent, TreeError};
use tokio::time::Instant;

use super::gather::{Gatherer, GroupId};
use super::group::{Child, Group};
use super::lookahead::Lookahead;
use super::strategy::Policy;
use super::{ReadError, ReadOptions, Report};
use crate::Miss;
use crate::overlay::Relink;
use crate::retrieval::Retriever;

/// The window is refilled once this many eighths of it are free, so that each peer gets a large request and not many small ones.
const REFILL_EIGHTHS: usize = 3;
/// Reading ahead begins after this many leaves. Any sooner, its burst of work would delay the first bytes.
const LEAD_LEAVES: usize = 96;
/// The most leaves in one block of output.
const BLOCK_LEAVES: usize = 64;
/// What one read is taken to be, if nothing is read ahead.
const LAZY_LEAVES: usize = 16;

/// A group, and how far it has been read.
struct Frame {
    id: GroupId,
    parent: Parent,
    /// Of the parent's first byte, in the file.
    offset: u64,
    /// The children in the range that have not been read or opened.
    rest: Range<usize>,
    /// What it counts for in the window.
    chunks: usize,
}

impl Frame {
    fn child_range(&self, index: usize) -> Range<u64> {
        let range = self.parent.child_range(index);
        self.offset + range.start..self.offset + range.end
    }

    fn is_at_parent(&self) -> bool {
        !self.parent.child_is_leaf(self.rest.start)
    }
}

pub(super) struct Joiner {
    retriever: Arc<Retriever>,
    options: ReadOptions,
    policy: Policy,
    encrypted: bool,
    range: Range<u64>,
    gatherer: Gatherer,
    /// In file order: a child's frame stands before what remains of its parent's.
    frames: VecDeque<Frame>,
    /// Leaves given out so far.
    emitted: usize,
    lookahead: Lookahead,
    relink: Relink,
    refilling: bool,
}

impl Joiner {
    /// `range` must be within the tree, and not empty.
    pub async fn new(
        retriever: &Arc<Retriever>,
        root: Parent,
        encrypted: bool,
        range: Range<u64>,
        options: ReadOptions,
    ) -> Joiner {
        let mut joiner = Joiner {
            retriever: retriever.clone(),
            gatherer: Gatherer::new(retriever, options.caching(), options.chunk_timeout),
            policy: Policy::of(&options),
            options,
            encrypted,
            range,
            frames: VecDeque::new(),
            emitted: 0,
            lookahead: Lookahead::default(),
            relink: Relink::new(Instant::now()),
            refilling: false,
        };
        let frame = joiner.enter(root, 0).await;
        joiner.frames.push_back(frame);
        joiner
    }

    pub fn report(&self) -> &Report {
        &self.gatherer.report
    }

    async fn enter(&mut self, parent: Parent, offset: u64) -> Frame {
        let children = || 0..parent.data_count();
        let first = children().take_while(|&at| offset + parent.child_range(at).end <= self.range.start).count();
        let end = children().take_while(|&at| offset + parent.child_range(at).start < self.range.end).count();
        let mut group = Group::new(parent.clone(), self.policy.recovers);
        let mut local = Vec::new();
        if self.policy.prefers_near {
            let addresses = parent.addresses();
            local =
                self.retriever.host.store.holds(addresses.to_vec(), None).await.unwrap_or(vec![false; addresses.len()]);
            let cached = addresses.iter().map(|address| self.retriever.cache.get(address).is_some());
            let at_hand: Vec<bool> = cached.zip(&local).map(|(cached, stored)| cached || *stored).collect();
            group.rank(&self.retriever.host.overlay, &at_hand);
        }
        let quota = (self.policy.quota)(parent.data_count(), parent.parity_count());
        if self.policy.reads_ahead {
            group.need(first..end);
            group.aim(quota);
        }
        let chunks = quota.max(parent.data_count());
        Frame { id: self.gatherer.add(group, local), parent, offset, rest: first..end, chunks }
    }

    /// The next bytes, or `None` at the end of the range.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        self.retriever.host.pace.note_download();
        loop {
            self.descend().await?;
            let Some(frame) = self.frames.front() else { return Ok(None) };
            let id = frame.id;
            let next = frame.rest.start;
            if !self.policy.reads_ahead {
                let read = if frame.is_at_parent() { 1 } else { LAZY_LEAVES - next % LAZY_LEAVES };
                self.gatherer.need(id, frame.rest.clone().take(read));
            }
            match self.gatherer.group(id).child(next) {
                Child::Ready(_) if frame.is_at_parent() => {}
                Child::Ready(_) => {
                    self.gatherer.act();
                    return self.emit().await.map(Some);
                }
                Child::Lost(miss) => {
                    if self.policy.recovers && self.gatherer.rescue(id).await {
                        continue;
                    }
                    if !(self.options.waits_out(miss) && self.relink.wait(&self.retriever.membership).await) {
                        return Err(self.lost(frame, miss));
                    }
                    self.gatherer.retry_unreachable();
                }
                Child::Waiting => {
                    let began = Instant::now();
                    if !self.gatherer.advance().await {
                        return Err(ReadError::Stopped);
                    }
                    self.lookahead.note_wait(began.elapsed(), self.retriever.host.transport.load());
                }
            }
        }
    }

    /// Opens the parents that have arrived, as far as the window allows.
    async fn descend(&mut self) -> Result<(), ReadError> {
        let has_led = self.emitted >= LEAD_LEAVES || self.lookahead.is_slow();
        let reads_ahead = has_led && self.policy.reads_ahead;
        let window = self.lookahead.chunks();
        while let Some(place) = self.frames.iter().position(Frame::is_at_parent) {
            let ahead: usize = self.frames.iter().take(place).map(|frame| frame.chunks).sum();
            self.refilling = ahead < window - if self.refilling { 0 } else { window * REFILL_EIGHTHS / 8 };
            let frame = &self.frames[place];
            let index = frame.rest.start;
            let Child::Ready(chunk) = self.gatherer.group(frame.id).child(index) else { break };
            if place > 0 && !(reads_ahead && self.refilling) {
                break;
            }
            let parent = match frame.parent.open_child(index, chunk) {
                Ok(Node::Parent(parent)) => parent,
                // The bytes before it are still good.
                _ if place > 0 => break,
                Ok(Node::Leaf(_)) => return Err(ReadError::Malformed("a leaf stands where a parent belongs".into())),
                Err(error) => return Err(error.into()),
            };
            let child = self.enter(parent, frame.child_range(index).start).await;
            self.consume(place, 1);
            self.frames.insert(place, child);
        }
        Ok(())
    }

    fn consume(&mut self, place: usize, children: usize) {
        let frame = &mut self.frames[place];
        frame.rest.start += children;
        if frame.rest.is_empty() {
            self.gatherer.remove(frame.id);
            self.frames.remove(place);
        }
    }

    /// Joins the leaves that are ready at the front.
    async fn emit(&mut self) -> Result<Bytes, ReadError> {
        let frame = &self.frames[0];
        let group = self.gatherer.group(frame.id);
        let ready = |index| match group.child(index) {
            Child::Ready(chunk) if frame.parent.child_is_leaf(index) => Some((index, chunk.clone())),
            _ => None,
        };
        let leaves: Vec<(usize, Chunk)> = frame.rest.clone().take(BLOCK_LEAVES).map_while(ready).collect();
        let parent = frame.parent.clone();
        let count = leaves.len();
        let start = frame.child_range(frame.rest.start).start;
        self.consume(0, count);
        self.emitted = self.emitted.saturating_add(count);
        self.lookahead.note_leaves(count);
        self.relink.note_progress();
        let join = move || join_leaves(&parent, &leaves);
        let block = if self.encrypted { self.retriever.host.offload(join).await } else { join() }?;
        let end = (self.range.end - start).min(block.len() as u64);
        Ok(block.slice(self.range.start.saturating_sub(start).min(end) as usize..end as usize))
    }

    /// The error for the run of lost children at the front of `frame`.
    fn lost(&self, frame: &Frame, miss: Miss) -> ReadError {
        let group = self.gatherer.group(frame.id);
        let last = frame.rest.clone().take_while(|&index| matches!(group.child(index), Child::Lost(_))).last();
        let start = frame.child_range(frame.rest.start).start.max(self.range.start);
        let end = frame.child_range(last.unwrap_or(frame.rest.start)).end.min(self.range.end);
        ReadError::Lost { range: start..end, miss }
    }
}

fn join_leaves(parent: &Parent, leaves: &[(usize, Chunk)]) -> Result<Bytes, TreeError> {
    let mut block = BytesMut::with_capacity(leaves.len() * skep_coding::MAX_PAYLOAD_BYTES);
    for (index, chunk) in leaves {
        // `open_child` has checked the size, and a child of a leaf's size is a leaf.
        if let Node::Leaf(data) = parent.open_child(*index, chunk)? {
            block.extend_from_slice(&data);
        }
    }
    Ok(block.freeze())
}
