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

use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use skep_host::{Holding, Host};

use crate::event::Event;
use crate::holder::Holder;
use crate::overlay::Membership;
use crate::push::Pusher;
use crate::retrieval::Retriever;

pub(crate) use compare::{answer_list, answer_summarize, ranges};
pub(crate) use leave::leave;
pub use leave::{LeaveError, LeaveProgress};

/// What a node has done to keep the network whole, since it started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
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

pub(crate) struct Syncer {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub retriever: Arc<Retriever>,
    pub pusher: Arc<Pusher>,
    /// These roots, or replicas of roots, have come here from a neighbour.
    pub roots_pulled: Event<Vec<Holding>>,
    healing: Mutex<Healing>,
    leave_progress: Mutex<Option<LeaveProgress>>,
}

impl Syncer {
    pub fn new(pusher: &Arc<Pusher>) -> Arc<Syncer> {
        Arc::new(Syncer {
            host: pusher.host.clone(),
            membership: pusher.membership.clone(),
            holder: pusher.holder.clone(),
            retriever: pusher.retriever.clone(),
            pusher: pusher.clone(),
            roots_pulled: Event::new(),
            healing: Mutex::default(),
            leave_progress: Mutex::default(),
        })
    }

    pub fn healing(&self) -> Healing {
        self.healing.lock().clone()
    }

    pub fn leave_progress(&self) -> Option<LeaveProgress> {
        *self.leave_progress.lock()
    }
}

pub(crate) fn start(syncer: &Arc<Syncer>) {
    syncer.host.spawn(pull::run(syncer.clone()));
    syncer.host.spawn(surplus::run(syncer.clone()));
    syncer.host.spawn(scrub::run(syncer.clone()));
}
