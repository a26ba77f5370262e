//! Recently fetched and forwarded chunks. They are in memory only, and never count as a copy.

use lru::LruCache;
use parking_lot::Mutex;
use skep_coding::{Address, Chunk, MAX_CHUNK_BYTES};

use crate::memory::lazy_lru;

pub(crate) struct Cache(Option<Mutex<LruCache<Address, Chunk>>>);

impl Cache {
    pub fn new(bytes: u64) -> Cache {
        let chunks = usize::try_from(bytes / MAX_CHUNK_BYTES as u64).unwrap_or(usize::MAX);
        Cache((chunks > 0).then(|| lazy_lru(chunks).into()))
    }

    pub fn get(&self, address: &Address) -> Option<Chunk> {
        self.0.as_ref()?.lock().get(address).cloned()
    }

    pub fn keep(&self, chunk: &Chunk) {
        if let Some(cache) = &self.0 {
            let chunk = chunk.detached();
            cache.lock().put(chunk.address(), chunk);
        }
    }

    pub fn clear(&self) {
        self.0.iter().for_each(|cache| cache.lock().clear());
    }

    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |cache| cache.lock().len())
    }
}
