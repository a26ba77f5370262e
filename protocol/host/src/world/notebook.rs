//! Small durable state.

use async_trait::async_trait;

use super::StoreError;

/// A key space of the notebook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shelf(pub &'static str);

/// One change to the notebook.
#[derive(Clone, Debug)]
pub struct Note {
    /// Where it goes.
    pub shelf: Shelf,
    /// Its key.
    pub key: Vec<u8>,
    /// Its new value, or `None` to remove it.
    pub value: Option<Vec<u8>>,
}

/// Ordered keys and values that survive a crash.
#[async_trait]
pub trait Notebook: Send + Sync {
    /// Up to `limit` entries in key order, from the key `from` on.
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError>;

    /// Applies all of `notes` or none, and returns once they are on disk.
    async fn write(&self, notes: Vec<Note>) -> Result<(), StoreError>;
}

#[doc(hidden)]
impl dyn Notebook {
    pub async fn get(&self, shelf: Shelf, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError> {
        let first = self.scan(shelf, key.to_vec(), 1).await?.pop();
        Ok(first.and_then(|(found, value)| (found == key).then_some(value)))
    }

    /// A write of one note. `None` removes it.
    pub async fn set(&self, shelf: Shelf, key: &[u8], value: Option<Vec<u8>>) -> Result<(), StoreError> {
        self.write(vec![Note { shelf, key: key.to_vec(), value }]).await
    }
}
