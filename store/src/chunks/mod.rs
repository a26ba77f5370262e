//! The chunk store. Its truth is two slot files of self-describing `records`, and its `index` is a cache of them.
//!
//! One thread, the `writer`, owns all changes. It makes them through the `engine`, and acknowledges each once it is
//! synced. Readers run on tokio's blocking threads and see only what is durable. An unclean stop loses nothing that was
//! acknowledged.
//!
//! This file is the handle: it reads by itself, and queues changes for the writer.

pub(crate) mod directory;
pub(crate) mod engine;
mod index;
pub(crate) mod place;
pub(crate) mod records;
mod slot_file;
mod usage;
mod writer;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use skep_coding::{Address, Chunk};
use skep_host::world::{Batch, Store, StoreError, Summary, Usage};
use skep_host::{Holding, Lease, LeaseId, Prefix};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use crate::capacity::Capacity;
use crate::disk::{Fault, Reserve, Result, blocking, guarded};
use directory::Directory;
use index::{Tag, View};
use records::{chunk, holding, lease};
use slot_file::SlotFile;
use writer::{Job, Shared, Task, Writer};

/// Changes that may wait for the writer. Further callers wait for a permit.
const QUEUED_JOBS: usize = 64;
/// Reads in progress, each on a thread of its own.
const READERS: usize = 8;
/// How long a read that needs the writer waits for one that gets nothing done. Well within a peer's deadline.
const READER_PATIENCE: Duration = Duration::from_secs(3);
/// The same for dropping the store.
const DROP_PATIENCE: Duration = Duration::from_secs(30);

/// A [`Store`] in a directory.
///
/// Dropping it waits for the queued changes, unless the disk hangs. Without [`DiskStore::close`], the next start
/// replays the latest ones.
pub struct DiskStore {
    shared: Arc<Shared>,
    queue_permits: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    writer: Option<(SyncSender<Job>, JoinHandle<()>)>,
    /// The writer's progress when a read last gave up on it.
    stalled_at: AtomicU64,
    closing: AtomicBool,
}

impl DiskStore {
    /// Opens or creates the store in `dir`, which will occupy at most `capacity_bytes`.
    ///
    /// This blocks, and reads the whole store if the index has to be rebuilt.
    pub fn open(dir: &Path, capacity_bytes: Option<u64>) -> Result<DiskStore, StoreError> {
        DiskStore::start(dir, capacity_bytes).map_err(|fault| fault.during(&format!("open the store in {dir:?}")))
    }

    /// Finishes the queued changes, checkpoints the index and frees the directory. Later calls on the store fail.
    pub async fn close(&self) {
        self.closing.store(true, Ordering::Relaxed);
        let _ = self.submit(Task::Close).await;
    }

    /// Lets releases spend `reserve` when the disk is full.
    #[doc(hidden)]
    pub fn use_reserve(&self, reserve: Reserve) {
        let _ = self.shared.directory.reserve.set(reserve);
    }

    pub(crate) fn capacity(&self) -> Arc<Capacity> {
        self.shared.directory.capacity.clone()
    }

    fn start(dir: &Path, capacity_bytes: Option<u64>) -> Result<DiskStore> {
        let writer = Writer::open(Arc::new(Directory::open(dir, capacity_bytes)?))?;
        let shared = writer.shared.clone();
        let (queue, jobs) = sync_channel(QUEUED_JOBS);
        let thread = thread::Builder::new().name("skep-store".into()).spawn(move || writer.run(jobs))?;
        let queue_permits = Arc::new(Semaphore::new(QUEUED_JOBS));
        let readers = Arc::new(Semaphore::new(READERS));
        let stalled_at = AtomicU64::new(u64::MAX);
        Ok(DiskStore {
            shared,
            queue_permits,
            readers,
            writer: Some((queue, thread)),
            stalled_at,
            closing: false.into(),
        })
    }

    async fn submit(&self, task: Task) -> Result<Vec<LeaseId>> {
        let _permit = self.queue_permits.clone().acquire_owned().await.map_err(closed)?;
        let (reply, outcome) = oneshot::channel();
        let (queue, _) = self.writer.as_ref().ok_or_else(|| closed(()))?;
        queue.try_send(Job { task, reply, _permit }).map_err(closed)?;
        outcome.await.map_err(closed)?
    }

    /// Submits on behalf of a read, which does not wait for a writer that hangs.
    async fn submit_for_reader(&self, task: Task) -> Result<()> {
        let mut outcome = std::pin::pin!(self.submit(task));
        loop {
            let progress = self.shared.progress.count();
            if progress == self.stalled_at.load(Ordering::Relaxed) {
                return Err(Fault::Io("writes hang".into()));
            }
            match timeout(READER_PATIENCE, &mut outcome).await {
                Ok(outcome) => return outcome.map(drop),
                Err(_) => self.stalled_at.store(progress, Ordering::Relaxed),
            }
        }
    }

