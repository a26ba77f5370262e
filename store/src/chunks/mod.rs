//! The store's handle: it reads by itself, and queues changes for the writer.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use skep_coding::{Address, Chunk};
use skep_protocol::world::{Batch, Store, StoreError, Summary, Usage};
use skep_protocol::{Holding, Lease, LeaseId, Prefix};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::timeout;

use super::directory::Directory;
use super::entry::{Entries, Tag};
use super::fault::{Fault, Result, blocking, guarded};
use super::record::{self, SLOT_BYTES};
use super::reserve::Reserve;
use super::slot_file::SlotFile;
use super::space::Space;
use super::view::View;
use super::writer::{Job, Shared, Task, Writer};

/// Changes that may wait for the writer. Further callers wait for a place.
const QUEUED_JOBS: usize = 64;
/// Reads in progress, each on a thread of its own.
const READERS: usize = 8;
/// How long a read that needs the writer waits for one that gets nothing done. Well within a peer's deadline.
const READER_PATIENCE: Duration = Duration::from_secs(3);
/// The same for dropping the store.
const DROP_PATIENCE: Duration = Duration::from_secs(30);

/// A [`Store`] in a directory.
///
/// Dropping it waits for the queued changes, unless the disk hangs. Without [`DiskStore::close`], the next start replays
/// the latest ones.
pub struct DiskStore {
    shared: Arc<Shared>,
    places: Arc<Semaphore>,
    readers: Arc<Semaphore>,
    writer: Option<(SyncSender<Job>, JoinHandle<()>)>,
    /// The writer's pulse when a read last gave up on it.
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

    /// Lets releases draw on `reserve` when the disk is full.
    #[doc(hidden)]
    pub fn use_reserve(&self, reserve: Reserve) {
        let _ = self.shared.directory.reserve.set(reserve);
    }

    pub(super) fn space(&self) -> Arc<Space> {
        self.shared.space.clone()
    }

    fn start(dir: &Path, capacity_bytes: Option<u64>) -> Result<DiskStore> {
        let writer = Writer::open(Directory::open(dir)?, capacity_bytes)?;
        let shared = writer.shared.clone();
        let (queue, jobs) = sync_channel(QUEUED_JOBS);
        let thread = thread::Builder::new().name("skep-store".into()).spawn(move || writer.run(jobs))?;
        let (places, readers) = (Arc::new(Semaphore::new(QUEUED_JOBS)), Arc::new(Semaphore::new(READERS)));
        let stalled_at = AtomicU64::new(u64::MAX);
        Ok(DiskStore { shared, places, readers, writer: Some((queue, thread)), stalled_at, closing: false.into() })
    }

    async fn submit(&self, task: Task) -> Result<Vec<LeaseId>> {
        let _permit = self.places.clone().acquire_owned().await.map_err(closed)?;
        let (reply, outcome) = oneshot::channel();
        let (queue, _) = self.writer.as_ref().ok_or_else(|| closed(()))?;
        queue.try_send(Job { task, reply, _permit }).map_err(closed)?;
        outcome.await.map_err(closed)?
    }

    /// Submits on behalf of a read, which does not wait for a writer that hangs.
    async fn submit_for_reader(&self, task: Task) -> Result<()> {
        let mut outcome = std::pin::pin!(self.submit(task));
        loop {
            let pulse = self.shared.pulse.count();
            if pulse == self.stalled_at.load(Ordering::Relaxed) {
                return Err(Fault::Io("writes hang".into()));
            }
            match timeout(READER_PATIENCE, &mut outcome).await {
                Ok(outcome) => return outcome.map(drop),
                Err(_) => self.stalled_at.store(pulse, Ordering::Relaxed),
            }
        }
    }

