//! A notebook in memory.

use std::collections::BTreeMap;

use async_trait::async_trait;
use parking_lot::Mutex;
use skep_protocol::world::{Note, Notebook, Shelf, StoreError};

type Entries = BTreeMap<(Shelf, Vec<u8>), Vec<u8>>;

/// Survives a node's restart for as long as its owner keeps it.
#[derive(Default)]
pub struct MemoryNotebook {
    entries: Mutex<Entries>,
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
        for Note { shelf, key, value } in notes {
            match value {
                Some(value) => entries.insert((shelf, key), value),
                None => entries.remove(&(shelf, key)),
            };
        }
        Ok(())
    }
}
