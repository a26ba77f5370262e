//! The uploads that are still arriving here: whether all that came is still there, and which have been abandoned.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use skep_host::world::{Store, StoreError};
use skep_host::{Lease, LeaseId};
use tokio::time::Instant;

use crate::memory::lazy_lru;

/// Open leases followed at once. Any more get their turn as these end.
pub(crate) const OPEN_LEASES: usize = 4096;

pub(crate) struct OpenLeases {
    store: Arc<dyn Store>,
    /// Since when each has had no push. A restart starts them afresh, which errs towards keeping.
    quiet_since: Mutex<BTreeMap<LeaseId, Instant>>,
    /// The store's count of damaged chunks at each lease's first push, if that was seen in this run.
    damage_at_start: Mutex<LruCache<LeaseId, Option<u64>>>,
    /// Reclaimed here, and not to be fetched again from a neighbour whose timer is slower.
    reclaimed: Mutex<LruCache<LeaseId, ()>>,
}

impl OpenLeases {
    pub(super) fn new(store: Arc<dyn Store>) -> OpenLeases {
        let damage_at_start = lazy_lru(OPEN_LEASES).into();
        OpenLeases { store, quiet_since: Mutex::default(), damage_at_start, reclaimed: lazy_lru(OPEN_LEASES).into() }
    }

    /// Must come before the push is written.
    pub async fn note_push(&self, id: LeaseId) -> Result<(), StoreError> {
        self.quiet_since.lock().remove(&id);
        if self.damage_at_start.lock().get(&id).is_none() {
            let is_first = self.store.lease(id).await?.is_none();
            let damaged = self.store.usage().damaged_chunks;
            self.damage_at_start.lock().get_or_insert(id, || is_first.then_some(damaged));
        }
        Ok(())
    }

    /// Whether this node can tell that it still has everything that it was pushed under a lease.
    pub fn has_kept_all(&self, id: &LeaseId) -> bool {
        self.damage_at_start.lock().peek(id) == Some(&Some(self.store.usage().damaged_chunks))
    }

    /// Starts a timer for each of `open` that has none, and drops all others.
    pub fn follow(&self, open: &[Lease]) {
        let mut quiet_since = self.quiet_since.lock();
        let since = |lease: &Lease| (lease.id(), quiet_since.get(&lease.id()).copied().unwrap_or_else(Instant::now));
        *quiet_since = open.iter().map(since).collect();
    }

    pub fn quiet_for(&self, time: Duration) -> Vec<LeaseId> {
        self.quiet_since.lock().iter().filter(|(_, since)| since.elapsed() > time).map(|(id, _)| *id).collect()
    }

    pub async fn reclaim(&self, ids: Vec<LeaseId>) -> Result<(), StoreError> {
        for id in &ids {
            self.reclaimed.lock().put(*id, ());
            self.damage_at_start.lock().put(*id, None);
        }
        self.store.expire(ids).await
    }

    pub fn was_reclaimed(&self, id: &LeaseId) -> bool {
        self.reclaimed.lock().contains(id)
    }
}
