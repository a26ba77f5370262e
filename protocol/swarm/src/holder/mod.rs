//! What this node can vouch for as a holder of chunks. Pushes and reads note what it has missed, and sync makes that good.

mod open_leases;
mod rounds;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use skep_coding::Address;
use skep_host::Host;
use skep_host::channel::CallError;
use skep_host::world::StoreError;
use tokio::sync::Notify;

use self::open_leases::OpenLeases;
use self::rounds::Rounds;
use crate::overlay::{Membership, View, sleep, twins};

pub(crate) use open_leases::OPEN_LEASES;

/// Why catching up with a peer failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SyncError {
    #[error(transparent)]
    Peer(#[from] CallError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

pub(crate) struct Holder {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub rounds: Mutex<Rounds>,
    pub open_leases: OpenLeases,
    /// Rung when its share may lack something, or has found room.
    pub pull_due: Notify,
    /// Rung when it may have chunks outside its share.
    pub surplus_due: Notify,
    damaged_chunks: AtomicU64,
}

impl Holder {
    pub fn new(membership: &Arc<Membership>) -> Arc<Holder> {
        let holder = Arc::new(Holder {
            host: membership.host.clone(),
            membership: membership.clone(),
            rounds: Mutex::default(),
            open_leases: OpenLeases::new(membership.host.store.clone()),
            pull_due: Notify::new(),
            surplus_due: Notify::new(),
            damaged_chunks: AtomicU64::new(0),
        });
        membership.interrupted.listen(&holder, |holder, ()| holder.start_afresh());
        holder
    }

    /// Whether this node has every chunk of its share that its neighbours have, and so can vouch that one is absent.
    pub fn is_in_sync(&self, view: &View) -> bool {
        self.notice_damage();
        sleep::notice_sleep(&self.membership);
        let here = view.here();
        let is_unfit = here.full || here.leaving || here.is_ailing() || view.is_cut_off();
        let is_fit = !is_unfit && twins::own(&self.membership).is_none();
        self.membership.is_ready() && is_fit && self.rounds.lock().is_complete(view)
    }

    /// It may have missed releases too.
    fn start_afresh(&self) {
        self.membership.view().channels().for_each(|channel| channel.has_releases.store(false, Ordering::Relaxed));
        self.note_miss();
    }

    pub fn note_miss(&self) {
        self.rounds.lock().note_miss();
        self.pull_due.notify_one();
    }

    /// Turns any copy that the store has dropped as damaged into a repair.
    pub fn notice_damage(&self) {
        let damaged = self.host.store.usage().damaged_chunks;
        if self.damaged_chunks.fetch_max(damaged, Ordering::Relaxed) < damaged {
            tracing::warn!(damaged, "dropped damaged chunks; fetching them again");
            self.note_miss();
            self.membership.update(|table, _| {
                table.damaged_chunks = damaged;
                table.events.damage += 1;
            });
        }
    }

    pub fn after_push(&self, addresses: &[Address], stored: bool) {
        let view = self.membership.view();
        if !stored {
            self.note_miss();
        } else if !addresses.iter().all(|address| view.is_share(address)) {
            self.surplus_due.notify_one();
        }
    }
}
