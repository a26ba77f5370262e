//! The order in which cached generations are evicted: the least recently used first.
//!
//! A whole generation that the device does not answer for, and that nothing has pinned, is cache.

use lru::LruCache;

use crate::drive::content::Hash;

pub struct Cache {
    lengths: LruCache<Hash, u64>,
    bytes: u64,
}

impl Default for Cache {
    fn default() -> Cache {
        Cache { lengths: LruCache::unbounded(), bytes: 0 }
    }
}

impl Cache {
    /// Puts a generation last if it has a `length`, and else takes it out.
    pub(super) fn set(&mut self, hash: Hash, length: Option<u64>) {
        self.bytes -= self.lengths.pop(&hash).unwrap_or(0);
        if let Some(length) = length {
            self.lengths.put(hash, length);
            self.bytes += length;
        }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn contains(&self, hash: &Hash) -> bool {
        self.lengths.contains(hash)
    }

    pub fn oldest(&self) -> Option<Hash> {
        self.lengths.peek_lru().map(|(hash, _)| *hash)
    }
}
