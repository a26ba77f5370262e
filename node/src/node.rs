//! Putting a node together, and taking it apart.
//!
//! The node owns its parts, and stops them from the outside in: the advertisement, the API, the mount, the peer, the
//! transport, the store. The data directory's lock goes last.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures::future::BoxFuture;
use skep_coding::Overlay;
use skep_protocol::device::Devices;
use skep_protocol::drive::Drive;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::{Store, World};
use skep_protocol::{Peer, Prefix, Settings};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::api::{Access, Context, Server, Services};
use crate::blocking::blocking;
use crate::compute::SystemCompute;
use crate::directory::{DataDir, NOTEBOOK_FILE, save_in};
use crate::lan::{Lan, Listeners};
use crate::membership::{Membership, StartKind};
use crate::mount::Mounter;
use crate::net::Libp2p;
use crate::ports::Ports;
use crate::role::Role;
use crate::store::{DiskFiles, DiskNotebook, DiskStore, Reserve};
use crate::{Config, Contact, StartError, Ticket, backup, drive, random};

const STORE_DIR: &str = "chunks";
const FILES_DIR: &str = "files";
/// How long each part may take to stop. What was acknowledged is on disk already, so giving up on one loses nothing.
const STOP_DEADLINE: Duration = Duration::from_secs(5);
/// How long a restart waits on the addresses of a ticket, which may be long dead. They are still tried afterwards.
const REJOIN_DEADLINE: Duration = Duration::from_secs(2);

/// A running node. End it with [`Node::shutdown`].
pub struct Node {
    server: Server,
    /// Follows deferred uploads until they are stored.
    tag_task: JoinSet<()>,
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

struct Disk {
    store: Arc<DiskStore>,
    files: Arc<DiskFiles>,
    notebook: Arc<DiskNotebook>,
}

impl Node {
    /// Founds, joins or resumes a network. Returns once the API is serving and [`Contact::read`] finds it.
    pub async fn start(config: Config) -> Result<Node, StartError> {
        // An `async fn` is compiled where it is awaited. This one would take most of the node to its caller's crate.
        fn boxed(config: Config) -> BoxFuture<'static, Result<Node, StartError>> {
            Box::pin(Node::start_here(config))
        }
        boxed(config).await
    }

