//! Puts back what one upload's tree lacks, and pushes nothing else.

use futures::StreamExt;
use skep_coding::{Chunk, Level, MAX_PAYLOAD_BYTES, Node, Parent, Reference, replica};

use super::census::{Counted, count_group, count_root};
use super::check::GROUPS_AT_ONCE;
use super::locate::{Query, Whereabouts};
use super::walk::{Visit, lost, walk};
use crate::context::Cx;
use crate::file::{fetch_root, gather};
use crate::push::{Parcel, place};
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
    /// Some chunks may yet come back with their holder.
    pub deferred: bool,
    /// The first part that could not be rebuilt.
    pub beyond_repair: Option<ReadError>,
}

pub(super) struct Mender<'a> {
    pub cx: &'a Cx,
    pub lease: &'a Lease,
    pub urgency: Urgency,
}

/// Replaces the copies that an upload's failed holders took with them. The uploader keeps no list of its chunks, so it
/// reads them back from the tree.
pub(crate) async fn restore(cx: &Cx, lease: &Lease, reference: Reference, level: Level) -> Result<(), UploadError> {
    let what = match (Mender { cx, lease, urgency: Urgency::Asked }).mend(reference, level).await?.beyond_repair {
        None => return Ok(()),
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

impl Mender<'_> {
    pub async fn mend(&self, reference: Reference, level: Level) -> Result<Mended, UploadError> {
        let (cx, encrypted) = (self.cx, reference.key.is_some());
        let root = fetch_root(cx, reference.address, Level::Paranoid, Caching::Bypass).await.chunk;
        let parse = |root: Chunk| Ok((Node::parse(&root, reference.key.as_ref())?, root));
        let (node, root) = match root.map_err(ReadError::of_root).and_then(parse) {
            Ok(opened) => opened,
            Err(error) => return Ok(Mended::beyond_repair(error)),
        };
        let anchors = count_root(cx, reference.address, level, self.query()).await;
        let root = unpadded(root, &node, encrypted);
        let mut total = Mended { deferred: self.defers(&anchors), ..Mended::default() };
        total.chunks = self.push(self.parcels(root, &anchors, level, Some(Mark { level, encrypted }))).await?;

        let mend = |visit: Visit| async move {
            match visit {
                Ok((parent, offset)) => self.mend_group(&parent, offset).await,
                Err(error) => Ok(Mended::beyond_repair(error)),
            }
        };
        let mut groups = walk(cx, &node).map(mend).buffered(GROUPS_AT_ONCE).boxed();
        while let Some(mended) = groups.next().await.transpose()? {
            total.chunks += mended.chunks;
            total.deferred |= mended.deferred;
            total.beyond_repair = total.beyond_repair.or(mended.beyond_repair);
        }
        Ok(total)
    }

    /// A copy that only another upload keeps would go when that one is removed.
    pub fn query(&self) -> Query {
        Query { lease: Some(self.lease.id()), ..Query::default() }
    }

    fn wants(&self, found: &Whereabouts) -> bool {
        match self.urgency {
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
        mended.chunks = self.push(parcels).await?;
        Ok(mended)
    }

    pub async fn push(&self, parcels: Vec<Parcel>) -> Result<u64, UploadError> {
        let count = parcels.len() as u64;
        place(self.cx, self.lease, parcels).await?;
        self.cx.sync.healing.lock().chunks_repaired += count;
        Ok(count)
    }
}

impl Mended {
    fn beyond_repair(error: ReadError) -> Mended {
        Mended { beyond_repair: Some(error), ..Mended::default() }
    }
}
