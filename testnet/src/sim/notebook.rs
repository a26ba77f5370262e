//! A notebook in memory.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use parking_lot::Mutex;
use skep_protocol::world::{Note, Notebook, Shelf, StoreError};

type Entries = BTreeMap<(Shelf, Vec<u8>), Vec<u8>>;

/// Survives a node's restart for as long as its owner keeps it.
#[derive(Default)]
pub struct MemoryNotebook {
    entries: Mutex<Entries>,
    is_disk_full: AtomicBool,
}

impl MemoryNotebook {
    pub(super) fn set_disk_full(&self, is_full: bool) {
        self.is_disk_full.store(is_full, Ordering::Relaxed);
    }

    pub(super) fn copy_from(&self, other: &MemoryNotebook) {
        self.entries.lock().clone_from(&other.entries.lock());
    }
}

#[async_trait]
impl Notebook for MemoryNotebook {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        let entries = self.entries.lock();
        let on_shelf = entries.range((shelf, from)..).take_while(|((other, _), _)| *other == shelf);
        Ok(on_shelf.take(limit).map(|((_, key), value)| (key.clone(), value.clone())).collect())
    }

    async fn write(&self, notes: Vec<Note>) -> Result<(), StoreError> {
        let mut entries = self.entries.lock();
        let is_new = |note: &Note| !entries.contains_key(&(note.shelf, note.key.clone()));
        let only_grows = || notes.iter().all(|note| note.value.is_some()) && notes.iter().any(is_new);
        if self.is_disk_full.load(Ordering::Relaxed) && only_grows() {
            return Err(StoreError::Full);
        }
        for Note { shelf, key, value } in notes {
            match value {
                Some(value) => entries.insert((shelf, key), value),
                None => entries.remove(&(shelf, key)),
            };
        }
        Ok(())
    }
}