    async fn query<T: Send + 'static>(&self, query: impl Fn(&View) -> Result<T> + Send + Sync + 'static) -> Result<T> {
        self.read(query, |_, found| Ok(found)).await
    }

    /// Runs `query` on the index, and then `finish` with no lock held. If the index fails, it is recovered and asked
    /// once more.
    async fn read<F: 'static, T: Send + 'static>(
        &self,
        query: impl Fn(&View) -> Result<F> + Send + Sync + 'static,
        finish: impl Fn(&SlotFile, F) -> Result<T> + Send + Copy + 'static,
    ) -> Result<T> {
        let query = Arc::new(query);
        let mut recovered = false;
        loop {
            let permit = self.readers.clone().acquire_owned().await.map_err(closed)?;
            let shared = self.shared.clone();
            let query = query.clone();
            let outcome = blocking(move || {
                let _permit = permit;
                // A failure names the view that it met, so that the writer recovers only once for all readers.
                let view = shared.view.read();
                let found = guarded(|| query(&view.read())).map_err(|fault| (view.clone(), fault));
                drop(view);
                Ok(found.map(|found| finish(&shared.directory.slots, found)))
            });
            match outcome.await? {
                Ok(finished) => return finished,
                Err((_, fault)) if recovered => return Err(fault),
                Err((view, fault)) => self.submit_for_reader(Task::Recover(view, fault)).await?,
            }
            recovered = true;
        }
    }
}

fn closed<E>(_: E) -> Fault {
    Fault::Io("the store is closed".into())
}

#[async_trait]
impl Store for DiskStore {
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>, StoreError> {
        let count = addresses.len();
        let locate = move |view: &View| chunk::locate(view, &addresses);
        let (chunks, suspects) = self.read(locate, move |slots, located| chunk::read(slots, located, count)).await?;
        if (!suspects.is_empty() || self.shared.directory.slots.has_unreadable_pages())
            && let Err(fault) = self.submit_for_reader(Task::DropDamaged(suspects)).await
        {
            tracing::warn!(?fault, "the store could not drop damaged chunks");
        }
        Ok(chunks)
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>, StoreError> {
        let holds = move |view: &View, address| match &lease {
            Some(lease) => Ok(holding::get(view, &address, lease)?.is_some()),
            None => Ok(chunk::get(view, &address)?.is_some()),
        };
        Ok(self.query(move |view| addresses.iter().map(|address| holds(view, *address)).collect()).await?)
    }

    async fn write(&self, batch: Batch) -> Result<Vec<LeaseId>, StoreError> {
        Ok(self.submit(Task::Write(batch)).await?)
    }

    async fn discard(&self, holdings: Vec<Holding>) -> Result<(), StoreError> {
        Ok(self.submit(Task::Discard(holdings)).await.map(drop)?)
    }

    async fn expire(&self, ids: Vec<LeaseId>) -> Result<(), StoreError> {
        Ok(self.submit(Task::Expire(ids)).await.map(drop)?)
    }

    async fn leases(&self, ids: Vec<LeaseId>) -> Result<Vec<Option<Lease>>, StoreError> {
        Ok(self.query(move |view| ids.iter().map(|id| Ok(lease::get(view, id)?.map(|it| it.lease))).collect()).await?)
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>, StoreError> {
        Ok(self.query(move |view| lease::list_open(view, from, limit)).await?)
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>, StoreError> {
        Ok(self.query(move |view| lease::list_released(view, prefix, limit)).await?)
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.query(move |view| holding::list(view, Tag::Chunk, prefix, after, limit)).await?)
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.query(move |view| holding::list(view, Tag::Root, Prefix::ALL, after, limit)).await?)
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        Ok(self.query(move |view| prefixes.iter().map(|prefix| holding::summarize(view, *prefix)).collect()).await?)
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        Ok(self
            .query(move |view| prefixes.iter().map(|prefix| lease::summarize_released(view, *prefix)).collect())
            .await?)
    }

    fn usage(&self) -> Usage {
        // A copy, so that the lock is not held while the disk is asked.
        let report = *self.shared.report.lock();
        report.usage(&self.shared.directory)
    }

    fn progress(&self) -> u64 {
        self.shared.progress.count()
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        let Some((queue, thread)) = self.writer.take() else { return };
        drop(queue);
        // Whoever closed it has waited for as long as they wanted to.
        let patience = if *self.closing.get_mut() { Duration::ZERO } else { DROP_PATIENCE };
        let mut progress = self.progress();
        let mut since = Instant::now();
        while !thread.is_finished() && since.elapsed() < patience {
            thread::sleep(Duration::from_millis(1));
            if progress != self.progress() {
                progress = self.progress();
                since = Instant::now();
            }
        }
    }
}
