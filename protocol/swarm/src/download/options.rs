//! The choices that a caller has about one download.

use std::time::Duration;

use skep_coding::Level;

use super::Strategy;
use crate::retrieval::{Caching, Miss};

/// How to read a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Which chunks of each group are asked for first.
    pub strategy: Strategy,
    /// Whether [`Strategy::None`] and [`Strategy::Data`] turn to parity when a chunk fails. The others always do.
    pub fallback: bool,
    /// The root's replicas are tried up to this level's number.
    pub replicas: Level,
    /// Whether they are tried in Bee's fixed order instead of nearest first, to measure the difference.
    pub fixed_replica_order: bool,
    /// Whether fetched chunks are added to the cache.
    pub cache: bool,
    /// The longest that a download may wait with no chunk arriving. `None` leaves it to the requests' own deadlines.
    pub chunk_timeout: Option<Duration>,
}

impl Default for ReadOptions {
    fn default() -> ReadOptions {
        ReadOptions {
            strategy: Strategy::default(),
            fallback: true,
            replicas: Level::Paranoid,
            fixed_replica_order: false,
            cache: true,
            chunk_timeout: None,
        }
    }
}

impl ReadOptions {
    pub(super) fn caching(&self) -> Caching {
        if self.cache { Caching::Keep } else { Caching::ReadOnly }
    }

    /// Whether to wait for a dropped link. A caller that sets its own deadline is not kept waiting.
    pub(super) fn waits_out(&self, miss: Miss) -> bool {
        miss == Miss::Unreachable && self.chunk_timeout.is_none()
    }
}
