//! Everything that goes out under one lease: its steps, its commit, and its release if it fails.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use skep_coding::{Level, Overlay, Reference};
use skep_host::refusal::field;
use skep_host::settings::SHORTEST_LEASE_LIFE;
use skep_host::{Lease, LeaseId, Stage};
use skep_proto::notes;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use super::resume::Run;
use super::{Unfinished, UploadOptions, Uploader, journal, tree_repair};
use crate::UploadError;
use crate::overlay::{Urgent, news};
use crate::push::{self, Delivered, KeepHere, PushItem, Sending};

/// Chunks pushed together. On a dozen nodes with three copies, this gives each a full batch and one disk sync.
pub(super) const STEP_CHUNKS: usize = 1000;
/// Enough to keep hashing, the network and the disks busy at once.
const STEPS_IN_FLIGHT: usize = 3;
/// An upload of fewer chunks than this, about a megabyte, would rather be sent whole than take another round trip.
const FEWEST_OFFERED: usize = 256;
/// A commit of up to this many chunks goes out while it is being listed, which spares it a disk sync's wait. If the power
/// then fails here and at the index's holders, those chunks stay with nobody to release them.
const MOST_UNLISTED: usize = 8;
const TREES_RESTORED_AT_ONCE: usize = 16;

type Step = AbortOnDropHandle<Option<Result<Delivered, UploadError>>>;

pub(super) struct Transaction {
    uploader: Arc<Uploader>,
    keep: KeepHere,
    is_encrypted: bool,
    id: LeaseId,
    /// From the first push on.
    unfinished: Option<Unfinished>,
    /// If the upload can be resumed. Its lease then outlives a failure.
    pub run: Option<Run>,
    /// Signed once the upload proves too large for a single step.
    open: Option<Lease>,
    pub pending: Vec<PushItem>,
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
    reused: u64,
    _urgent: Urgent,
}

pub(super) struct Committed {
    pub lease: Lease,
    pub chunks: u64,
    pub reused: u64,
    pub copies: usize,
    /// False if some chunks are only on this node so far.
    pub is_complete: bool,
}

impl Transaction {
    pub fn new(uploader: &Arc<Uploader>, options: &UploadOptions) -> Transaction {
        Transaction {
            uploader: uploader.clone(),
            keep: if options.deferred { KeepHere::IfNeeded } else { KeepHere::Never },
            is_encrypted: options.encrypt,
            run: None,
            id: journal::new_id(uploader),
            unfinished: None,
            open: None,
            pending: Vec::new(),
            trees: Vec::new(),
            steps: VecDeque::new(),
            holders: BTreeMap::new(),
            stalled: false,
            fewest_copies: usize::MAX,
            is_complete: true,
            chunks: 0,
            reused: 0,
            _urgent: uploader.membership.urgent(),
        }
    }

    fn sign(&mut self, stage: Stage) -> Lease {
        if self.run.is_none() {
            self.unfinished.get_or_insert_with(|| Unfinished::new(&self.uploader, self.id));
        }
        Lease::sign(&self.uploader.host.key, self.run.as_ref().map_or(self.id, Run::lease_id), stage)
    }

    fn take_pending(&mut self) -> Vec<PushItem> {
        self.chunks += self.pending.len() as u64;
        if let Some(run) = &mut self.run {
            self.pending.iter().for_each(|item| run.count(&item.chunk.address()));
        }
        std::mem::take(&mut self.pending)
    }

    /// How the chunks taken so far are to be sent.
    fn sending(&self) -> Sending {
        let is_resumed = self.run.as_ref().is_some_and(Run::is_resumed);
        // Nobody can have a chunk that was encrypted with fresh keys.
        let may_be_there = is_resumed || (!self.is_encrypted && self.chunks >= FEWEST_OFFERED as u64);
        if may_be_there { Sending::WhatIsLacking } else { Sending::Everything }
    }

