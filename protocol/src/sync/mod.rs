//! Keeps each chunk on its nearest nodes as they join, leave and return, and gets rid of what is no longer wanted.
//!
//! A node pulls what its share lacks (`pull`), and hands over and drops what is outside it (`surplus`). Both work from
//! the store and the view alone, so a crash repeats some work and loses none.

mod compare;
mod leases;
mod leave;
mod pull;
mod scrub;
mod share;
mod surplus;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};

pub(crate) use compare::{answer_list, answer_summarize, ranges};
pub(crate) use leases::{
    LeaseState, UNHEARD, announce_release, answer as answer_leases, has_kept_all, latest_stages, note_push, release,
};
pub(crate) use leave::leave;
pub use leave::{LeaveError, LeaveProgress};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Overlay};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::clock;
use crate::context::{Context, Cx};
use crate::overlay::{View, twins};

/// What a node has done to keep the network whole, since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Healing {
    /// Chunks fetched from neighbours because they are in its share.
    pub chunks_pulled: u64,
    /// Chunks sent to their rightful holders.
    pub chunks_handed_over: u64,
    /// Surplus copies dropped.
    pub chunks_dropped: u64,
    /// Chunks that a repair put back.
    pub chunks_repaired: u64,
    /// Copies read back and hashed by the scrub.
    pub chunks_scrubbed: u64,
}

#[derive(Default)]
pub(crate) struct SyncState {
    pub healing: Mutex<Healing>,
    pub leave_progress: Mutex<Option<LeaveProgress>>,
    rounds: Mutex<Rounds>,
    damaged_chunks: AtomicU64,
    pull_due: Notify,
    surplus_due: Notify,
}

/// Which neighbours this node has caught up with.
#[derive(Default)]
struct Rounds {
    /// The neighbours, with their weights, that decided the share for which it did.
    neighbours: Vec<(Overlay, usize, u64)>,
    /// When the last complete round with each began.
    began: BTreeMap<Overlay, Instant>,
    /// When this node last lost or refused a chunk.
    missed: Option<Instant>,
}

/// What a full neighbour loses it cannot fetch again, so that passes to its stand-in.
fn weights(view: &View) -> impl Iterator<Item = (Overlay, usize, u64)> {
    view.neighbours().map(|node| (node.overlay, node.weight(), if node.full { node.damaged_chunks } else { 0 }))
}

impl Rounds {
    /// Any new link counts against every neighbour: while it was down, pushes meant for this node went to a stand-in.
    fn is_current_with(&self, view: &View, neighbour: &Overlay) -> bool {
        let linked = view.neighbours().filter_map(|node| node.line()).map(|line| line.opened).max();
        self.began.get(neighbour).copied() > linked.max(self.missed)
    }

    fn is_complete(&self, view: &View) -> bool {
        weights(view).eq(self.neighbours.iter().copied())
            && view.neighbours().all(|node| self.is_current_with(view, &node.overlay))
    }
}

pub(crate) fn start(cx: &Cx) {
    cx.spawn(pull::run(cx.clone()));
    cx.spawn(surplus::run(cx.clone()));
    cx.spawn(leases::pass_on_forever(cx.clone()));
    cx.spawn(leases::repeat_unheard(cx.clone()));
    cx.spawn(scrub::run(cx.clone()));
}

/// Whether this node has every chunk of its share that its neighbours have, and so can vouch that one is absent.
pub(crate) fn is_in_sync(cx: &Context, view: &View) -> bool {
    notice_damage(cx);
    clock::notice_sleep(cx);
    let here = view.here();
    let is_fit = !(here.full || here.leaving || here.is_ailing() || view.is_cut_off()) && twins::own(cx).is_none();
    cx.membership.is_ready() && is_fit && cx.sync.rounds.lock().is_complete(view)
}

/// For a node that may have missed anything, releases included, although its links have lasted.
pub(crate) fn start_afresh(cx: &Context) {
    cx.view().lines().for_each(|line| line.has_releases.store(false, Ordering::Relaxed));
    note_miss(cx);
}

fn note_miss(cx: &Context) {
    cx.sync.rounds.lock().missed = Some(Instant::now());
    cx.sync.pull_due.notify_one();
}

/// Turns any copy that the store has dropped as damaged into a repair.
pub(crate) fn notice_damage(cx: &Context) {
    let damaged = cx.world.store.usage().damaged_chunks;
    if cx.sync.damaged_chunks.fetch_max(damaged, Ordering::Relaxed) < damaged {
        tracing::warn!(damaged, "dropped damaged chunks; fetching them again");
        note_miss(cx);
        cx.membership.update(|table, _| {
            table.damaged_chunks = damaged;
            table.events.damage += 1;
        });
    }
}

pub(crate) fn after_push(cx: &Context, addresses: &[Address], stored: bool) {
    let view = cx.view();
    if !stored {
        note_miss(cx);
    } else if !addresses.iter().all(|address| view.is_share(address)) {
        cx.sync.surplus_due.notify_one();
    }
}
