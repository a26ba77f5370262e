//! A [`Disk`] as one run of a node has it. Once that run ends, nothing that it left behind can reach the disk.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{Address, Chunk};
use skep_protocol::world::{Batch, FileInfo, Files, Note, Notebook, Shelf, Store, StoreError, Summary, Usage};
use skep_protocol::{Holding, Lease, LeaseId, Prefix};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::disk::{Disk, Part, SyncOutcome, WriteTime, io_error};
use super::link::Latch;

type Result<T = ()> = std::result::Result<T, StoreError>;

#[derive(Clone)]
pub(super) struct DiskHandle(Arc<Shared>);

struct Shared {
    disk: Arc<Disk>,
    ended: Latch,
    /// By part. Changes land in the order in which they were asked for.
    queues: [Queue; Part::ALL.len()],
}

#[derive(Default)]
struct Queue {
    /// Cloned by each change that waits.
    waiter: Arc<()>,
    turn: Mutex<()>,
}

fn machine_is_off() -> StoreError {
    StoreError::Failed("the machine is off".into())
}

impl DiskHandle {
    pub fn new(disk: Arc<Disk>) -> DiskHandle {
        DiskHandle(Arc::new(Shared { disk, ended: Latch::default(), queues: Default::default() }))
    }

    pub fn end(&self) {
        self.0.ended.set();
    }

    /// The disk, as soon as it answers.
    async fn disk(&self) -> Result<&Disk> {
        if self.0.disk.is_hung() {
            self.0.ended.unless(self.0.disk.answers()).await;
        }
        if self.0.ended.is_set() { Err(machine_is_off()) } else { Ok(&self.0.disk) }
    }

    async fn writable_disk(&self) -> Result<Arc<Disk>> {
        self.disk().await?.check_writable().map(|()| self.0.disk.clone())
    }

    async fn change<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
        &self,
        part: Part,
        time: Option<WriteTime>,
        apply: impl FnOnce(Arc<Disk>) -> F + Send + 'static,
    ) -> Result<T> {
        let waiter = self.0.queues[part as usize].waiter.clone();
        // The queue's own clone, and this one.
        let is_alone = Arc::strong_count(&waiter) == 2;
        if time.is_none() && is_alone && !self.0.disk.is_hung() {
            return apply(self.writable_disk().await?).await;
        }
        // A task of its own, since a disk goes on with a write whose caller has given up.
        let handle = self.clone();
        let landing = tokio::spawn(async move {
            let _waiter = waiter;
            let landed = {
                let _turn = handle.0.queues[part as usize].turn.lock().await;
                if let Some(time) = &time {
                    sleep(time.before).await;
                }
                apply(handle.writable_disk().await?).await
            };
            if let Some(time) = time {
                sleep(time.after).await;
            }
            handle.disk().await.and(landed)
        });
        landing.await.unwrap_or_else(|_| Err(machine_is_off()))
    }

    /// A change that ends in a sync.
    async fn commit<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
        &self,
        part: Part,
        apply: impl FnOnce(Arc<Disk>) -> F + Send + 'static,
    ) -> Result<T> {
        let synced = move |disk: Arc<Disk>| async move {
            match disk.draw_sync(part) {
                SyncOutcome::Done => apply(disk).await,
                SyncOutcome::FailedAndLanded => apply(disk).await.and(Err(io_error())),
                SyncOutcome::FailedAndLost => Err(io_error()),
            }
        };
        self.change(part, self.0.disk.draw_write_time(), synced).await
    }
}

#[async_trait]
impl Store for DiskHandle {
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>> {
        self.disk().await?.store.get(addresses).await
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>> {
        self.disk().await?.store.holds(addresses, lease).await
    }

    async fn write(&self, batch: Batch) -> Result<Vec<LeaseId>> {
        self.commit(Part::Store, |disk| async move { disk.store.write(batch).await }).await
    }

    async fn discard(&self, holdings: Vec<Holding>) -> Result {
        self.commit(Part::Store, |disk| async move { disk.store.discard(holdings).await }).await
    }

    async fn expire(&self, ids: Vec<LeaseId>) -> Result {
        self.commit(Part::Store, |disk| async move { disk.store.expire(ids).await }).await
    }

    async fn leases(&self, ids: Vec<LeaseId>) -> Result<Vec<Option<Lease>>> {
        self.disk().await?.store.leases(ids).await
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>> {
        self.disk().await?.store.open_leases(from, limit).await
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>> {
        self.disk().await?.store.releases(prefix, limit).await
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
        self.disk().await?.store.holdings(prefix, after, limit).await
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>> {
        self.disk().await?.store.roots(after, limit).await
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>> {
        self.disk().await?.store.summarize_holdings(prefixes).await
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>> {
        self.disk().await?.store.summarize_releases(prefixes).await
    }

    fn usage(&self) -> Usage {
        self.0.disk.store.usage()
    }

    fn progress(&self) -> u64 {
        self.0.disk.progress()
    }
}

#[async_trait]
impl Notebook for DiskHandle {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        self.disk().await?.notebook.scan(shelf, from, limit).await
    }

    async fn write(&self, notes: Vec<Note>) -> Result {
        self.commit(Part::Notebook, |disk| async move { disk.notebook.write(notes).await }).await
    }
}

#[async_trait]
impl Files for DiskHandle {
    async fn read(&self, name: &str, offset: u64, length: usize) -> Result<Bytes> {
        self.disk().await?.files.read(name, offset, length).await
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result {
        let name = name.to_owned();
        self.change(Part::Files, None, move |disk| async move { disk.files.write(&name, offset, bytes).await }).await
    }

    async fn erase(&self, name: &str, range: Range<u64>) -> Result {
        let name = name.to_owned();
        self.change(Part::Files, None, |disk| async move { disk.files.erase(&name, range).await }).await
    }

    async fn truncate(&self, name: &str, length: u64) -> Result {
        let name = name.to_owned();
        self.change(Part::Files, None, move |disk| async move { disk.files.truncate(&name, length).await }).await
    }

    async fn remove(&self, name: &str) -> Result {
        let name = name.to_owned();
        self.change(Part::Files, None, |disk| async move { disk.files.remove(&name).await }).await
    }

    async fn sync(&self, names: Vec<String>) -> Result {
        let sync = |disk: Arc<Disk>| async move {
            if disk.draw_sync(Part::Files) == SyncOutcome::Done {
                return disk.files.sync(names).await;
            }
            disk.files.fail_sync(&names);
            Err(io_error())
        };
        self.change(Part::Files, self.0.disk.draw_write_time(), sync).await
    }

    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>> {
        self.disk().await?.files.list(folder).await
    }

    fn room(&self) -> u64 {
        self.0.disk.files.room()
    }
}
