//! Puts back what one upload's tree lacks, and pushes nothing else.

use futures::StreamExt;
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Node, Parent, Reference, replica};

use super::census::{Counted, count_anchors, count_group, count_root};
use super::check::GROUPS_AT_ONCE;
use super::locate::{Query, Whereabouts};
use super::walk::{Visit, lost, walk};
use crate::context::Cx;
use crate::file::{fetch_root, gather, parse_root};
use crate::push::{KeepHere, Parcel, Sending, deliver};
use crate::retrieval::Caching;
use crate::{Lease, Mark, ReadError, UploadError};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// Someone is waiting: every copy is restored, at full speed.
    Asked,
    /// Only chunks that are gone for certain, and at the background's pace. Pull-sync sees to the copies.
    Unasked,
}

#[derive(Default)]
pub(super) struct Mended {
    pub chunks: u64,
    /// Some chunks wait for a holder: to come back with them, or to take them.
    pub deferred: bool,
    /// The first part that could not be rebuilt.
    pub beyond_repair: Option<ReadError>,
}

pub(super) struct Mender<'a> {
    pub cx: &'a Cx,
    pub lease: &'a Lease,
    pub urgency: Urgency,
    pub keep_here: KeepHere,
}

/// Replaces the copies that an upload's failed holders took with them. The uploader keeps no list of its chunks, so it
/// reads them back from the tree.
///
/// Returns whether every chunk now has all its copies, which only `keep_here` can excuse.
pub(crate) async fn restore(
    cx: &Cx,
    lease: &Lease,
    tree: Reference,
    level: Level,
    keep_here: KeepHere,
) -> Result<bool, UploadError> {
    let mended = Mender { cx, lease, urgency: Urgency::Asked, keep_here }.mend(tree, level).await?;
    let what = match mended.beyond_repair {
        None => return Ok(!mended.deferred),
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

impl<'a> Mender<'a> {
    pub fn new(cx: &'a Cx, lease: &'a Lease, urgency: Urgency) -> Mender<'a> {
        Mender { cx, lease, urgency, keep_here: KeepHere::Never }
    }

    pub async fn mend(&self, reference: Reference, level: Level) -> Result<Mended, UploadError> {
        let (cx, encrypted) = (self.cx, reference.key.is_some());
        let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
        if let Some(signed) = root.as_ref().ok().filter(|root| root.is_single_owner()) {
            return self.mend_signed(signed.clone(), level).await;
        }
        let parse = |root: Chunk| Ok((parse_root(&root, reference.key.as_ref())?, root));
        let (node, root) = match root.map_err(ReadError::of_root).and_then(parse) {
            Ok(opened) => opened,
            Err(error) => return Ok(Mended::beyond_repair(error)),
        };
        let anchors = count_root(cx, reference.address, level, self.query()).await;
        let root = unpadded(root, &node, encrypted);
        let mut total = Mended { deferred: self.defers(&anchors), ..Mended::default() };
        total.add(self.push(self.parcels(root, &anchors, level, Some(Mark { level, encrypted }))).await?);

        let mend = |visit: Visit| async move {
            match visit {
                Ok((parent, offset)) => self.mend_group(&parent, offset).await,
                Err(error) => Ok(Mended::beyond_repair(error)),
            }
        };
        let mut groups = walk(cx, &node).map(mend).buffered(GROUPS_AT_ONCE).boxed();
        while let Some(mended) = groups.next().await.transpose()? {
            total.add(mended);
        }
        Ok(total)
    }

    /// A copy that only another upload keeps would go when that one is removed.
    pub fn query(&self) -> Query {
        Query { lease: Some(self.lease.id()), ..Query::default() }
    }

    fn wants(&self, found: &Whereabouts) -> bool {
        match self.urgency {
            _ if self.keep_here == KeepHere::Always && !found.holders.contains(&self.cx.overlay) => true,
            Urgency::Asked => found.holders.len() < self.cx.view().required_copies(),
            Urgency::Unasked => found.holders.is_empty() && !found.unsure,
        }
    }

    fn defers(&self, chunk: &Counted) -> bool {
        chunk.all().any(|found| found.holders.is_empty() && !self.wants(found))
    }

    /// Whichever of a chunk and its replicas are wanted.
    pub fn parcels(&self, chunk: Chunk, counted: &Counted, level: Level, mark: Option<Mark>) -> Vec<Parcel> {
        let replicas_wanted = counted.replicas.iter().any(|found| self.wants(found));
        let replicas = if replicas_wanted { replica::make(&chunk, level) } else { Vec::new() };
        let wanted = [chunk].into_iter().chain(replicas).zip(counted.all()).filter(|(_, found)| self.wants(found));
        wanted.map(|(chunk, found)| Parcel { chunk, mark, holders: found.holders.clone() }).collect()
    }

    async fn mend_group(&self, parent: &Parent, offset: u64) -> Result<Mended, UploadError> {
        let mut counted = count_group(self.cx, parent, self.query()).await;
        let mut mended = Mended { deferred: counted.iter().any(|chunk| self.defers(chunk)), ..Mended::default() };
        counted.retain(|chunk| chunk.all().any(|found| self.wants(found)));
        if counted.is_empty() {
            return Ok(mended);
        }
        if self.urgency == Urgency::Unasked {
            self.cx.pace.spend(parent.data_count() + counted.len()).await;
        }
        let positions: Vec<usize> = counted.iter().map(|chunk| chunk.positions[0]).collect();
        let mut parcels = Vec::new();
        for (counted, chunk) in counted.iter().zip(gather(self.cx, parent, &positions).await) {
            match chunk {
                Ok(chunk) => parcels.extend(self.parcels(chunk, counted, parent.level(), None)),
                Err(miss) => drop(mended.beyond_repair.get_or_insert(lost(parent, offset, counted.positions[0], miss))),
            }
        }
        mended.add(self.push(parcels).await?);
        Ok(mended)
    }

    pub async fn push(&self, parcels: Vec<Parcel>) -> Result<Mended, UploadError> {
        let (cx, chunks) = (self.cx, parcels.len() as u64);
        let delivered =
            deliver(cx, self.lease, parcels, cx.view().required_copies(), self.keep_here, Sending::Everything).await?;
        if self.keep_here != KeepHere::Always {
            cx.sync.healing.lock().chunks_repaired += chunks;
        }
        Ok(Mended { chunks, deferred: !delivered.is_complete, beyond_repair: None })
    }

    /// Puts back whichever of a single-owner chunk and its replicas are wanted.
    async fn mend_signed(&self, chunk: Chunk, level: Level) -> Result<Mended, UploadError> {
        let anchors = (chunk.address(), replica::single_owner_addresses(&chunk.address(), level));
        let counted = count_anchors(self.cx, vec![anchors], self.query()).await.remove(0);
        let mark = (level > Level::None).then_some(Mark { level, encrypted: false });
        let mut mended = self.push(self.parcels(chunk, &counted, level, mark)).await?;
        mended.deferred |= self.defers(&counted);
        Ok(mended)
    }
}

impl Mended {
    fn beyond_repair(error: ReadError) -> Mended {
        Mended { beyond_repair: Some(error), ..Mended::default() }
    }

    fn add(&mut self, other: Mended) {
        self.chunks += other.chunks;
        self.deferred |= other.deferred;
        self.beyond_repair = self.beyond_repair.take().or(other.beyond_repair);
    }
}
