//! Putting a node together, and taking it apart.
//!
//! The node owns its parts, and stops them from the outside in: the advertisement, the API, the mount, the peer, the
//! transport, the store. The data directory's lock goes last.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use skep_coding::Overlay;
use skep_protocol::device::Devices;
use skep_protocol::drive::Drive;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::{Store, StoreError, Transport, World};
use skep_protocol::{Peer, Prefix, Settings};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::api::{Access, Context, Server, Services};
use crate::compute::Threads;
use crate::directory::{DataDir, save_in};
use crate::lan::{Lan, Listeners};
use crate::membership::{Entry, Membership};
use crate::mount::Mounter;
use crate::net::Libp2p;
use crate::ports::Ports;
use crate::role::Role;
use crate::store::{DiskFiles, DiskNotebook, DiskStore, Reserve};
use crate::{Config, Contact, StartError, Ticket, backup, random};

const STORE_DIR: &str = "chunks";
const FILES_DIR: &str = "files";
pub(crate) const NOTEBOOK_FILE: &str = "notebook.redb";
/// How long each part may take to stop. What was acknowledged is on disk already, so giving up on one loses nothing.
const STOP_DEADLINE: Duration = Duration::from_secs(5);
/// How long a restart waits on the addresses of a ticket, which may be long dead. They are still tried afterwards.
const REJOIN_PATIENCE: Duration = Duration::from_secs(2);

/// A running node. End it with [`Node::shutdown`].
pub struct Node {
    server: Server,
    tending: JoinSet<()>,
    context: Arc<Context>,
    parts: Parts,
}

/// What has been started so far, so that a start that fails halfway is undone like a whole one.
struct Parts {
    rejoin: JoinSet<()>,
    peer: Option<Peer>,
    ledgers: Option<Ledgers>,
    devices: Option<Devices>,
    lan: Option<Lan>,
    drive: Option<(Drive, Arc<Mounter>)>,
    transport: Arc<Libp2p>,
    store: Option<Arc<DiskStore>>,
    files: Option<Arc<DiskFiles>>,
    dir: DataDir,
}

impl Node {
    /// Founds, joins or resumes a network. Returns once the API is serving and [`Contact::read`] finds it.
    pub async fn start(config: Config) -> Result<Node, StartError> {
        config.check()?;
        Membership::check_exists(&config)?;
        let path = config.data_dir.clone();
        let dir = blocking(move || DataDir::open(&path)).await?;
        let membership = Membership::decide(&dir, &config)?;
        let role = Role::decide(&dir, &config, &membership)?;
        let ports = Ports::last(&dir);
        // Everything that can fail here does so before the network counts this node as a member.
        let (listener, api) = ports.bind_api(config.api).await?;
        let token = hex::encode(random::bytes::<32>()?);
        let transport = Arc::new(ports.bind_peers(&membership.key, &config)?);

        let mut parts = Parts {
            rejoin: JoinSet::new(),
            peer: None,
            ledgers: None,
            devices: None,
            lan: None,
            drive: None,
            transport: transport.clone(),
            store: None,
            files: None,
            dir,
        };
        let serving = async {
            let listeners = config.lan.then(|| Listeners::among(&transport.listen_addresses())).transpose()?;
            Ports::bound(api, &transport).remember(&parts.dir);
            parts.dir.update(&role)?;
            // Before the peer runs, which may replace the secret.
            parts.dir.mend();
            let (peer, ledgers, notebook, files) = parts.start_peer(&config, &membership, role == Role::Light).await?;
            let devices = parts.start_devices(&peer, &config).await?;
            let (drive, mounter) = parts.start_drive(&devices, files, notebook.clone(), &config).await?;
            parts.enter(&peer, &membership).await?;
            parts.lan = listeners.map(|listeners| Lan::start(listeners, devices.clone())).transpose()?;
            mounter.resume().await;
            let backups = backup::Source::new(&parts.dir, &membership, notebook.clone())?;
            let services = Services { ledgers, devices, drive, mounter, backups };
            let context = Context::load(peer, services, transport, notebook, &membership, api).await;
            let context = Arc::new(context.map_err(|cause| StartError::Store { dir: config.data_dir.clone(), cause })?);
            Reserve::in_dir(parts.dir.path()).fill();
            // A client that comes at once waits in the listener's backlog.
            parts.dir.publish(&Contact { api: context.url.clone(), token: token.clone(), pid: std::process::id() })?;
            Ok(context)
        };
        match serving.await {
            Ok(context) => {
                let server = Server::start(listener, crate::api::router(&context, Access::new(&config, api, token)));
                let (mut tending, tended) = (JoinSet::new(), context.clone());
                tending.spawn(async move { tended.tags.tend(&tended.peer).await });
                Ok(Node { server, tending, context, parts })
            }
            Err(error) => {
                parts.stop().await;
                Err(error)
            }
        }
    }