    async fn look<T: Send + 'static>(&self, query: impl Fn(&View) -> Result<T> + Send + Sync + 'static) -> Result<T> {
        self.read(query, |_, found| Ok(found)).await
    }

    /// Runs `query` on the index, and then `finish` with no lock held. If the index fails, it is recovered and asked
    /// once more.
    async fn read<F: 'static, T: Send + 'static>(
        &self,
        query: impl Fn(&View) -> Result<F> + Send + Sync + 'static,
        finish: fn(&SlotFile, F) -> Result<T>,
    ) -> Result<T> {
        let query = Arc::new(query);
        let mut recovered = false;
        loop {
            let permit = self.readers.clone().acquire_owned().await.map_err(closed)?;
            let (shared, query) = (self.shared.clone(), query.clone());
            let outcome = blocking(move || {
                let _permit = permit;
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

/// Where the chunks of a request lie.
struct Located {
    asked: usize,
    /// The slot, the position in the request and the address of each stored one.
    stored: Vec<(u32, usize, Address)>,
}

fn locate(view: &View, addresses: &[Address]) -> Result<Located> {
    let mut stored = Vec::with_capacity(addresses.len());
    for (position, address) in addresses.iter().enumerate() {
        stored.extend(view.stored(address)?.map(|found| (found.slot, position, *address)));
    }
    Ok(Located { asked: addresses.len(), stored })
}

/// The chunks in the order asked, and the addresses of those that failed their checks.
fn fetch(slots: &SlotFile, Located { asked, mut stored }: Located) -> Result<(Vec<Option<Chunk>>, Vec<Address>)> {
    stored.sort_unstable();
    let (mut claims, mut positions) = (Vec::with_capacity(stored.len()), Vec::with_capacity(stored.len()));
    for run in slots.runs(&stored, |entry| entry.0) {
        let mut bytes = Bytes::from(slots.read(run[0].0, run.len())?);
        for (number, position, address) in run {
            let slot = bytes.split_to(SLOT_BYTES);
            if let Some((_, range)) = record::find_chunk(&slot, *number, address) {
                claims.push((*address, slot.slice(range)));
                positions.push(*position);
            }
        }
    }
    let mut chunks = vec![None; asked];
    for (position, verified) in positions.into_iter().zip(Chunk::verify_batch(claims)) {
        chunks[position] = verified.ok();
    }
    let suspects = stored.iter().filter(|entry| chunks[entry.1].is_none()).map(|entry| entry.2).collect();
    Ok((chunks, suspects))
}

#[async_trait]
impl Store for DiskStore {
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>, StoreError> {
        let (chunks, suspects) = self.read(move |view| locate(view, &addresses), fetch).await?;
        if (!suspects.is_empty() || self.shared.directory.slots.has_unreadable_pages())
            && let Err(fault) = self.submit_for_reader(Task::DropBad(suspects)).await
        {
            tracing::warn!(?fault, "the store could not drop damaged chunks");
        }
        Ok(chunks)
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>, StoreError> {
        let holds = move |view: &View, address| match &lease {
            Some(lease) => Ok(view.held(&address, lease)?.is_some()),
            None => Ok(view.stored(&address)?.is_some()),
        };
        Ok(self.look(move |view| addresses.iter().map(|address| holds(view, *address)).collect()).await?)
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
        Ok(self.look(move |view| ids.iter().map(|id| Ok(view.known(id)?.map(|known| known.lease))).collect()).await?)
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>, StoreError> {
        Ok(self.look(move |view| view.open_leases(from, limit)).await?)
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>, StoreError> {
        Ok(self.look(move |view| view.releases(prefix, limit)).await?)
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.look(move |view| view.holdings(Tag::Chunk, prefix, after, limit)).await?)
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.look(move |view| view.holdings(Tag::Root, Prefix::ALL, after, limit)).await?)
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        Ok(self.look(move |view| prefixes.iter().map(|prefix| view.summarize_holdings(*prefix)).collect()).await?)
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        Ok(self.look(move |view| prefixes.iter().map(|prefix| view.summarize_releases(*prefix)).collect()).await?)
    }

    fn usage(&self) -> Usage {
        self.shared.usage()
    }

    fn progress(&self) -> u64 {
        self.shared.pulse.count()
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        let Some((queue, thread)) = self.writer.take() else { return };
        drop(queue);
        // Whoever closed it has waited for as long as they wanted to.
        let patience = if *self.closing.get_mut() { Duration::ZERO } else { DROP_PATIENCE };
        let mut pulse = self.progress();
        let mut since = Instant::now();
        while !thread.is_finished() && since.elapsed() < patience {
            thread::sleep(Duration::from_millis(1));
            if pulse != self.progress() {
                pulse = self.progress();
                since = Instant::now();
            }
        }
    }
}
