//! Pull-sync: fetches from each neighbour whatever it has of this node's share and this node lacks.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use skep_coding::Address;
use skep_proto::limits;
use skep_proto::wire::ranges::Set;
use tokio::time::{Instant, sleep};

use super::compare::{Comparison, Settled, SyncError};
use super::share::Share;
use super::{leases, weights};
use crate::call::{CallError, Line};
use crate::context::Cx;
use crate::health::{Query, locate};
use crate::overlay::View;
use crate::pace::{back_off, until};
use crate::retrieval::fetch_from;
use crate::world::{Batch, StoreError};
use crate::{Holding, Prefix, Stage};

/// Lets a burst of joins or losses end before the share is worked out.
const SETTLE: Duration = Duration::from_secs(1);
/// A store cannot say when room appears on its disk, so a full node looks this often.
const ROOM_POLL: Duration = Duration::from_secs(5);

pub(super) async fn run(cx: Cx) {
    let mut views = cx.membership.views();
    let (mut settled, mut settled_since) = (Settled::default(), Instant::now());
    let (mut routine, mut failures) = (Instant::now() + cx.settings.sync_period(), 0);
    let mut doubted = 0;
    loop {
        let full = publish_fullness(&cx);
        sleep(SETTLE / 2).await;
        let view = views.now();
        let doubted_before =
            std::mem::replace(&mut doubted, view.residents.iter().filter(|it| it.is_in_doubt()).count());
        if doubted < doubted_before {
            cx.sync.surplus_due.notify_one();
        }
        let is_routine = routine <= Instant::now();
        if is_routine {
            routine = Instant::now() + cx.settings.sync_period();
        }
        let stale = {
            let mut rounds = cx.sync.rounds.lock();
            let moved = !weights(&view).eq(rounds.neighbours.iter().copied());
            if moved {
                rounds.neighbours = weights(&view).collect();
                rounds.began.clear();
            }
            moved || !rounds.is_complete(&view) || rounds.missed >= Some(settled_since)
        };
        // A full node pulls nothing, so it would stay stale, and has nothing to forget.
        if stale && !full {
            (settled, settled_since) = (Settled::default(), Instant::now());
        }
        // A change among distant peers alone calls for nothing.
        if stale || is_routine || failures > 0 {
            failures = if round(&cx, &view, &mut settled, is_routine).boxed().await { 0 } else { failures + 1 };
            cx.sync.surplus_due.notify_one();
        }

        let retry = (failures > 0).then(|| back_off(failures, cx.settings.sync_period()));
        let poll = publish_fullness(&cx).then_some(ROOM_POLL);
        let wake = retry.into_iter().chain(poll).map(|pause| Instant::now() + pause).fold(routine, Instant::min);
        tokio::select! {
            biased;
            _ = views.next(SETTLE / 2) => {}
            _ = until(wake, &cx.sync.pull_due) => {}
        }
    }
}

fn publish_fullness(cx: &Cx) -> bool {
    let full = cx.world.store.usage().full;
    if full != cx.membership.read(|table| table.full) {
        tracing::info!(full, "the store's room has changed");
        cx.membership.update(|table, _| table.full = full);
        cx.sync.rounds.lock().missed = Some(Instant::now());
    }
    full
}

/// Catches up with each neighbour that needs it. Returns whether all went well.
async fn round(cx: &Cx, view: &View, settled: &mut Settled, is_routine: bool) -> bool {
    // A light node needs the releases only for chunks that it has yet to hand over.
    if view.light && cx.world.store.usage().chunks == 0 {
        return true;
    }
    // Its recovery calls for a round.
    if view.here().is_ailing() {
        return true;
    }
    let share = Share::of(view);
    let mut all_well = true;
    for line in view.neighbours().filter_map(|node| node.line()) {
        if !is_routine && cx.sync.rounds.lock().is_current_with(view, &line.overlay) {
            continue;
        }
        let began = Instant::now();
        let caught_up = async {
            // Releases first, so that nothing deleted is fetched.
            leases::catch_up(cx, line).await?;
            let here = cx.view().here().clone();
            if here.full || here.leaving { Ok(()) } else { pull(cx, line, &share, settled).await }
        };
        match caught_up.await {
            Ok(()) => drop(cx.sync.rounds.lock().began.insert(line.overlay, began)),
            Err(error) => {
                tracing::debug!(neighbour = %line.overlay, %error, "a round of sync failed");
                if matches!(error, SyncError::Store(StoreError::Full)) {
                    publish_fullness(cx);
                }
                all_well = false;
            }
        }
    }
    // Every node has the same releases, so any peer will do for one that the flood missed. A distant one is asked too,
    // because a whole neighbourhood may have been off.
    for distant in [false, true] {
        let lines: Vec<_> =
            view.residents.iter().filter(|node| node.crowd == distant).filter_map(|node| node.line()).collect();
        if let Some(line) = lines.get(u32::from_le_bytes(cx.random()) as usize % lines.len().max(1)) {
            let _ = leases::compare_releases(cx, line).await;
        }
    }
    if all_well && let Err(error) = leases::reclaim_abandoned(cx, view).await {
        tracing::warn!(%error, "cannot reclaim abandoned uploads");
    }
    all_well
}

