//! Leaving for good: every chunk is on enough other nodes before this one says goodbye.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skep_host::world::StoreError;
use skep_host::{Holding, Prefix, Stage};
use skep_proto::limits;
use tokio::time::sleep;

use super::Syncer;
use super::surplus::{PAGE_HOLDINGS, hand_over};
use crate::UploadError;
use crate::overlay::{news, twins};
use crate::retrieval::{Query, locate};

/// Time for the peers to hear, and to finish any drop that counted on this node's copy.
const NOTICE: Duration = Duration::from_secs(1);

/// How far a hand-over has come. A chunk counts once for each upload that it belongs to.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LeaveProgress {
    /// Chunks that are known to be safe elsewhere.
    pub chunks_done: u64,
    /// Chunks in the store.
    pub chunks_total: u64,
    /// The copies that each is left with.
    pub copies: usize,
}

/// Why a node is still a member.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LeaveError {
    /// There is nobody to hand over to.
    #[error("this is the only member, so its data would be lost; add a node first, or use `skep stop`")]
    Alone,
    /// Another hand-over is running.
    #[error("the node is already leaving; `skep status` shows how far it is")]
    AlreadyLeaving,
    /// Leaving would write off the other node too.
    #[error("another running node has this node's identity, and would be written off too; use `skep stop` instead")]
    Twin,
    /// The others could not take everything.
    #[error("the node stays, because its chunks could not all be handed over: {0}")]
    Handover(#[from] UploadError),
    /// Its own store failed.
    #[error("the node stays, because it cannot read its store: {0}")]
    Store(#[from] StoreError),
}

/// Makes the node an ordinary member again, unless it has left.
struct Leaving<'a>(Option<&'a Arc<Syncer>>);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        if let Some(syncer) = self.0 {
            syncer.membership.update(|table, _| table.leaving = false);
            *syncer.leave_progress.lock() = None;
            syncer.holder.note_miss();
        }
    }
}

pub(crate) async fn leave(syncer: &Arc<Syncer>) -> Result<LeaveProgress, LeaveError> {
    let store = &syncer.host.store;
    let copies = syncer.host.network.copies.min(syncer.membership.view().other_members());
    if copies == 0 && store.usage().chunks > 0 {
        return Err(LeaveError::Alone);
    }
    if twins::own(&syncer.membership).is_some() {
        return Err(LeaveError::Twin);
    }
    if syncer.membership.update(|table, _| std::mem::replace(&mut table.leaving, true)) {
        return Err(LeaveError::AlreadyLeaving);
    }
    let mut leaving = Leaving(Some(syncer));
    sleep(NOTICE).await;
    let digest =
        async || store.summarize_holdings(vec![Prefix::ALL]).await.map(|mut all| all.pop().unwrap_or_default());
    // A write that was under way may land behind the cursor.
    let progress = loop {
        let before = digest().await?;
        let progress =
            hand_over_all(syncer, LeaveProgress { chunks_done: 0, chunks_total: before.count, copies }).await?;
        if digest().await? == before {
            break progress;
        }
    };
    news::say_goodbye(&syncer.membership).await;
    leaving.0 = None;
    Ok(progress)
}

async fn hand_over_all(syncer: &Syncer, mut progress: LeaveProgress) -> Result<LeaveProgress, LeaveError> {
    let store = &syncer.host.store;
    let mut after = None;
    loop {
        *syncer.leave_progress.lock() = Some(progress);
        let page = store.holdings(Prefix::ALL, after, PAGE_HOLDINGS).await?;
        if page.is_empty() {
            return Ok(progress);
        }
        after = page.last().copied();
        for (id, holdings) in Holding::by_lease(page) {
            let lease = syncer.host.store.lease(id).await?.filter(|lease| lease.stage() != Stage::Released);
            let Some(lease) = lease else { continue };
            for batch in holdings.chunks(4 * limits::BATCH_CHUNKS) {
                let query = Query { lease: Some(id), verify: true, ..Query::default() };
                let found = locate(&syncer.retriever, &Holding::addresses(batch), query).await;
                let with_holders = batch.iter().copied().zip(found.into_iter().map(|found| found.holders));
                let lacking = with_holders.filter(|(_, holders)| holders.len() < progress.copies).collect();
                match hand_over(syncer, &lease, lacking, progress.copies).await {
                    // Removed meanwhile.
                    Ok(()) | Err(UploadError::Interrupted(_)) => progress.chunks_done += batch.len() as u64,
                    Err(error) => return Err(error.into()),
                }
                *syncer.leave_progress.lock() = Some(progress);
            }
        }
    }
}
