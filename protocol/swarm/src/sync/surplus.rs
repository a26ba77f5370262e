//! Copies outside this node's share: offered to their rightful holders, and dropped once those confirm their own.
//!
//! A copy goes only when `copies` nearer nodes have it. The nearest `copies` that have a chunk therefore never drop
//! it, however their views differ.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Overlay};
use skep_host::pace::{back_off, until};
use skep_host::world::StoreError;
use skep_host::{Holding, Lease};
use skep_proto::limits;
use tokio::time::{Instant, sleep};

use super::Syncer;
use super::share::Share;
use crate::UploadError;
use crate::push::{PushItem, Sending, place_copies};
use crate::retrieval::{Query, locate};

/// Dropping costs the store a checkpoint, so it is done for many at once.
pub(super) const PAGE_HOLDINGS: usize = 8192;
/// Time for the new holders to pull, which is cheaper than pushing to them.
const HEAD_START: Duration = Duration::from_secs(2);
/// A reader that has just been told "not yet" by the new holder asks here next.
const LINGER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Asking {
    First,
    AndPushing,
    /// The holders read their copies, so that a good one is never given up for a rotten one.
    Last,
}

pub(super) async fn run(syncer: Arc<Syncer>) {
    let mut failures = 0;
    loop {
        if failures == 0 {
            syncer.holder.surplus_due.notified().await;
        } else {
            until(Instant::now() + back_off(failures, syncer.host.settings.sync_period()), &syncer.holder.surplus_due)
                .await;
        }
        sleep(HEAD_START).await;
        let began = Instant::now();
        match Box::pin(tidy(&syncer, failures > 0)).await {
            Ok(true) => failures = 0,
            Ok(false) => failures += 1,
            Err(error) => {
                tracing::warn!(%error, "cannot drop surplus copies");
                failures += 1;
            }
        }
        sleep(began.elapsed()).await;
    }
}

/// Returns whether nothing is left to do.
async fn tidy(syncer: &Syncer, may_push: bool) -> Result<bool, StoreError> {
    let store = &syncer.host.store;
    let mut done = true;
    for prefix in Share::of(&syncer.membership.view()).outside {
        let mut after = None;
        loop {
            let mut page = store.holdings(prefix, after, PAGE_HOLDINGS).await?;
            let view = syncer.membership.view();
            if page.is_empty() || view.here().leaving || view.here().is_ailing() {
                break;
            }
            after = page.last().copied();
            // While a rightful holder is away or in doubt, this copy stands in for it. Its return or its loss starts a new pass.
            let awaited = |at: &Address| {
                view.covers(at) && view.around(at).iter().take(view.copies).any(|node| node.is_in_doubt())
            };
            let is_pinned = |holding: &Holding| holding.lease.is_pin_of(&syncer.host.key.public().owner());
            page.retain(|held| !(is_pinned(held) || view.is_share(&held.address) || awaited(&held.address)));

            let surplus = page.len();
            let mut confirmed =
                confirm(syncer, page, if may_push { Asking::AndPushing } else { Asking::First }).await?;
            if !confirmed.is_empty() {
                sleep(LINGER).await;
                confirmed = confirm(syncer, confirmed, Asking::Last).await?;
            }
            done &= confirmed.len() == surplus;
            if !confirmed.is_empty() {
                syncer.healing.lock().chunks_dropped += confirmed.len() as u64;
                store.discard(confirmed).await?;
                syncer.holder.pull_due.notify_one();
            }
        }
    }
    Ok(done)
}

/// Those of `holdings` that enough nearer nodes have. The others may be pushed, to be confirmed another time.
async fn confirm(syncer: &Syncer, holdings: Vec<Holding>, asking: Asking) -> Result<Vec<Holding>, StoreError> {
    let view = syncer.membership.view();
    let copies = view.required_copies();
    let mut confirmed = Vec::new();
    for (id, holdings) in Holding::by_lease(holdings) {
        // The uploader's commit is still to come here.
        let Some(lease) = syncer.host.store.committed_lease(id).await? else { continue };
        for batch in holdings.chunks(limits::BATCH_CHUNKS) {
            let query = Query { lease: Some(id), verify: asking == Asking::Last, ..Query::default() };
            let found = locate(&syncer.retriever, &Holding::addresses(batch), query).await;
            let mut lacking = Vec::new();
            for (holding, mut found) in batch.iter().zip(found) {
                found.holders.retain(|holder| view.is_nearer(holder, &holding.address));
                if found.holders.len() >= copies {
                    confirmed.push(*holding);
                } else if asking == Asking::AndPushing && !found.unsure {
                    lacking.push((*holding, found.holders));
                }
            }
            syncer.host.pace.spend(lacking.len()).await;
            if let Err(error) = hand_over(syncer, &lease, lacking, copies).await {
                tracing::debug!(%error, "cannot hand over surplus copies");
            }
        }
    }
    Ok(confirmed)
}

/// Pushes chunks from this node's store until each has `copies`, counting the holders given with it.
pub(super) async fn hand_over(
    syncer: &Syncer,
    lease: &Lease,
    holdings: Vec<(Holding, Vec<Overlay>)>,
    copies: usize,
) -> Result<(), UploadError> {
    if holdings.is_empty() {
        return Ok(());
    }
    let chunks = syncer.host.store.get(holdings.iter().map(|(holding, _)| holding.address).collect()).await?;
    let item = |((holding, holders), chunk): ((Holding, _), Option<_>)| {
        Some(PushItem { chunk: chunk?, mark: holding.mark, holders })
    };
    let items: Vec<PushItem> = holdings.into_iter().zip(chunks).filter_map(item).collect();
    let count = items.len() as u64;
    place_copies(&syncer.pusher, lease, items, copies, Sending::Everything).await?;
    syncer.healing.lock().chunks_handed_over += count;
    Ok(())
}
