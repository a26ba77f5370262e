//! The store, the notebook and the files, with every call going through the [`Watcher`].

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{Address, Chunk};

use super::watcher::{Operation, Watcher};
use crate::world::{Batch, FileInfo, Files, Note, Notebook, Shelf, Store, StoreError, Summary, Usage};
use crate::{Holding, Lease, LeaseId, Prefix};

type Result<T = ()> = std::result::Result<T, StoreError>;

pub(crate) struct Watched<T: ?Sized> {
    watcher: Arc<Watcher>,
    inner: Arc<T>,
}

impl<T: ?Sized> Watched<T> {
    pub fn new(watcher: &Arc<Watcher>, inner: Arc<T>) -> Arc<Watched<T>> {
        Arc::new(Watched { watcher: watcher.clone(), inner })
    }
}

impl Watcher {
    /// Gives the calls to another notebook the same deadlines, and notes their failures.
    pub fn watch_notebook(self: &Arc<Self>, notebook: Arc<dyn Notebook>) -> Arc<dyn Notebook> {
        Watched::new(self, notebook)
    }

    /// Watches `files`, and probes them when they are in doubt.
    pub fn watch_files(self: &Arc<Self>, files: Arc<dyn Files>) -> Arc<dyn Files> {
        *self.files.lock() = Some(files.clone());
        Watched::new(self, files)
    }
}

#[async_trait]
impl Store for Watched<dyn Store> {
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>> {
        let mut wait = self.watcher.wait(Operation::ReadChunks);
        wait.chunks = addresses.clone();
        wait.bound_where(self.inner.get(addresses), |chunks| chunks.iter().any(Option::is_some)).await
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.holds(addresses, lease)).await
    }

    async fn write(&self, batch: Batch) -> Result<Vec<LeaseId>> {
        self.watcher.wait(Operation::WriteStore).bound(self.inner.write(batch)).await
    }

    async fn discard(&self, holdings: Vec<Holding>) -> Result {
        self.watcher.wait(Operation::WriteStore).bound(self.inner.discard(holdings)).await
    }

    async fn expire(&self, ids: Vec<LeaseId>) -> Result {
        self.watcher.wait(Operation::WriteStore).bound(self.inner.expire(ids)).await
    }

    async fn leases(&self, ids: Vec<LeaseId>) -> Result<Vec<Option<Lease>>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.leases(ids)).await
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.open_leases(from, limit)).await
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.releases(prefix, limit)).await
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.holdings(prefix, after, limit)).await
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.roots(after, limit)).await
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.summarize_holdings(prefixes)).await
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>> {
        self.watcher.wait(Operation::ReadIndex).bound(self.inner.summarize_releases(prefixes)).await
    }

    fn usage(&self) -> Usage {
        self.inner.usage()
    }

    fn progress(&self) -> u64 {
        self.inner.progress()
    }
}

#[async_trait]
impl Notebook for Watched<dyn Notebook> {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.watcher.wait(Operation::ReadNotebook).bound(self.inner.scan(shelf, from, limit)).await
    }

    async fn write(&self, notes: Vec<Note>) -> Result {
        self.watcher.wait(Operation::WriteNotebook).bound(self.inner.write(notes)).await
    }
}

#[async_trait]
impl Files for Watched<dyn Files> {
    async fn read(&self, name: &str, offset: u64, length: usize) -> Result<Bytes> {
        self.watcher.wait(Operation::ReadFiles).bound(self.inner.read(name, offset, length)).await
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result {
        self.watcher.note_unsynced(bytes.len());
        self.watcher.wait(Operation::WriteFiles).bound(self.inner.write(name, offset, bytes)).await
    }

    async fn erase(&self, name: &str, range: Range<u64>) -> Result {
        self.watcher.wait(Operation::WriteFiles).bound(self.inner.erase(name, range)).await
    }

    async fn truncate(&self, name: &str, length: u64) -> Result {
        self.watcher.wait(Operation::WriteFiles).bound(self.inner.truncate(name, length)).await
    }

    async fn remove(&self, name: &str) -> Result {
        self.watcher.wait(Operation::WriteFiles).bound(self.inner.remove(name)).await
    }

    async fn sync(&self, names: Vec<String>) -> Result {
        self.watcher.begin_sync();
        let synced = self.watcher.wait(Operation::WriteFiles).bound(self.inner.sync(names)).await;
        self.watcher.end_sync();
        synced
    }

    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>> {
        self.watcher.wait(Operation::ReadFiles).bound(self.inner.list(folder)).await
    }

    fn room(&self) -> u64 {
        self.inner.room()
    }
}
