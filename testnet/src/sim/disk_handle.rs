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

use super::disk::{Disk, Outcome, Part, WriteTime, io_error};
use super::link::Latch;

type Done<T = ()> = Result<T, StoreError>;

#[derive(Clone)]
pub(super) struct Mount(Arc<Shared>);

struct Shared {
    disk: Arc<Disk>,
    ended: Latch,
    /// By part. Changes land in the order in which they were asked for.
    queues: [Queue; Part::ALL.len()],
}

#[derive(Default)]
struct Queue {
    /// Cloned by each change that waits.
    ticket: Arc<()>,
    turn: Mutex<()>,
}

fn machine_is_off() -> StoreError {
    StoreError::Failed("the machine is off".into())
}

impl Mount {
    pub fn new(disk: Arc<Disk>) -> Mount {
        Mount(Arc::new(Shared { disk, ended: Latch::default(), queues: Default::default() }))
    }

    pub fn end(&self) {
        self.0.ended.set();
    }

    /// The disk, as soon as it answers.
    async fn disk(&self) -> Done<&Disk> {
        if self.0.disk.is_hung() {
            self.0.ended.unless(self.0.disk.answers()).await;
        }
        if self.0.ended.is_set() { Err(machine_is_off()) } else { Ok(&self.0.disk) }
    }

    async fn writable_disk(&self) -> Done<Arc<Disk>> {
        self.disk().await?.check_writable().map(|()| self.0.disk.clone())
    }

    async fn change<T: Send + 'static, F: Future<Output = Done<T>> + Send>(
        &self,
        part: Part,
        time: Option<WriteTime>,
        apply: impl FnOnce(Arc<Disk>) -> F + Send + 'static,
    ) -> Done<T> {
        let ticket = self.0.queues[part as usize].ticket.clone();
        let is_alone = Arc::strong_count(&ticket) == 2;
        if time.is_none() && is_alone && !self.0.disk.is_hung() {
            return apply(self.writable_disk().await?).await;
        }
        // A task of its own, since a disk goes on with a write whose caller has given up.
        let mount = self.clone();
        let landing = tokio::spawn(async move {
            let _ticket = ticket;
            let landed = {
                let _turn = mount.0.queues[part as usize].turn.lock().await;
                if let Some(time) = &time {
                    sleep(time.before).await;
                }
                apply(mount.writable_disk().await?).await
            };
            if let Some(time) = time {
                sleep(time.after).await;
            }
            mount.disk().await.and(landed)
        });
        landing.await.unwrap_or_else(|_| Err(machine_is_off()))
    }

    /// A change that ends in a sync.
    async fn commit<T: Send + 'static, F: Future<Output = Done<T>> + Send>(
        &self,
        part: Part,
        apply: impl FnOnce(Arc<Disk>) -> F + Send + 'static,
    ) -> Done<T> {
        let synced = move |disk: Arc<Disk>| async move {
            match disk.draw_sync(part) {
                Outcome::Done => apply(disk).await,
                Outcome::FailedAndLanded => apply(disk).await.and(Err(io_error())),
                Outcome::FailedAndLost => Err(io_error()),
            }
        };
        self.change(part, self.0.disk.draw_write_time(), synced).await
    }
}

#[async_trait]
impl Store for Mount {
    async fn get(&self, addresses: Vec<Address>) -> Done<Vec<Option<Chunk>>> {
        self.disk().await?.store.get(addresses).await
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Done<Vec<bool>> {
        self.disk().await?.store.holds(addresses, lease).await
    }

    async fn write(&self, batch: Batch) -> Done<Vec<LeaseId>> {
        self.commit(Part::Store, |disk| async move { disk.store.write(batch).await }).await
    }

    async fn discard(&self, holdings: Vec<Holding>) -> Done {
        self.commit(Part::Store, |disk| async move { disk.store.discard(holdings).await }).await
    }

    async fn expire(&self, ids: Vec<LeaseId>) -> Done {
        self.commit(Part::Store, |disk| async move { disk.store.expire(ids).await }).await
    }

    async fn leases(&self, ids: Vec<LeaseId>) -> Done<Vec<Option<Lease>>> {
        self.disk().await?.store.leases(ids).await
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Done<Vec<Lease>> {
        self.disk().await?.store.open_leases(from, limit).await
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Done<Vec<Lease>> {
        self.disk().await?.store.releases(prefix, limit).await
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Done<Vec<Holding>> {
        self.disk().await?.store.holdings(prefix, after, limit).await
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Done<Vec<Holding>> {
        self.disk().await?.store.roots(after, limit).await
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Done<Vec<Summary>> {
        self.disk().await?.store.summarize_holdings(prefixes).await
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Done<Vec<Summary>> {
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
impl Notebook for Mount {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Done<Vec<(Vec<u8>, Vec<u8>)>> {
        self.disk().await?.notebook.scan(shelf, from, limit).await
    }

    async fn write(&self, notes: Vec<Note>) -> Done {
        self.commit(Part::Notebook, |disk| async move { disk.notebook.write(notes).await }).await
    }
}

#[async_trait]
impl Files for Mount {
    async fn read(&self, name: &str, offset: u64, length: usize) -> Done<Bytes> {
        self.disk().await?.files.read(name, offset, length).await
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Done {
        let name = name.to_owned();
        self.change(Part::Files, None, move |disk| async move { disk.files.write(&name, offset, bytes).await }).await
    }

    async fn erase(&self, name: &str, range: Range<u64>) -> Done {
        let name = name.to_owned();
        self.change(Part::Files, None, |disk| async move { disk.files.erase(&name, range).await }).await
    }

    async fn truncate(&self, name: &str, length: u64) -> Done {
        let name = name.to_owned();
        self.change(Part::Files, None, move |disk| async move { disk.files.truncate(&name, length).await }).await
    }

    async fn remove(&self, name: &str) -> Done {
        let name = name.to_owned();
        self.change(Part::Files, None, |disk| async move { disk.files.remove(&name).await }).await
    }

    async fn sync(&self, names: Vec<String>) -> Done {
        let sync = |disk: Arc<Disk>| async move {
            if disk.draw_sync(Part::Files) == Outcome::Done {
                return disk.files.sync(names).await;
            }
            disk.files.fail_sync(&names);
            Err(io_error())
        };
        self.change(Part::Files, self.0.disk.draw_write_time(), sync).await
    }

    async fn list(&self, folder: &str) -> Done<Vec<FileInfo>> {
        self.disk().await?.files.list(folder).await
    }

    fn room(&self) -> u64 {
        self.0.disk.files.room()
    }
}