    /// Sends the pending chunks off, once there is room for another step.
    pub async fn push_step(&mut self) -> Result<(), UploadError> {
        let lease = match self.open {
            Some(lease) => lease,
            None => {
                let lease = self.sign(Stage::Open);
                *self.open.insert(lease)
            }
        };
        self.drain_to(STEPS_IN_FLIGHT - 1).await?;
        let uploader = self.uploader.clone();
        let items = self.take_pending();
        let keep = self.keep;
        let copies = uploader.membership.view().required_copies();
        self.fewest_copies = self.fewest_copies.min(copies);
        let sending = self.sending();
        let checkpoint = self.run.as_ref().map(Run::checkpoint);
        let step = self.uploader.host.spawn_owned(async move {
            let delivered = push::deliver(&uploader.pusher, &lease, items, copies, keep, sending).await?;
            if let Some(checkpoint) = checkpoint {
                checkpoint.record(&uploader, delivered.holders.clone()).await?;
            }
            Ok(delivered)
        });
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
            self.reused += delivered.reused;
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
        let uploader = &self.uploader.clone();
        let keep = self.keep;
        if self.open.is_some() {
            self.push_step().await?;
            self.drain_to(0).await?;
        }
        let lease = &self.sign(Stage::Committed);
        news::refresh_if_light(&uploader.membership).await;
        let copies = uploader.membership.view().required_copies();
        note.lease = field(&lease.to_bytes());
        note.reference = root.to_bytes().into();
        self.unfinished.iter_mut().for_each(|unfinished| unfinished.listed_under(&root.address));
        let mut items = self.take_pending();
        let sending = self.sending();
        // A resumable upload is listed last, so that it can be resumed until the very end.
        let mut entry = Some(journal::committed_note(lease.id(), &root.address, &note));
        if let Some(entry) = entry.take_if(|_| self.run.is_none() && items.len() > MOST_UNLISTED) {
            uploader.host.notebook.write(vec![entry]).await?;
        }
        let listed = async {
            match entry.take_if(|_| self.run.is_none()) {
                Some(entry) => Ok(uploader.host.notebook.write(vec![entry]).await?),
                None => Ok(()),
            }
        };
        let mut sealed = super::note::items(&uploader.host.key, lease.id(), &note);
        // Apart from chunks that are offered first, or the index would count as reused.
        if sending == Sending::Everything {
            items.append(&mut sealed);
        }
        // An upload of one step carries its commit and its note, and so costs one round trip.
        let (last, noted, ()) = futures::try_join!(
            push::deliver(&uploader.pusher, lease, items, copies, keep, sending),
            push::deliver(&uploader.pusher, lease, sealed, copies, keep, Sending::Everything),
            listed,
        )?;
        let mut is_complete = self.is_complete && noted.is_complete && last.is_complete;
        let lost = push::commit(&uploader.pusher, lease, self.holders.keys().copied().collect()).await;
        let stalled = self.stalled || self.holders.values().copied().any(is_long_ago);
        if !lost.is_empty() || stalled || self.fewest_copies < copies {
            tracing::info!(lost_holders = lost.len(), "making sure that every chunk of an upload is still there");
            let restores =
                stream::iter(self.trees.clone()).map(|tree| tree_repair::restore(uploader, lease, tree, level, keep));
            let outcomes: Vec<bool> = restores.buffered(TREES_RESTORED_AT_ONCE).boxed().try_collect().await?;
            is_complete &= !outcomes.contains(&false);
        }
        if let Some((run, entry)) = self.run.as_ref().zip(entry) {
            run.finish(uploader, entry).await?;
        }
        self.unfinished.iter_mut().for_each(Unfinished::keep);
        Ok(Committed {
            lease: *lease,
            chunks: self.chunks,
            reused: self.reused + last.reused,
            copies: if is_complete { copies } else { 1 },
            is_complete,
        })
    }
}

fn is_long_ago(push: Instant) -> bool {
    push.elapsed() >= SHORTEST_LEASE_LIFE
}
