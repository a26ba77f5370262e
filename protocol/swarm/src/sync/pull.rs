//! Pull-sync: fetches from each neighbour whatever it has of this node's share and this node lacks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use skep_coding::Address;
use skep_host::channel::CallError;
use skep_host::pace::{back_off, until};
use skep_host::world::{Batch, StoreError};
use skep_host::{Holding, Prefix, Stage};
use skep_proto::limits;
use skep_proto::wire::ranges::Set;
use tokio::time::{Instant, sleep};

use super::compare::{Comparison, Settled};
use super::share::Share;
use super::{Syncer, leases};
use crate::holder::SyncError;
use crate::overlay::{MemberChannel, View};
use crate::retrieval::{Query, fetch_from, locate};

/// Lets a burst of joins or losses end before the share is worked out.
const SETTLE: Duration = Duration::from_secs(1);
/// A store cannot say when room appears on its disk, so a full node looks this often.
const ROOM_POLL: Duration = Duration::from_secs(5);

pub(super) async fn run(syncer: Arc<Syncer>) {
    let mut views = syncer.membership.views();
    let mut settled = Settled::default();
    let mut settled_since = Instant::now();
    let mut routine = Instant::now() + syncer.host.settings.sync_period();
    let mut failures = 0;
    let mut doubted = 0;
    loop {
        let full = publish_fullness(&syncer);
        sleep(SETTLE / 2).await;
        let view = views.now();
        let doubted_before = std::mem::replace(&mut doubted, view.nodes.iter().filter(|it| it.is_in_doubt()).count());
        if doubted < doubted_before {
            syncer.holder.surplus_due.notify_one();
        }
        let is_routine = routine <= Instant::now();
        if is_routine {
            routine = Instant::now() + syncer.host.settings.sync_period();
        }
        let stale = syncer.holder.rounds.lock().follow(&view, settled_since);
        // A full node pulls nothing, so it would stay stale, and has nothing to forget.
        if stale && !full {
            settled = Settled::default();
            settled_since = Instant::now();
        }
        // A change among distant peers alone calls for nothing.
        if stale || is_routine || failures > 0 {
            failures = if round(&syncer, &view, &mut settled, is_routine).boxed().await { 0 } else { failures + 1 };
            syncer.holder.surplus_due.notify_one();
        }

        let retry = (failures > 0).then(|| back_off(failures, syncer.host.settings.sync_period()));
        let poll = publish_fullness(&syncer).then_some(ROOM_POLL);
        let wake = retry.into_iter().chain(poll).map(|pause| Instant::now() + pause).fold(routine, Instant::min);
        tokio::select! {
            biased;
            _ = views.next(SETTLE / 2) => {}
            _ = until(wake, &syncer.holder.pull_due) => {}
        }
    }
}

fn publish_fullness(syncer: &Syncer) -> bool {
    let full = syncer.host.store.usage().full;
    if full != syncer.membership.read(|table| table.full) {
        tracing::info!(full, "the store's room has changed");
        syncer.membership.update(|table, _| table.full = full);
        syncer.holder.rounds.lock().note_miss();
    }
    full
}

/// Catches up with each neighbour that needs it. Returns whether all went well.
async fn round(syncer: &Arc<Syncer>, view: &View, settled: &mut Settled, is_routine: bool) -> bool {
    // A light node needs the releases only for chunks that it has yet to hand over.
    if view.light && syncer.host.store.usage().chunks == 0 {
        return true;
    }
    // Its recovery calls for a round.
    if view.here().is_ailing() {
        return true;
    }
    let share = Share::of(view);
    let mut all_well = true;
    for channel in view.neighbours().filter_map(|node| node.channel()) {
        if !is_routine && syncer.holder.rounds.lock().is_current_with(view, &channel.overlay) {
            continue;
        }
        let began = Instant::now();
        let caught_up = async {
            // Releases first, so that nothing deleted is fetched.
            leases::catch_up(syncer, channel).await?;
            let here = syncer.membership.view().here().clone();
            if here.full || here.leaving { Ok(()) } else { pull(syncer, channel, &share, settled).await }
        };
        match caught_up.await {
            Ok(()) => syncer.holder.rounds.lock().note_round(channel.overlay, began),
            Err(error) => {
                tracing::debug!(neighbour = %channel.overlay, %error, "a round of sync failed");
                if matches!(error, SyncError::Store(StoreError::Full)) {
                    publish_fullness(syncer);
                }
                all_well = false;
            }
        }
    }
    // Every node has the same releases, so any peer will do for one that the flood missed. A distant one is asked too,
    // because a whole neighbourhood may have been off.
    for distant in [false, true] {
        let channels: Vec<_> =
            view.nodes.iter().filter(|node| node.is_distant == distant).filter_map(|node| node.channel()).collect();
        if let Some(channel) = channels.get(u32::from_le_bytes(syncer.host.random()) as usize % channels.len().max(1)) {
            let _ = leases::compare_releases(syncer, channel).await;
        }
    }
    if all_well && let Err(error) = leases::reclaim_abandoned(syncer, view).await {
        tracing::warn!(%error, "cannot reclaim abandoned uploads");
    }
    all_well
}

