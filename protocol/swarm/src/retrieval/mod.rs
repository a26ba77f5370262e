//! Finding chunks by address, and finding out which nodes have them and under which leases.

mod ask;
mod cache;
pub(crate) mod counts;
pub(crate) mod describe;
mod fetch;
mod locate;
mod search;
mod serve;

use std::sync::Arc;

use skep_host::Host;

use crate::holder::Holder;
use crate::overlay::Membership;

pub(crate) use ask::fetch_from;
pub(crate) use fetch::{Caching, Fetch, Fetched};
pub(crate) use locate::{Location, Query, answer as answer_locate, locate};
pub(crate) use serve::answer;

pub(crate) struct Retriever {
    pub host: Arc<Host>,
    pub membership: Arc<Membership>,
    pub holder: Arc<Holder>,
    pub cache: cache::Cache,
}

impl Retriever {
    pub fn new(holder: &Arc<Holder>) -> Arc<Retriever> {
        Arc::new(Retriever {
            host: holder.host.clone(),
            membership: holder.membership.clone(),
            holder: holder.clone(),
            cache: cache::Cache::new(holder.host.settings.cache_bytes),
        })
    }
}

/// Why a chunk did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Miss {
    /// The nodes that would have it say that they do not.
    #[error("no node has it")]
    Absent,
    /// It may well exist, on a node that did not answer.
    #[error("the nodes that should have it are down or did not answer")]
    Unreachable,
}
