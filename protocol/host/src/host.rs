//! What every product on a peer shares: its world, its tasks and its randomness.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use skep_coding::{Address, Chunk, ChunkError, Overlay, SecretKey, keccak256};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::disk::{Operation, Watched, Watcher, probe};
use crate::pace::Pace;
use crate::service::{Service, Services};
use crate::settings::{Network, Settings};
use crate::world::{Compute, Notebook, Store, Transport, World};

/// Up to this many chunks are hashed in place: the trip to another thread would take longer.
const INLINE_CHUNKS: usize = 8;

pub struct Host {
    pub key: SecretKey,
    pub nonce: [u8; 32],
    pub overlay: Overlay,
    /// Its secret is the one of the start, which may have been changed since.
    pub network: Network,
    pub settings: Settings,
    pub transport: Arc<dyn Transport>,
    pub store: Arc<dyn Store>,
    pub notebook: Arc<dyn Notebook>,
    pub compute: Arc<dyn Compute>,
    /// Sees every call to the store and the notebook.
    pub disk: Arc<Watcher>,
    pub pace: Pace,
    pub services: Services,
    /// Tells this run from every other.
    pub run: u64,
    rng: Mutex<ChaCha20Rng>,
    started: Instant,
    unix_secs_at_start: u64,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Host {
    pub fn new(key: SecretKey, nonce: [u8; 32], network: Network, settings: Settings, world: World) -> Arc<Host> {
        let disk = Watcher::new(world.store.clone(), world.notebook.clone());
        Arc::new(Host {
            overlay: Overlay::derive(&key.public().owner(), network.id, &nonce),
            key,
            nonce,
            network,
            transport: world.transport,
            store: Watched::new(&disk, world.store),
            notebook: Watched::new(&disk, world.notebook),
            compute: world.compute,
            disk,
            pace: Pace::new(settings.repair_rate),
            settings,
            services: Services::default(),
            run: u64::from_le_bytes(keccak256(&[b"run", &world.seed]).as_chunks().0[0]),
            rng: Mutex::new(ChaCha20Rng::from_seed(world.seed)),
            started: Instant::now(),
            unix_secs_at_start: world.unix_secs,
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
        })
    }

    /// Starts answering requests, and probing the disk when it is in doubt.
    pub fn start(self: &Arc<Self>) {
        let host = self.clone();
        self.spawn(async move { host.services.serve(&*host.transport, |answering| host.spawn(answering)).await });
        for operation in Operation::ALL {
            self.spawn(probe::run(self.disk.clone(), self.settings.clone(), operation));
        }
    }

    /// Has `service` answer its requests until the peer stops.
    pub fn register(&self, service: Arc<dyn Service>) {
        self.services.add(&service);
        // A task owns it, since it owns this. However the tasks end, nothing is then left that keeps the two alive.
        self.spawn(async move {
            let _service = service;
            std::future::pending().await
        });
    }

    /// For dates that people read. It may be wrong and may jump, so no order or deadline can rest on it.
    pub fn unix_secs(&self) -> u64 {
        let counted = || self.unix_secs_at_start + self.started.elapsed().as_secs();
        self.compute.unix_time().map_or_else(counted, |time| time.as_secs())
    }

    /// Without the time that the machine has slept.
    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        if !self.compute.fill_random(&mut bytes) {
            self.rng.lock().fill_bytes(&mut bytes);
        }
        bytes
    }

    /// Runs `work` until it ends or the peer stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_owned(work).detach();
    }

    /// Like [`Host::spawn`], but dropping the handle cancels the work. It yields `None` if the peer stopped.
    pub fn spawn_owned<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> AbortOnDropHandle<Option<T>> {
        // Boxed first, because each wrapper would copy it.
        AbortOnDropHandle::new(self.tasks.spawn(self.stop.clone().run_until_cancelled_owned(Box::pin(work))))
    }

    pub async fn stopped(&self) {
        self.stop.cancelled().await;
    }

    pub async fn stop(&self) {
        self.stop.cancel();
        self.tasks.close();
        self.tasks.wait().await;
    }

    /// Starts `job` on the compute pool at once, without waiting to be polled.
    pub fn offload<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        job: F,
    ) -> impl Future<Output = T> + use<T, F> {
        let (sender, receiver) = oneshot::channel();
        self.compute.spawn(Box::new(move || {
            if !sender.is_closed() {
                let _ = sender.send(job());
            }
        }));
        async { receiver.await.expect("the compute pool runs every job") }
    }

    pub async fn verify(&self, claims: Vec<(Address, Bytes)>) -> Vec<Result<Chunk, ChunkError>> {
        if claims.len() <= INLINE_CHUNKS {
            return Chunk::verify_batch(claims);
        }
        self.offload(|| Chunk::verify_batch(claims)).await
    }
}