    /// Where programs on this machine reach the API, without a final slash.
    pub fn api_url(&self) -> String {
        self.context.url.clone()
    }

    /// The node's place in the network.
    pub fn overlay(&self) -> Overlay {
        self.context.peer.status().overlay
    }

    /// An invitation to join the network through this node.
    pub fn ticket(&self) -> Ticket {
        self.context.ticket()
    }

    /// Returns once a client has asked the node to stop, or it has left the network. It runs on until [`Node::shutdown`].
    pub async fn stop_requested(&self) {
        self.context.stop.cancelled().await;
    }

    /// Stops within a bounded time, and frees the ports and the data directory.
    pub async fn shutdown(self) {
        let Node { server, mut tending, context, mut parts } = self;
        parts.withdraw().await;
        parts.dir.withdraw();
        server.stop().await;
        tending.shutdown().await;
        // With the server gone, no hand-over is still under way.
        let status = context.peer.status();
        if status.leaving.is_some() && !status.light {
            let dir = parts.dir.path().to_owned();
            let save = move || save_in(&dir, &Role::Left).unwrap_or_else(|error| tracing::warn!("{error}"));
            stop_in_time("note of leaving", blocking(save)).await;
        }
        stop_in_time("API", context.close()).await;
        drop(context);
        parts.stop().await;
    }
}

impl Parts {
    async fn start_peer(
        &mut self,
        config: &Config,
        membership: &Membership,
        is_light: bool,
    ) -> Result<(Peer, Ledgers, Arc<DiskNotebook>, Arc<DiskFiles>), StartError> {
        let failed = |cause: StoreError| StartError::Store { dir: config.data_dir.clone(), cause };
        let (path, capacity_bytes) = (self.dir.path().join(STORE_DIR), config.capacity_bytes);
        let store = Arc::new(blocking(move || DiskStore::open(&path, capacity_bytes)).await.map_err(failed)?);
        self.store = Some(store.clone());
        if membership.is_new() {
            Membership::begin(&self.dir, store.usage())?;
        }
        let (path, sharing) = (self.dir.path().join(FILES_DIR), store.clone());
        let files = Arc::new(blocking(move || DiskFiles::open(&path, &sharing)).await.map_err(failed)?);
        self.files = Some(files.clone());
        let path = self.dir.path().join(NOTEBOOK_FILE);
        let notebook = Arc::new(blocking(move || DiskNotebook::open(&path)).await.map_err(failed)?);
        store.use_reserve(Reserve::in_dir(self.dir.path()));
        notebook.use_reserve(Reserve::in_dir(self.dir.path()));

        let transport: Arc<dyn Transport> = self.transport.clone();
        // A light node holds no share, so it needs no seat.
        let prefix = config.prefix.or(is_light.then_some(Prefix::ALL));
        let identity = membership.identity(&self.dir, prefix, &*transport).await?;
        let mut settings = Settings::default();
        settings.cache_bytes = config.cache_bytes.unwrap_or(settings.cache_bytes);
        settings.light = is_light;
        settings.ticket_secret = membership.ticket_secret;
        settings.grace = config.grace.unwrap_or(settings.grace);
        settings.repair_rate = config.repair_rate.unwrap_or(settings.repair_rate);
        settings.scrub_rate = config.scrub_rate.unwrap_or(settings.scrub_rate);
        let unix_secs = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let compute = Arc::new(Threads::new());
        let notes = membership.file.before(notebook.clone());
        let world = World { transport, store, notebook: notes, compute, seed: random::bytes()?, unix_secs };
        let peer = Peer::start(identity, membership.network.clone(), settings, world).await.map_err(failed)?;
        self.peer = Some(peer.clone());
        let ledgers = Ledgers::start(&peer, files.clone()).await.map_err(failed)?;
        self.ledgers = Some(ledgers.clone());
        Ok((peer, ledgers, notebook, files))
    }

