//! The thread that makes every change, and what it shares with readers.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, TryRecvError};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use skep_coding::Address;
use skep_host::world::Batch;
use skep_host::{Holding, LeaseId};
use tokio::sync::{OwnedSemaphorePermit, oneshot};

use super::directory::Directory;
use super::engine::Engine;
use super::index::View;
use super::records::lease;
use super::usage::Report;
use crate::disk::{Fault, Progress, Result, guarded};

/// A group commit takes no further batch once it has this many holdings and leases.
const GROUP_RECORDS: usize = 2048;
/// The quiet after which the store checkpoints. Pauses within an upload are shorter.
const IDLE: Duration = Duration::from_secs(2);
/// How long waiting jobs may keep a purge from its next step.
const PURGE_WAIT: Duration = Duration::from_millis(50);

pub enum Task {
    Write(Batch),
    Discard(Vec<Holding>),
    Expire(Vec<LeaseId>),
    DropDamaged(Vec<Address>),
    /// A reader failed on this view, for this reason.
    Recover(Arc<RwLock<View>>, Fault),
    Close,
}

pub struct Job {
    pub task: Task,
    pub reply: oneshot::Sender<Result<Vec<LeaseId>>>,
    /// Its permit to be in the queue.
    pub _permit: OwnedSemaphorePermit,
}

pub struct Shared {
    pub directory: Arc<Directory>,
    /// Locked for writing during recovery, so that readers wait for it.
    pub view: RwLock<Arc<RwLock<View>>>,
    pub progress: Arc<Progress>,
    pub report: Mutex<Report>,
}

pub struct Writer {
    pub shared: Arc<Shared>,
    /// `None` after a recovery that failed. The next job tries again.
    engine: Option<Engine>,
    /// Cleared by damage, so that the next recovery rebuilds the index.
    trust_index: bool,
    last_purge: Instant,
}

impl Writer {
    pub fn open(directory: Arc<Directory>) -> Result<Writer> {
        let engine = Engine::open(&directory)?;
        let view = RwLock::new(engine.index.view.clone());
        let shared = Arc::new(Shared { directory, view, progress: Arc::default(), report: Mutex::default() });
        let writer = Writer { shared, engine: Some(engine), trust_index: true, last_purge: Instant::now() };
        writer.report();
        Ok(writer)
    }

    /// Serves jobs until it is closed or the queue is dropped.
    pub fn run(mut self, queue: Receiver<Job>) {
        self.shared.progress.watch_this_thread();
        let mut next = None;
        let closer = loop {
            if self.last_purge.elapsed() >= PURGE_WAIT {
                self.purge();
            }
            let Some(job) = next.take().or_else(|| self.wait(&queue)) else { break None };
            Progress::note();
            let outcome = match &job.task {
                Task::Write(_) => {
                    next = self.write_group(job, &queue);
                    continue;
                }
                Task::Discard(holdings) => self.attempt(|engine| engine.discard(holdings)),
                Task::Expire(ids) => self.attempt(|engine| engine.expire(ids)),
                Task::DropDamaged(addresses) => self.attempt(|engine| engine.drop_damaged(addresses)),
                Task::Recover(view, fault) => {
                    // Several readers may have failed on one view, and only the first finds it still in use.
                    if Arc::ptr_eq(view, &self.shared.view.read()) {
                        if let Fault::Damaged(cause) = fault {
                            self.shared.directory.note_damaged_index(cause);
                            self.trust_index = false;
                        }
                        // redb refuses everything after an I/O error, until it is reopened.
                        self.engine.iter_mut().for_each(|engine| engine.needs_recovery = true);
                    }
                    self.attempt(|_| Ok(()))
                }
                Task::Close => {
                    self.tidy();
                    self.shared.directory.cells.sectors.sync_copy();
                    break Some(job.reply);
                }
            };
            let _ = job.reply.send(outcome.map(|()| Vec::new()));
        };
        self.engine = None;
        self.shared.directory.unlock();
        // The directory is free, and later jobs fail, by the time that the closer hears of it.
        drop(queue);
        if let Some(reply) = closer {
            let _ = reply.send(Ok(Vec::new()));
        }
    }

    // One timeout after the last job, and then no wake-up until the next.
    fn wait(&mut self, queue: &Receiver<Job>) -> Option<Job> {
        loop {
            match queue.try_recv() {
                Err(TryRecvError::Empty) if self.purge() => {}
                Err(TryRecvError::Empty) => break,
                received => return received.ok(),
            }
        }
        match queue.recv_timeout(IDLE) {
            Err(RecvTimeoutError::Timeout) => {
                self.tidy();
                queue.recv().ok()
            }
            received => received.ok(),
        }
    }