async fn pull(cx: &Cx, line: &Arc<Line>, share: &Share, settled: &mut Settled) -> Result<(), SyncError> {
    let mut comparison = Comparison::new(cx, line, Set::Holdings, &share.inside);
    while let Some(ranges) = comparison.next(settled).await? {
        let mut after = None;
        let mut is_settled = true;
        loop {
            let page = Holding::decode_all(&comparison.list(&ranges, after).await?.holdings);
            after = page.last().copied();
            for batch in lacking(cx, &page).await?.chunks(limits::BATCH_CHUNKS) {
                let taken = take(cx, line, batch).await?;
                comparison.reward(taken.holdings);
                is_settled &= taken.holdings == 0 && !taken.was_withheld;
            }
            if page.len() < limits::BATCH_TAGS {
                break;
            }
        }
        if is_settled {
            settled.note(line.overlay, &ranges);
        }
    }
    Ok(())
}

/// Those of a neighbour's holdings that this node should have and does not, in address order.
async fn lacking(cx: &Cx, theirs: &[Holding]) -> Result<Vec<Holding>, StoreError> {
    let (view, mut lacking) = (cx.view(), Vec::new());
    for (id, holdings) in Holding::by_lease(theirs.iter().copied().filter(|holding| view.is_share(&holding.address))) {
        let mut held = cx.world.store.holds(Holding::addresses(&holdings), Some(id)).await?;
        for (theirs, held) in holdings.iter().zip(&mut held).filter(|(theirs, held)| **held && theirs.mark.is_some()) {
            let ours = cx.world.store.holdings(Prefix::of(&theirs.address, 256), None, limits::BATCH_TAGS).await?;
            *held = !ours.iter().any(|ours| ours.lease == id && ours.mark < theirs.mark);
        }
        let missing = holdings.into_iter().zip(held).filter_map(|(holding, held)| (!held).then_some(holding));
        let (own, inherited): (Vec<Holding>, Vec<Holding>) =
            missing.partition(|holding| view.all_nearer(&holding.address).count() < view.copies);
        lacking.extend(own);
        // This node stands in for full ones only where they have no copy from before they filled up.
        let found = locate(cx, &Holding::addresses(&inherited), Query { lease: Some(id), ..Query::default() }).await;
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
async fn take(cx: &Cx, line: &Arc<Line>, holdings: &[Holding]) -> Result<Taken, SyncError> {
    let store = &cx.world.store;
    let ids: BTreeSet<_> = holdings.iter().map(|holding| holding.lease).collect();
    let mut leases = leases::resolve(cx, line, ids.into_iter().collect()).await?;
    leases.retain(|lease| lease.stage() != Stage::Released);
    let live = |holding: &Holding| leases.iter().any(|lease| lease.id() == holding.lease);
    let holdings: Vec<Holding> = holdings.iter().copied().filter(live).collect();

    let mut addresses = Holding::addresses(&holdings);
    addresses.dedup();
    let stored = store.holds(addresses.clone(), None).await?;
    let wanted: Vec<Address> = addresses.into_iter().zip(stored).filter_map(|(at, has)| (!has).then_some(at)).collect();
    cx.pace.spend(wanted.len()).await;
    let chunks = fetch_from(cx, line, &wanted).await.ok_or(CallError::Lost)?;

    let pulled = chunks.len();
    let roots: Vec<Holding> = holdings.iter().copied().filter(|holding| holding.mark.is_some()).collect();
    let taken = holdings.len().saturating_sub(wanted.len() - pulled);
    if taken > 0 {
        store.write(Batch { leases, chunks, holdings }).await?;
        cx.sync.healing.lock().chunks_pulled += pulled as u64;
        cx.watch.take_over(roots);
    }
    Ok(Taken { holdings: taken, was_withheld: pulled < wanted.len() })
}