    async fn start_devices(&mut self, peer: &Peer, config: &Config) -> Result<Devices, StartError> {
        let name = config.device_name.clone();
        let devices = Devices::start(peer, &blocking(|| name.unwrap_or_else(host_name)).await).await;
        let devices = devices.map_err(|cause| StartError::Store { dir: config.data_dir.clone(), cause })?;
        Ok(self.devices.insert(devices).clone())
    }

    async fn start_drive(
        &mut self,
        devices: &Devices,
        files: Arc<DiskFiles>,
        notebook: Arc<DiskNotebook>,
        config: &Config,
    ) -> Result<(Drive, Arc<Mounter>), StartError> {
        let files_dir = self.dir.path().join(FILES_DIR);
        let drive = crate::drive::start(devices, files, files_dir, self.transport.datagrams(), config).await;
        let drive = drive.map_err(|cause| StartError::Store { dir: config.data_dir.clone(), cause })?;
        let mounter = Arc::new(Mounter::new(drive.clone(), notebook, self.dir.path()));
        Ok(self.drive.insert((drive, mounter)).clone())
    }

    async fn enter(&mut self, peer: &Peer, membership: &Membership) -> Result<(), StartError> {
        if membership.entry == Entry::Join {
            peer.join(&membership.contacts).await?;
        }
        membership.confirm(&self.dir)?;
        peer.ready().await;

        // A fresh ticket is the way back in for a member whose peers have all moved.
        if membership.entry == Entry::Resume && !membership.contacts.is_empty() && peer.status().connected_peers == 0 {
            let (rejoining, contacts) = (peer.clone(), membership.contacts.clone());
            self.rejoin.spawn(async move {
                match rejoining.join(&contacts).await {
                    Ok(()) => rejoining.ready().await,
                    Err(error) => tracing::info!(%error, "carrying on without the ticket's addresses"),
                }
            });
            let _ = timeout(REJOIN_PATIENCE, self.rejoin.join_next()).await;
        }
        Ok(())
    }

    async fn withdraw(&mut self) {
        if let Some(lan) = self.lan.take() {
            stop_in_time("advertisement", lan.stop()).await;
        }
    }

    async fn stop(mut self) {
        self.withdraw().await;
        self.rejoin.shutdown().await;
        if let Some((drive, mounter)) = self.drive.take() {
            stop_in_time("mount", mounter.close()).await;
            let syncing =
                async { drive.sync().await.unwrap_or_else(|error| tracing::warn!(%error, "cannot sync the drive")) };
            stop_in_time("drive", syncing).await;
        }
        if let Some(ledgers) = self.ledgers.take() {
            stop_in_time("ledgers", ledgers.close()).await;
        }
        if let Some(peer) = self.peer.take() {
            stop_in_time("peer", peer.shutdown()).await;
        }
        stop_in_time("transport", self.transport.shutdown()).await;
        if let Some(files) = self.files.take() {
            stop_in_time("files", files.close()).await;
        }
        if let Some(store) = self.store.take() {
            stop_in_time("store", store.close()).await;
        }
    }
}

/// Empty if it cannot be found.
fn host_name() -> String {
    let from_tool = |_| std::process::Command::new("hostname").output().map(|output| output.stdout);
    String::from_utf8_lossy(&std::fs::read("/proc/sys/kernel/hostname").or_else(from_tool).unwrap_or_default()).into()
}

async fn stop_in_time(part: &str, stopping: impl Future<Output = ()>) {
    if timeout(STOP_DEADLINE, stopping).await.is_err() {
        tracing::warn!("the {part} did not stop within {STOP_DEADLINE:?}");
    }
}

/// Runs `work` where it may block.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await.map_err(tokio::task::JoinError::try_into_panic) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // Only a runtime that is shutting down cancels such a task, and it is about to drop this one too.
        Err(Err(_)) => std::future::pending().await,
    }
}
