//! Generations that were just written, kept in memory until they are synced. After a failed sync the system may drop
//! its own copy at any moment.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::drive::content::Hash;

/// What is written between two flushes at about 150 MB/s. The rest is left to the system's cache.
const MOST_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct Fresh {
    generations: BTreeMap<Hash, Bytes>,
    bytes: usize,
}

impl Fresh {
    pub fn get(&self, hash: &Hash) -> Option<Bytes> {
        self.generations.get(hash).cloned()
    }

    /// Keeps it if there is room.
    pub fn offer(&mut self, hash: Hash, bytes: &Bytes) {
        if self.bytes + bytes.len() <= MOST_BYTES {
            self.keep(hash, bytes.clone());
        }
    }

    pub fn keep(&mut self, hash: Hash, bytes: Bytes) {
        self.forget(&hash);
        self.bytes += bytes.len();
        self.generations.insert(hash, bytes);
    }

    pub fn forget(&mut self, hash: &Hash) {
        self.bytes -= self.generations.remove(hash).map_or(0, |bytes| bytes.len());
    }
}
