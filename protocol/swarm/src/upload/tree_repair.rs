//! Puts back what one upload's tree lacks, and pushes nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use futures::StreamExt;
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Node, Parent, Reference, replica};
use skep_host::{Lease, Mark};

use super::Uploader;
use crate::download::walk::{GROUPS_AT_ONCE, Visit, lost, walk};
use crate::download::{fetch_root, gather, parse_root};
use crate::push::{KeepHere, PushItem, Sending, deliver};
use crate::retrieval::counts::{Counted, count_anchors, count_group, count_root};
use crate::retrieval::{Caching, Location, Query};
use crate::{ReadError, UploadError};

/// Why a repair or a pin did not run to its end.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RepairError {
    /// There is nothing to start from.
    #[error(transparent)]
    Read(#[from] ReadError),
    /// What was rebuilt could not be stored.
    #[error("the chunks could not be stored: {0}")]
    Push(#[from] UploadError),
    /// No committed upload keeps the root.
    #[error("no finished upload keeps this chunk: it was removed, or is still being uploaded")]
    Unclaimed,
    /// A single-owner chunk gets its replicas when it is uploaded.
    #[error("this is a single-owner chunk; upload it again with a higher level to give it more replicas")]
    SingleOwner,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Urgency {
    /// Someone is waiting: every copy is restored, at full speed.
    Asked,
    /// Only chunks that are gone for certain, and at the background's pace. Pull-sync sees to the copies.
    Unasked,
}

#[derive(Default)]
pub(crate) struct RepairOutcome {
    pub chunks: u64,
    /// Some chunks wait for a holder: to come back with them, or to take them.
    pub deferred: bool,
    /// The first part that could not be rebuilt.
    pub beyond_repair: Option<ReadError>,
}

pub(crate) struct TreeRepair<'a> {
    pub uploader: &'a Arc<Uploader>,
    pub lease: &'a Lease,
    pub urgency: Urgency,
    pub keep_here: KeepHere,
}

/// Replaces the copies that an upload's failed holders took with them. The uploader keeps no list of its chunks, so it
/// reads them back from the tree.
///
/// Returns whether every chunk now has all its copies, which only `keep_here` can excuse.
pub(crate) async fn restore(
    uploader: &Arc<Uploader>,
    lease: &Lease,
    tree: Reference,
    level: Level,
    keep_here: KeepHere,
) -> Result<bool, UploadError> {
    let outcome = TreeRepair { uploader, lease, urgency: Urgency::Asked, keep_here }.run(tree, level).await?;
    let what = match outcome.beyond_repair {
        None => return Ok(!outcome.deferred),
        Some(ReadError::Lost { range, .. }) => format!("bytes {}-{}", range.start, range.end - 1),
        Some(_) => "part of it".into(),
    };
    Err(UploadError::Interrupted(format!("a node failed with the only copy of {what}")))
}

/// A root that came from a replica is padded. This gives it back the length at which it was first written.
fn unpadded(root: Chunk, node: &Node, encrypted: bool) -> Chunk {
    let payload = match node {
        _ if encrypted => MAX_PAYLOAD_BYTES,
        Node::Leaf(data) => data.len(),
        Node::Parent(parent) => 32 * parent.addresses().len(),
    };
    let trimmed = Chunk::content(root.bytes().slice(..root.bytes().len().min(8 + payload))).ok();
    trimmed.filter(|trimmed| trimmed.address() == root.address()).unwrap_or(root)
}

impl<'a> TreeRepair<'a> {
    pub fn new(uploader: &'a Arc<Uploader>, lease: &'a Lease, urgency: Urgency) -> TreeRepair<'a> {
        TreeRepair { uploader, lease, urgency, keep_here: KeepHere::Never }
    }

    pub async fn run(&self, reference: Reference, level: Level) -> Result<RepairOutcome, UploadError> {
        let uploader = self.uploader;
        let encrypted = reference.key.is_some();
        let root = fetch_root(&uploader.retriever, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
        if let Some(signed) = root.as_ref().ok().filter(|root| root.is_single_owner()) {
            return self.repair_signed(signed.clone(), level).await;
        }
        let parse = |root: Chunk| Ok((parse_root(&root, reference.key.as_ref())?, root));
        let (node, root) = match root.map_err(ReadError::of_root).and_then(parse) {
            Ok(opened) => opened,
            Err(error) => return Ok(RepairOutcome::beyond_repair(error)),
        };
        let anchors = count_root(&uploader.retriever, reference.address, level, self.query()).await;
        let root = unpadded(root, &node, encrypted);
        let mut total = RepairOutcome { deferred: self.defers(&anchors), ..RepairOutcome::default() };
        total.add(self.push(self.items(root, &anchors, level, Some(Mark { level, encrypted }))).await?);

        let repair_one = |visit: Visit| async move {
            match visit {
                Ok((parent, offset)) => self.repair_group(&parent, offset).await,
                Err(error) => Ok(RepairOutcome::beyond_repair(error)),
            }
        };
        let mut groups = walk(&uploader.retriever, &node).map(repair_one).buffered(GROUPS_AT_ONCE).boxed();
        while let Some(outcome) = groups.next().await.transpose()? {
            total.add(outcome);
        }
        Ok(total)
    }

    /// A copy that only another upload keeps would go when that one is removed.
    pub fn query(&self) -> Query {
        Query { lease: Some(self.lease.id()), ..Query::default() }
    }

    fn wants(&self, found: &Location) -> bool {
        match self.urgency {
            _ if self.keep_here == KeepHere::Always && !found.holders.contains(&self.uploader.host.overlay) => true,
            Urgency::Asked => found.holders.len() < self.uploader.membership.view().required_copies(),
            Urgency::Unasked => found.holders.is_empty() && !found.unsure,
        }
    }

    fn defers(&self, chunk: &Counted) -> bool {
        chunk.all().any(|found| found.holders.is_empty() && !self.wants(found))
    }

    /// Whichever of a chunk and its replicas are wanted.
    pub fn items(&self, chunk: Chunk, counted: &Counted, level: Level, mark: Option<Mark>) -> Vec<PushItem> {
        let replicas_wanted = counted.replicas.iter().any(|found| self.wants(found));
        let replicas = if replicas_wanted { replica::make(&chunk, level) } else { Vec::new() };
        let wanted = [chunk].into_iter().chain(replicas).zip(counted.all()).filter(|(_, found)| self.wants(found));
        wanted.map(|(chunk, found)| PushItem { chunk, mark, holders: found.holders.clone() }).collect()
    }

    async fn repair_group(&self, parent: &Parent, offset: u64) -> Result<RepairOutcome, UploadError> {
        let mut counted = count_group(&self.uploader.retriever, parent, self.query()).await;
        let mut outcome =
            RepairOutcome { deferred: counted.iter().any(|chunk| self.defers(chunk)), ..RepairOutcome::default() };
        counted.retain(|chunk| chunk.all().any(|found| self.wants(found)));
        if counted.is_empty() {
            return Ok(outcome);
        }
        if self.urgency == Urgency::Unasked {
            self.uploader.host.pace.spend(parent.data_count() + counted.len()).await;
        }
        let positions: Vec<usize> = counted.iter().map(|chunk| chunk.positions[0]).collect();
        let mut items = Vec::new();
        for (counted, chunk) in counted.iter().zip(gather(&self.uploader.retriever, parent, &positions).await) {
            match chunk {
                Ok(chunk) => items.extend(self.items(chunk, counted, parent.level(), None)),
                Err(miss) => {
                    outcome.beyond_repair.get_or_insert(lost(parent, offset, counted.positions[0], miss));
                }
            }
        }
        outcome.add(self.push(items).await?);
        Ok(outcome)
    }

    pub async fn push(&self, items: Vec<PushItem>) -> Result<RepairOutcome, UploadError> {
        let uploader = self.uploader;
        let chunks = items.len() as u64;
        let delivered = deliver(
            &uploader.pusher,
            self.lease,
            items,
            uploader.membership.view().required_copies(),
            self.keep_here,
            Sending::Everything,
        )
        .await?;
        if self.keep_here != KeepHere::Always {
            uploader.chunks_repaired.fetch_add(chunks, Ordering::Relaxed);
        }
        Ok(RepairOutcome { chunks, deferred: !delivered.is_complete, beyond_repair: None })
    }

    /// Puts back whichever of a single-owner chunk and its replicas are wanted.
    async fn repair_signed(&self, chunk: Chunk, level: Level) -> Result<RepairOutcome, UploadError> {
        let anchors = (chunk.address(), replica::single_owner_addresses(&chunk.address(), level));
        let counted = count_anchors(&self.uploader.retriever, vec![anchors], self.query()).await.remove(0);
        let mark = (level > Level::None).then_some(Mark { level, encrypted: false });
        let mut outcome = self.push(self.items(chunk, &counted, level, mark)).await?;
        outcome.deferred |= self.defers(&counted);
        Ok(outcome)
    }
}

impl RepairOutcome {
    fn beyond_repair(error: ReadError) -> RepairOutcome {
        RepairOutcome { beyond_repair: Some(error), ..RepairOutcome::default() }
    }

    fn add(&mut self, other: RepairOutcome) {
        self.chunks += other.chunks;
        self.deferred |= other.deferred;
        self.beyond_repair = self.beyond_repair.take().or(other.beyond_repair);
    }
}
