//! Finding chunks by address.

mod ask;
mod cache;
mod fetch;
mod search;
mod serve;

pub(crate) use ask::fetch_from;
pub(crate) use cache::Cache;
pub(crate) use fetch::{Caching, Event, Fetch};
pub(crate) use serve::answer;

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
