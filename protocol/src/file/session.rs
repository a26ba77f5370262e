//! Everything that goes out under one lease: its steps, its commit, and its release if it fails.

use std::collections::{BTreeMap, VecDeque};

use futures::{StreamExt, TryStreamExt, stream};
use skep_coding::{Address, Level, Overlay, Reference};
use skep_proto::notes;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::journal;
use crate::context::Cx;
use crate::overlay::{Urgent, news};
use crate::push::{self, Delivered, KeepHere, Parcel};
use crate::refusal::field;
use crate::settings::SHORTEST_LEASE_LIFE;
use crate::{Lease, LeaseId, Stage, UploadError, health};

/// Chunks pushed together. On a dozen nodes with three copies, this gives each a full batch and one disk sync.
pub(super) const STEP_CHUNKS: usize = 1000;
/// Enough to keep hashing, the network and the disks busy at once.
const STEPS_IN_FLIGHT: usize = 3;
const TREES_RESTORED_AT_ONCE: usize = 16;

type Step = AbortOnDropHandle<Option<Result<Delivered, UploadError>>>;

/// Releases a lease unless its upload is acknowledged.
pub(crate) struct Unfinished {
    pub cx: Cx,
    pub id: Option<LeaseId>,
    /// Set once the journal may list it as committed.
    pub root: Option<Address>,
}

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let (cx, root) = (self.cx.clone(), self.root);
            self.cx.spawn(async move { journal::abandon(&cx, id, root).await });
        }
    }
}

pub(super) struct Session {
    cx: Cx,
    keep: KeepHere,
    unfinished: Unfinished,
    /// Signed once the upload proves too large for a single step.
    open: Option<Lease>,
    pub pending: Vec<Parcel>,
    /// The trees whose chunks it has been given.
    pub trees: Vec<Reference>,
    steps: VecDeque<(Instant, Step)>,
    /// When each holder's last step began.
    holders: BTreeMap<Overlay, Instant>,
    /// Some holder may have taken the upload for abandoned, and reclaimed its part.
    stalled: bool,
    /// The least that any step required. The network may have grown since.
    fewest_copies: usize,
    is_complete: bool,
    chunks: u64,
    _urgent: Urgent,
}

pub(super) struct Committed {
    pub chunks: u64,
    pub copies: usize,
    /// False if some chunks are only on this node so far.
    pub is_complete: bool,
}

impl Session {
    pub fn new(cx: &Cx, deferred: bool) -> Session {
        Session {
            cx: cx.clone(),
            keep: if deferred { KeepHere::IfNeeded } else { KeepHere::Never },
            unfinished: Unfinished { cx: cx.clone(), id: None, root: None },
            open: None,
            pending: Vec::new(),
            trees: Vec::new(),
            steps: VecDeque::new(),
            holders: BTreeMap::new(),
            stalled: false,
            fewest_copies: usize::MAX,
            is_complete: true,
            chunks: 0,
            _urgent: cx.membership.urgent(),
        }
    }

    async fn sign(&mut self, stage: Stage) -> Result<Lease, UploadError> {
        let id = match self.unfinished.id {
            Some(id) => id,
            None => *self.unfinished.id.insert(journal::open(&self.cx).await?),
        };
        Ok(Lease::sign(&self.cx.identity.key, id, stage))
    }

    fn take_pending(&mut self) -> Vec<Parcel> {
        self.chunks += self.pending.len() as u64;
        std::mem::take(&mut self.pending)
    }

    /// Sends the pending chunks off, once there is room for another step.
    pub async fn push_step(&mut self) -> Result<(), UploadError> {
        let lease = match self.open {
            Some(lease) => lease,
            None => {
                let lease = self.sign(Stage::Open).await?;
                *self.open.insert(lease)
            }
        };
        self.drain_to(STEPS_IN_FLIGHT - 1).await?;
        let (cx, parcels, keep) = (self.cx.clone(), self.take_pending(), self.keep);
        let copies = cx.view().required_copies();
        self.fewest_copies = self.fewest_copies.min(copies);
        let step = self.cx.spawn_owned(async move { push::deliver(&cx, &lease, parcels, copies, keep).await });
        self.steps.push_back((Instant::now(), step));
        Ok(())
    }

    async fn drain_to(&mut self, steps: usize) -> Result<(), UploadError> {
        while self.steps.len() > steps
            && let Some((began, step)) = self.steps.pop_front()
        {
            let stopped = || UploadError::Interrupted("the node is shutting down".into());
            let delivered = step.await.ok().flatten().ok_or_else(stopped)??;
            self.is_complete &= delivered.is_complete;
            for holder in delivered.holders {
                self.stalled |= self.holders.insert(holder, began).is_some_and(is_long_ago);
            }
        }
        Ok(())
    }

    pub async fn commit(
        &mut self,
        root: Reference,
        level: Level,
        mut note: notes::Upload,
    ) -> Result<Committed, UploadError> {
        let (cx, keep) = (&self.cx.clone(), self.keep);
        if self.open.is_some() {
            self.push_step().await?;
            self.drain_to(0).await?;
        }
        let lease = &self.sign(Stage::Committed).await?;
        news::refresh_if_light(cx).await;
        let copies = cx.view().required_copies();
        (note.lease, note.reference) = (field(&lease.to_bytes()), root.to_bytes().into());
        self.unfinished.root = Some(root.address);
        // An upload of one step carries its commit, and so costs one round trip and one disk sync.
        let parcels = self.take_pending();
        let recorded = async { Ok(journal::record_commit(cx, lease.id(), &root.address, &note).await?) };
        let committed = async {
            let mut is_complete = push::deliver(cx, lease, parcels, copies, keep).await?.is_complete;
            let lost = push::commit(cx, lease, self.holders.keys().copied().collect()).await;
            let stalled = self.stalled || self.holders.values().copied().any(is_long_ago);
            if !lost.is_empty() || stalled || self.fewest_copies < copies {
                tracing::info!(lost_holders = lost.len(), "making sure that every chunk of an upload is still there");
                let restores =
                    stream::iter(self.trees.clone()).map(|tree| health::restore(cx, lease, tree, level, keep));
                let outcomes: Vec<bool> = restores.buffered(TREES_RESTORED_AT_ONCE).boxed().try_collect().await?;
                is_complete &= !outcomes.contains(&false);
            }
            Ok::<bool, UploadError>(is_complete)
        };
        let is_complete = futures::try_join!(committed, recorded)?.0 && self.is_complete;
        self.unfinished.id = None;
        Ok(Committed { chunks: self.chunks, copies: if is_complete { copies } else { 1 }, is_complete })
    }
}

fn is_long_ago(push: Instant) -> bool {
    push.elapsed() >= SHORTEST_LEASE_LIFE
}