    /// Takes a step of the purge, and says whether it did. One that fails is tried again after the next job.
    fn purge(&mut self) -> bool {
        if !self.engine.as_ref().is_some_and(Engine::purge_is_due) {
            return false;
        }
        let outcome = self.attempt(Engine::purge_step);
        self.last_purge = Instant::now();
        outcome.inspect_err(|fault| tracing::warn!(?fault, "the store could not free released chunks")).is_ok()
    }

    fn tidy(&mut self) {
        if let Err(fault) = self.attempt(Engine::tidy) {
            tracing::warn!(?fault, "the store could not checkpoint its index");
        }
    }

    /// Commits `first` with the writes that wait behind it, and returns a job that it took but could not include.
    fn write_group(&mut self, first: Job, queue: &Receiver<Job>) -> Option<Job> {
        // A release is committed alone, since its purge must come before the next batch.
        let joins = |job: &Job| batch_of(job).is_some_and(|batch| lease::releases_in(batch).next().is_none());
        let records = |job: &Job| batch_of(job).map_or(0, |batch| batch.holdings.len() + batch.leases.len());
        let mut total = records(&first);
        let mut group = vec![first];
        let mut next = None;
        while joins(&group[0]) && total < GROUP_RECORDS && next.is_none() {
            match queue.try_recv() {
                Ok(job) if joins(&job) => {
                    total += records(&job);
                    group.push(job);
                }
                Ok(job) => next = Some(job),
                Err(_) => break,
            }
        }
        let batches: Vec<&Batch> = group.iter().filter_map(batch_of).collect();
        let outcomes: Vec<_> = match self.write(&batches) {
            Ok(released) => released.into_iter().map(Ok).collect(),
            // Some may fit alone.
            Err(Fault::Full) if batches.len() > 1 => {
                batches.iter().map(|batch| Ok(self.write(&[batch])?.concat())).collect()
            }
            Err(fault) => vec![Err(fault); batches.len()],
        };
        for (job, outcome) in group.into_iter().zip(outcomes) {
            let _ = job.reply.send(outcome);
        }
        next
    }

    fn write(&mut self, batches: &[&Batch]) -> Result<Vec<Vec<LeaseId>>> {
        let chunks_before = self.shared.report.lock().totals.chunks;
        let outcome = self.attempt(|engine| engine.write(batches));
        let Shared { directory, report, .. } = &*self.shared;
        if let Err(Fault::Full) = outcome {
            let chunks = batches.iter().map(|batch| batch.chunks.len() as u64).sum();
            // Asked before the lock is taken, which readers need.
            let available_bytes = directory.slots.available_bytes();
            let checkpoint_room = self.engine.as_ref().map_or(0, Engine::checkpoint_room);
            report.lock().refused(directory, chunks, available_bytes, checkpoint_room);
        } else if report.lock().totals.chunks != chunks_before {
            report.lock().accepted(directory);
        }
        outcome
    }

    /// Runs `work`, and once more on a rebuilt index if it meets damage.
    fn attempt<T>(&mut self, work: impl Fn(&mut Engine) -> Result<T>) -> Result<T> {
        let mut outcome = self.engine().and_then(|engine| guarded(|| work(engine)));
        if let Err(Fault::Damaged(cause)) = &outcome {
            self.shared.directory.note_damaged_index(cause);
            self.trust_index = false;
            outcome = self.engine().and_then(|engine| guarded(|| work(engine)));
            self.trust_index &= !matches!(outcome, Err(Fault::Damaged(_)));
        }
        Progress::note();
        self.report();
        outcome
    }

    /// Tells readers, and the files that share the capacity, what the store has come to.
    fn report(&self) {
        if let Some(engine) = &self.engine {
            self.shared.report.lock().totals = engine.totals;
            self.shared.directory.capacity.update_chunks(engine.totals.claimed_bytes(), engine.checkpoint_room());
        }
    }

    /// The engine, recovered from the disk first if it has to be.
    fn engine(&mut self) -> Result<&mut Engine> {
        let engine = match self.engine.take() {
            Some(engine) if self.trust_index && !engine.needs_recovery && engine.index.is_open() => engine,
            old => {
                let mut view = self.shared.view.write();
                // Closing would write, which readers must not wait for.
                old.iter().for_each(|old| old.index.file.buffer_writes());
                drop(old);
                let engine = Engine::recover(&self.shared.directory, self.trust_index)?;
                *view = engine.index.view.clone();
                self.trust_index = true;
                engine
            }
        };
        Ok(self.engine.insert(engine))
    }
}

fn batch_of(job: &Job) -> Option<&Batch> {
    match &job.task {
        Task::Write(batch) => Some(batch),
        _ => None,
    }
}
