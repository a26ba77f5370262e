//! The state that all of a peer's tasks share.

use std::future::Future;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha20Rng;
use skep_coding::{Address, Chunk, ChunkError, Overlay, keccak256};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::{AbortOnDropHandle, TaskTracker};

use crate::clock::Sleeps;
use crate::disk::{Watched, Watcher};
use crate::drive;
use crate::file::keeping::KeepingState;
use crate::file::recall::RecallState;
use crate::health::WatchState;
use crate::ledger::Library;
use crate::overlay::{Membership, View};
use crate::pace::Pace;
use crate::rekey::RekeyState;
use crate::retrieval::Cache;
use crate::sync::{LeaseState, SyncState};
use crate::world::{StoreError, World};
use crate::{Identity, Lease, LeaseId, Network, Settings, Stage, device};

/// Up to this many chunks are hashed in place: the trip to another thread would take longer.
const INLINE_CHUNKS: usize = 8;

pub(crate) type Cx = Arc<Context>;

pub(crate) struct Context {
    pub identity: Identity,
    pub overlay: Overlay,
    /// Its secret is the one of the start. `rekey` has the present one.
    pub network: Network,
    pub settings: Settings,
    /// Its store and notebook are watched by `disk`.
    pub world: World,
    pub disk: Arc<Watcher>,
    /// Tells this run from every other.
    pub run: u64,
    pub sleeps: Sleeps,
    pub membership: Membership,
    pub cache: Cache,
    pub sync: SyncState,
    pub leases: LeaseState,
    pub keeping: KeepingState,
    pub watch: WatchState,
    pub rekey: RekeyState,
    pub pace: Pace,
    pub recall: RecallState,
    /// Held from the check of a single-owner chunk against the store until its write.
    pub signed_writes: tokio::sync::Mutex<()>,
    /// Weak, because it holds this.
    ledgers: OnceLock<Weak<Library>>,
    devices: OnceLock<Weak<device::Core>>,
    drive: OnceLock<Weak<drive::Core>>,
    rng: Mutex<ChaCha20Rng>,
    started: Instant,
    tasks: TaskTracker,
    stop: CancellationToken,
}

impl Context {
    pub fn new(identity: Identity, network: Network, settings: Settings, mut world: World) -> Cx {
        let disk = Watcher::new(world.store.clone(), world.notebook.clone());
        world.store = Watched::new(&disk, world.store);
        world.notebook = Watched::new(&disk, world.notebook);
        let overlay = identity.overlay(network.id);
        Arc::new(Context {
            membership: Membership::new(overlay, &network, &settings),
            disk,
            run: u64::from_le_bytes(keccak256(&[b"run", &world.seed]).as_chunks().0[0]),
            sleeps: Sleeps::default(),
            cache: Cache::new(settings.cache_bytes),
            sync: SyncState::default(),
            leases: LeaseState::default(),
            keeping: KeepingState::default(),
            watch: WatchState::default(),
            rekey: RekeyState::new(&network),
            pace: Pace::new(settings.repair_rate),
            recall: RecallState::default(),
            signed_writes: tokio::sync::Mutex::default(),
            ledgers: OnceLock::new(),
            devices: OnceLock::new(),
            drive: OnceLock::new(),
            rng: Mutex::new(ChaCha20Rng::from_seed(world.seed)),
            started: Instant::now(),
            tasks: TaskTracker::new(),
            stop: CancellationToken::new(),
            identity,
            overlay,
            network,
            settings,
            world,
        })
    }

    pub fn view(&self) -> Arc<View> {
        self.membership.view()
    }

    pub fn ledgers(&self) -> Option<Arc<Library>> {
        self.ledgers.get()?.upgrade()
    }

    pub fn attach_ledgers(&self, library: &Arc<Library>) {
        let _ = self.ledgers.set(Arc::downgrade(library));
        self.hold(library.clone());
    }

    pub fn devices(&self) -> Option<Arc<device::Core>> {
        self.devices.get()?.upgrade()
    }

    pub fn attach_devices(&self, core: &Arc<device::Core>) {
        let _ = self.devices.set(Arc::downgrade(core));
        self.hold(core.clone());
    }

    pub fn drive(&self) -> Option<Arc<drive::Core>> {
        self.drive.get()?.upgrade()
    }

    pub fn attach_drive(&self, core: &Arc<drive::Core>) {
        let _ = self.drive.set(Arc::downgrade(core));
    }

    /// Keeps `part` until the peer stops.
    fn hold(&self, part: impl Send + 'static) {
        self.spawn(async move {
            let _part = part;
            std::future::pending::<()>().await;
        });
    }

    /// The latest stage of a lease that the store knows.
    pub async fn lease(&self, id: LeaseId) -> Result<Option<Lease>, StoreError> {
        Ok(self.world.store.leases(vec![id]).await?.pop().flatten())
    }

    pub async fn committed_lease(&self, id: LeaseId) -> Result<Option<Lease>, StoreError> {
        Ok(self.lease(id).await?.filter(|lease| lease.stage() == Stage::Committed))
    }

    /// For dates that people read. It may be wrong and may jump, so no order or deadline can rest on it.
    pub fn unix_secs(&self) -> u64 {
        let counted = || self.world.unix_secs + self.started.elapsed().as_secs();
        self.world.compute.unix_time().map_or_else(counted, |time| time.as_secs())
    }

    /// Without the time that the machine has slept.
    pub fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    pub fn random<const N: usize>(&self) -> [u8; N] {
        let mut bytes = [0; N];
        if !self.world.compute.fill_random(&mut bytes) {
            self.rng.lock().fill_bytes(&mut bytes);
        }
        bytes
    }

    /// Runs `work` until it ends or the peer stops.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_owned(work).detach();
    }

    /// Like [`Context::spawn`], but dropping the handle cancels the work. It yields `None` if the peer stopped.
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
        self.world.compute.spawn(Box::new(move || {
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
