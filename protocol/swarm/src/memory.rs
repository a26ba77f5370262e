//! Bounded memories.

use std::hash::Hash;
use std::num::NonZeroUsize;

use lru::LruCache;

/// A cache of at most `entries` that allocates as it fills. `LruCache::new` takes its whole table at once.
pub(crate) fn lazy_lru<K: Hash + Eq, V>(entries: usize) -> LruCache<K, V> {
    let mut cache = LruCache::unbounded();
    cache.resize(NonZeroUsize::new(entries).unwrap_or(NonZeroUsize::MIN));
    cache
}
