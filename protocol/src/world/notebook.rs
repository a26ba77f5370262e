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