async fn pull(
    syncer: &Arc<Syncer>,
    channel: &Arc<MemberChannel>,
    share: &Share,
    settled: &mut Settled,
) -> Result<(), SyncError> {
    let mut comparison = Comparison::new(syncer, channel, Set::Holdings, &share.inside);
    while let Some(ranges) = comparison.next(settled).await? {
        let mut after = None;
        let mut is_settled = true;
        loop {
            let page = Holding::decode_all(&comparison.list(&ranges, after).await?.holdings);
            after = page.last().copied();
            for batch in lacking(syncer, &page).await?.chunks(limits::BATCH_CHUNKS) {
                let taken = take(syncer, channel, batch).await?;
                comparison.reward(taken.holdings);
                is_settled &= taken.holdings == 0 && !taken.was_withheld;
            }
            if page.len() < limits::BATCH_TAGS {
                break;
            }
        }
        if is_settled {
            settled.note(channel.overlay, &ranges);
        }
    }
    Ok(())
}

/// Those of a neighbour's holdings that this node should have and does not, in address order.
async fn lacking(syncer: &Syncer, theirs: &[Holding]) -> Result<Vec<Holding>, StoreError> {
    let view = syncer.membership.view();
    let mut lacking = Vec::new();
    for (id, holdings) in Holding::by_lease(theirs.iter().copied().filter(|holding| view.is_share(&holding.address))) {
        let mut held = syncer.host.store.holds(Holding::addresses(&holdings), Some(id)).await?;
        for (theirs, held) in holdings.iter().zip(&mut held).filter(|(theirs, held)| **held && theirs.mark.is_some()) {
            let ours = syncer.host.store.holdings(Prefix::of(&theirs.address, 256), None, limits::BATCH_TAGS).await?;
            *held = !ours.iter().any(|ours| ours.lease == id && ours.mark < theirs.mark);
        }
        let missing = holdings.into_iter().zip(held).filter_map(|(holding, held)| (!held).then_some(holding));
        let (own, inherited): (Vec<Holding>, Vec<Holding>) =
            missing.partition(|holding| view.all_nearer(&holding.address).count() < view.copies);
        lacking.extend(own);
        // This node stands in for full ones only where they have no copy from before they filled up.
        let found =
            locate(&syncer.retriever, &Holding::addresses(&inherited), Query { lease: Some(id), ..Query::default() })
                .await;
        for (holding, found) in inherited.into_iter().zip(found) {
            let nearer = found.holders.iter().filter(|holder| view.is_nearer(holder, &holding.address)).count();
            let away = view.all_nearer(&holding.address).filter(|node| node.is_away()).count();
            lacking.extend((nearer + away < view.copies).then_some(holding));
        }
    }
    lacking.sort_unstable();
    Ok(lacking)
}

struct Taken {
    holdings: usize,
    /// The neighbour listed a chunk and did not send it, so it must be asked again.
    was_withheld: bool,
}

/// Fetches and stores some of a neighbour's holdings.
async fn take(syncer: &Syncer, channel: &Arc<MemberChannel>, holdings: &[Holding]) -> Result<Taken, SyncError> {
    let store = &syncer.host.store;
    let ids: BTreeSet<_> = holdings.iter().map(|holding| holding.lease).collect();
    let mut leases = leases::resolve(syncer, channel, ids.into_iter().collect()).await?;
    leases.retain(|lease| lease.stage() != Stage::Released);
    let live = |holding: &Holding| leases.iter().any(|lease| lease.id() == holding.lease);
    let holdings: Vec<Holding> = holdings.iter().copied().filter(live).collect();

    let mut addresses = Holding::addresses(&holdings);
    addresses.dedup();
    let stored = store.holds(addresses.clone(), None).await?;
    let wanted: Vec<Address> = addresses.into_iter().zip(stored).filter_map(|(at, has)| (!has).then_some(at)).collect();
    syncer.host.pace.spend(wanted.len()).await;
    let chunks = fetch_from(&syncer.retriever, channel, &wanted).await.ok_or(CallError::Lost)?;

    let pulled = chunks.len();
    let roots: Vec<Holding> = holdings.iter().copied().filter(|holding| holding.mark.is_some()).collect();
    let taken = holdings.len().saturating_sub(wanted.len() - pulled);
    if taken > 0 {
        store.write(Batch { leases, chunks, holdings }).await?;
        syncer.healing.lock().chunks_pulled += pulled as u64;
        syncer.roots_pulled.emit(&roots);
    }
    Ok(Taken { holdings: taken, was_withheld: pulled < wanted.len() })
}