    async fn start_here(config: Config) -> Result<Node, StartError> {
        config.check().map_err(StartError::Setting)?;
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
            transport,
            store: None,
            files: None,
            dir,
        };
        match parts.start(&config, &membership, role, api, &token).await {
            Ok(context) => {
                let server = Server::start(listener, crate::api::router(&context, Access::new(&config, api, token)));
                let mut tag_task = JoinSet::new();
                let shared = context.clone();
                tag_task.spawn(async move { shared.tags.run(&shared.peer).await });
                Ok(Node { server, tag_task, context, parts })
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
        let Node { server, mut tag_task, context, mut parts } = self;
        parts.stop_advertising().await;
        parts.dir.unpublish();
        server.stop().await;
        tag_task.shutdown().await;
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
    /// Starts everything between the transport and the API's server, each on top of those before it.
    async fn start(
        &mut self,
        config: &Config,
        membership: &Membership,
        role: Role,
        api: SocketAddr,
        token: &str,
    ) -> Result<Arc<Context>, StartError> {
        let failed = StartError::store(&config.data_dir);
        let listeners = config.lan.then(|| Listeners::among(&self.transport.listen_addresses())).transpose()?;
        Ports::bound(api, &self.transport).remember(&self.dir);
        self.dir.update(&role)?;
        // Before the peer runs, which may replace the secret.
        self.dir.repair();
        let Disk { store, files, notebook } = self.open_disk(config, membership).await?;

        // A light node holds no share, so its overlay may lie anywhere.
        let prefix = config.prefix.or((role == Role::Light).then_some(Prefix::ALL));
        let identity = membership.identity(&self.dir, prefix, &*self.transport).await?;
        let backups = backup::Source::new(&self.dir, &identity, membership, notebook.clone());
        let world = World {
            transport: self.transport.clone(),
            store,
            notebook: membership.file.wrap_notebook(notebook.clone()),
            compute: Arc::new(SystemCompute::new()),
            seed: random::bytes()?,
            unix_secs: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs(),
        };
        let settings = settings(config, membership, role);
        let peer = Peer::start(identity, membership.network.clone(), settings, world).await.map_err(&failed)?;
        self.peer = Some(peer.clone());

        let ledgers = Ledgers::start(&peer, files.clone()).await.map_err(&failed)?;
        self.ledgers = Some(ledgers.clone());
        let name = config.device_name.clone();
        let devices =
            Devices::start(&peer, &blocking(|| name.unwrap_or_else(host_name)).await).await.map_err(&failed)?;
        self.devices = Some(devices.clone());
        let files_dir = self.dir.path().join(FILES_DIR);
        let drive =
            drive::start(&devices, files, files_dir, self.transport.datagrams(), config).await.map_err(&failed)?;
        let mounter = Arc::new(Mounter::new(drive.clone(), notebook.clone(), self.dir.path()));
        self.drive = Some((drive.clone(), mounter.clone()));

        self.enter_network(&peer, membership).await?;
        self.lan = listeners.map(|listeners| Lan::start(listeners, devices.clone())).transpose()?;
        mounter.resume().await;
        let services = Services { ledgers, devices, drive, mounter, backups };
        let context = Context::load(peer, services, self.transport.clone(), notebook, membership, api).await;
        let context = Arc::new(context.map_err(failed)?);
        Reserve::in_dir(self.dir.path()).fill();
        // A client that comes at once waits in the listener's backlog.
        self.dir.publish(&Contact { api: context.url.clone(), token: token.to_owned(), pid: std::process::id() })?;
        Ok(context)
    }

    async fn open_disk(&mut self, config: &Config, membership: &Membership) -> Result<Disk, StartError> {
        let failed = StartError::store(&config.data_dir);
        let path = self.dir.path().join(STORE_DIR);
        let capacity_bytes = config.capacity_bytes;
        let store = Arc::new(blocking(move || DiskStore::open(&path, capacity_bytes)).await.map_err(&failed)?);
        self.store = Some(store.clone());
        if membership.is_new() {
            Membership::begin_first_start(&self.dir, store.usage())?;
        }
        let path = self.dir.path().join(FILES_DIR);
        let sharing = store.clone();
        let files = Arc::new(blocking(move || DiskFiles::open(&path, &sharing)).await.map_err(&failed)?);
        self.files = Some(files.clone());
        let path = self.dir.path().join(NOTEBOOK_FILE);
        let notebook = Arc::new(blocking(move || DiskNotebook::open(&path)).await.map_err(failed)?);
        store.use_reserve(Reserve::in_dir(self.dir.path()));
        notebook.use_reserve(Reserve::in_dir(self.dir.path()));
        Ok(Disk { store, files, notebook })
    }

    async fn enter_network(&mut self, peer: &Peer, membership: &Membership) -> Result<(), StartError> {
        if membership.start == StartKind::Join {
            peer.join(&membership.contacts).await?;
        }
        membership.confirm(&self.dir)?;
        peer.ready().await;

        // A fresh ticket is the way back in for a member whose peers have all moved.
        if membership.start == StartKind::Resume
            && !membership.contacts.is_empty()
            && peer.status().connected_peers == 0
        {
            let rejoining = peer.clone();
            let contacts = membership.contacts.clone();
            self.rejoin.spawn(async move {
                match rejoining.join(&contacts).await {
                    Ok(()) => rejoining.ready().await,
                    Err(error) => tracing::info!(%error, "carrying on without the ticket's addresses"),
                }
            });
            let _ = timeout(REJOIN_DEADLINE, self.rejoin.join_next()).await;
        }
        Ok(())
    }

    async fn stop_advertising(&mut self) {
        if let Some(lan) = self.lan.take() {
            stop_in_time("advertisement", lan.stop()).await;
        }
    }

    async fn stop(mut self) {
        self.stop_advertising().await;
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

fn settings(config: &Config, membership: &Membership, role: Role) -> Settings {
    let mut settings = Settings::default();
    settings.cache_bytes = config.cache_bytes.unwrap_or(settings.cache_bytes);
    settings.light = role == Role::Light;
    settings.ticket_secret = membership.ticket_secret;
    settings.grace = config.grace.unwrap_or(settings.grace);
    settings.repair_rate = config.repair_rate.unwrap_or(settings.repair_rate);
    settings.scrub_rate = config.scrub_rate.unwrap_or(settings.scrub_rate);
    settings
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
