//! A network of real node processes, on loopback or in the sites of a [lab].
//!
//! A testnet is a directory: a state file, and a data directory and a log for each node. No process supervises the nodes.
//! Whether a node runs is asked of its data directory each time, and commands that change the testnet take turns.

mod disks;
mod error;
mod launch;
mod lie;
mod sites;
mod state;
mod stop;
mod variation;

use std::collections::BTreeMap;
use std::io::{PipeReader, PipeWriter};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use skep_client::Client;
use skep_coding::Overlay;
use skep_node::{Contact, Ticket};
use tokio::time::{sleep, timeout};

use crate::disk::clock::Clocks;
use crate::disk::{self, messages::Answer};
use crate::lab::keeper::LabState;
use crate::lab::{self, Layout, SiteGroup};
pub use error::TestnetError;
use launch::{Launch, NodeToStart};
pub use sites::{Placement, SiteStatus};
use state::{Lock, State};
pub use stop::wait_for_exit;
pub use variation::Variation;

/// The most nodes that `Prefix::spread` spaces evenly.
const MAX_NODES: usize = 1024;
const DEFAULT_NODES: usize = 8;
/// Short, so that an experiment sees a death acted on.
const DEFAULT_GRACE: Duration = Duration::from_secs(15);
/// Enough to fill the cores while some nodes wait for the disk, and few enough that no handshake times out.
const PARALLEL_STARTS: usize = 8;
const SETTLE_INTERVAL: Duration = Duration::from_millis(200);
/// A node that is slower than this to say how it is linked is passed over for a ticket.
const STATUS_DEADLINE: Duration = Duration::from_secs(2);
const SETTLE_DEADLINE: Duration = Duration::from_secs(3);

/// How to bring a testnet up. What is left unset stays as it was, or takes its default in a new testnet.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// How many nodes.
    pub nodes: Option<usize>,
    /// How many nodes keep each chunk. Fixed once the testnet exists.
    pub copies: Option<usize>,
    /// How long a node may be away before it counts as lost.
    pub grace: Option<Duration>,
    /// Each node's cache; 0 turns it off.
    pub cache_bytes: Option<u64>,
    /// Each node's room for chunks.
    pub capacity_bytes: Option<u64>,
    /// Whether new nodes listen on QUIC in place of TCP.
    pub quic: bool,
    /// Puts the nodes in a lab, in these sites. Only their links can change once the testnet exists.
    pub sites: Vec<SiteGroup>,
    /// Other programs and flags for some nodes.
    pub variations: Vec<Variation>,
    /// Puts each data directory on a [disk] that can be made to fail, until the testnet is taken down.
    pub bad_disks: bool,
    /// Gives each node a clock that can be stepped, until the testnet is taken down.
    pub bad_clocks: bool,
}

/// How to add a node.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Newcomer {
    /// Its room for chunks, if not as the others'.
    pub capacity_bytes: Option<u64>,
    /// Its place in a lab. By default it gets a site of its own, like the last one.
    pub placement: Option<Placement>,
    /// Another program, and more flags.
    pub variations: Vec<Variation>,
}

/// One node of a testnet. One that is not running is shown as it last ran.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Member {
    /// Its number, from 0.
    pub index: usize,
    /// The URL of its API.
    pub api: String,
    /// Its place in the address space.
    pub overlay: Overlay,
    /// Its process.
    pub pid: u32,
    /// Its data directory.
    pub data_dir: PathBuf,
    /// Whether it runs now.
    pub running: bool,
    /// Its site, in a lab.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<usize>,
    /// The address of its machine, in a lab.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<Ipv4Addr>,
}

/// A handle on the testnet in a directory. Dropping a method's future kills the nodes that it was starting.
pub struct Testnet {
    dir: PathBuf,
    program: PathBuf,
    /// Nodes read one end, and stop when the system closes the other.
    tether: Option<(PipeReader, PipeWriter)>,
}

impl Testnet {
    /// The testnet in `dir`, which need not exist yet. Its nodes are processes of `program`, a `skep` executable.
    pub fn new(dir: &Path, program: &Path) -> Result<Testnet, TestnetError> {
        let absolute = std::path::absolute(dir).map_err(TestnetError::at(dir))?;
        Ok(Testnet { dir: absolute, program: program.into(), tether: None })
    }

    /// Makes the nodes that this handle starts stop when it is dropped or its process dies, even by SIGKILL.
    pub fn tethered(mut self) -> Result<Testnet, TestnetError> {
        self.tether = Some(std::io::pipe().map_err(TestnetError::at(&self.dir))?);
        Ok(self)
    }

    /// Starts a new testnet, or a stopped one with its data, and returns when every node is ready.
    pub async fn up(&self, options: &Options) -> Result<(), TestnetError> {
        if options.nodes.is_some_and(|count| !(1..=MAX_NODES).contains(&count)) {
            return Err(TestnetError::Size);
        }
        let asked = options.layout()?;
        if options.bad_disks {
            disk::check()?;
        }
        std::fs::create_dir_all(&self.dir).map_err(TestnetError::at(&self.dir))?;
        let lock = Lock::take(&self.dir).await?;
        let mut state = match State::load(&self.dir) {
            Err(TestnetError::Missing(_)) => State::new(DEFAULT_GRACE),
            state => state?,
        };
        for dir in self.data_dirs()? {
            if stop::find(&dir).await?.is_some() {
                return Err(TestnetError::AlreadyUp(self.dir.clone()));
            }
        }
        let known = state.nodes.len();
        let in_sites = asked.as_ref().map(|layout| layout.places().len());
        let count = options.nodes.or(in_sites).unwrap_or(if known == 0 { DEFAULT_NODES } else { known });
        if count < known && asked.is_none() {
            return Err(TestnetError::Fixed { option: "--nodes", value: known });
        }
        if known == 0 {
            state = State::new(if asked.is_some() { skep_protocol::Settings::default().grace } else { DEFAULT_GRACE });
            // Saved now, so that `down` works even if this process is killed midway.
            state.save(&lock)?;
            state.settings.copies = options.copies;
        }
        match asked {
            Some(layout) => state.adopt(layout)?,
            None => (known..count).try_for_each(|_| state.place(None))?,
        }
        let settings = &mut state.settings;
        if let Some(value) = settings.copies.filter(|&copies| options.copies.is_some_and(|asked| asked != copies)) {
            return Err(TestnetError::Fixed { option: "--copies", value });
        }
        settings.grace = options.grace.unwrap_or(settings.grace);
        settings.cache_bytes = options.cache_bytes.or(settings.cache_bytes);
        settings.capacity_bytes = options.capacity_bytes.or(settings.capacity_bytes);
        settings.quic |= options.quic;
        settings.bad_disks = options.bad_disks;
        settings.bad_clocks = options.bad_clocks;
        let mut starting: Vec<_> = (0..count).map(|index| to_start(&state, index)).collect();
        variation::apply(&options.variations, &mut starting)?;
        // A keeper that has outlived its nodes has the old faults, and is not tethered to this process.
        self.stop_keepers().await?;
        self.restore_plain_dirs(count)?;
        if options.bad_clocks {
            Clocks(&self.dir).build()?;
        }
        self.start(&lock, state, starting, None).await
    }

    /// Starts one more node, and returns its index when it is ready.
    pub async fn add(&self, capacity_bytes: Option<u64>) -> Result<usize, TestnetError> {
        self.add_as(&Newcomer { capacity_bytes, ..Newcomer::default() }).await
    }

    /// As [`Testnet::add`], with every choice.
    pub async fn add_as(&self, newcomer: &Newcomer) -> Result<usize, TestnetError> {
        self.add_through(newcomer, None).await
    }

    /// As [`Testnet::add_as`], but the node joins by `ticket`, if there is one.
    pub(crate) async fn add_through(
        &self,
        newcomer: &Newcomer,
        ticket: Option<&Ticket>,
    ) -> Result<usize, TestnetError> {
        let (lock, mut state) = self.lock().await?;
        let index = state.nodes.len();
        if index >= MAX_NODES {
            return Err(TestnetError::Size);
        }
        if self.running(&state).is_empty() {
            return Err(TestnetError::NotUp(self.dir.clone()));
        }
        state.place(newcomer.placement)?;
        let mut starting = vec![NodeToStart { capacity_bytes: newcomer.capacity_bytes, ..to_start(&state, index) }];
        variation::apply(&newcomer.variations, &mut starting)?;
        self.start(&lock, state, starting, ticket).await?;
        Ok(index)
    }

    /// Kills nodes with SIGKILL, and waits until they have gone.
    pub async fn kill(&self, indices: &[usize]) -> Result<(), TestnetError> {
        let (_lock, state) = self.lock().await?;
        let dirs: Vec<_> = distinct(&state, indices)?.into_iter().map(|index| self.data_dir(index)).collect();
        join_all(dirs.iter().map(|dir| stop::kill(dir))).await.into_iter().collect()
    }

    /// Kills every node, if the testnet got as far as having any.
    pub(crate) async fn kill_all(&self) -> Result<(), TestnetError> {
        let started: Vec<usize> = (0..self.status().unwrap_or_default().len()).collect();
        if started.is_empty() { Ok(()) } else { self.kill(&started).await }
    }

    /// Starts nodes again with their data, first stopping those that run, and returns when they are ready.
    pub async fn restart(&self, indices: &[usize]) -> Result<(), TestnetError> {
        self.restart_with(indices, None).await
    }

    /// As [`Testnet::restart`], but the nodes have this capacity from now on, if one is given.
    pub async fn restart_with(&self, indices: &[usize], capacity_bytes: Option<u64>) -> Result<(), TestnetError> {
        self.restart_as(indices, capacity_bytes, &[]).await
    }

    /// As [`Testnet::restart_with`], and with other programs or flags from now on.
    pub async fn restart_as(
        &self,
        indices: &[usize],
        capacity_bytes: Option<u64>,
        variations: &[Variation],
    ) -> Result<(), TestnetError> {
        let (lock, mut state) = self.lock().await?;
        let indices = distinct(&state, indices)?;
        for &index in &indices {
            let last = &mut state.nodes[index];
            last.capacity_bytes = capacity_bytes.or(last.capacity_bytes);
        }
        let mut starting: Vec<_> = indices.iter().map(|&index| to_start(&state, index)).collect();
        variation::apply(variations, &mut starting)?;
        terminate(indices.iter().map(|&index| self.data_dir(index)).collect()).await?;
        self.start(&lock, state, starting, None).await
    }

    /// Stops every node, and keeps the data.
    pub async fn down(&self) -> Result<(), TestnetError> {
        let (lock, mut state) = self.lock().await?;
        // So that the nodes can shut down in good order.
        disk::messages::socket(&self.dir).ask_if_running::<Answer>(disk::messages::Request::Heal).await?;
        terminate(self.data_dirs()?).await?;
        self.stop_keepers().await?;
        state.down = true;
        state.save(&lock)
    }

    /// Returns once some process has taken the testnet down, or its state has gone.
    pub async fn taken_down(&self) {
        while State::load(&self.dir).is_ok_and(|state| !state.down) {
            sleep(Duration::from_millis(250)).await;
        }
    }

    /// Every node, by index.
    pub fn status(&self) -> Result<Vec<Member>, TestnetError> {
        let State { nodes, layout, .. } = State::load(&self.dir)?;
        let members = nodes.into_iter().enumerate().map(|(index, last)| {
            let data_dir = self.data_dir(index);
            let contact = Contact::read(&data_dir).ok();
            let running = contact.is_some();
            let (api, pid) = contact.map_or((last.api, last.pid), |contact| (contact.api, contact.pid));
            let site = layout.as_ref().and_then(|layout| layout.places().get(index).copied());
            let address = layout.as_ref().and_then(|layout| layout.node_address(index));
            Member { index, api, overlay: last.overlay, pid, data_dir, running, site, address }
        });
        Ok(members.collect())
    }

    /// A client for a running node.
    pub fn client(&self, index: usize) -> Result<Client, TestnetError> {
        Ok(Client::find(&self.data_dir(index))?)
    }

    async fn stop_keepers(&self) -> Result<(), TestnetError> {
        if let Some(keeper) = self.lab_socket().ask_if_running::<LabState>(lab::keeper::Request::Stop).await? {
            wait_for_exit(keeper.pid).await?;
        }
        if let Some(keeper) =
            disk::messages::socket(&self.dir).ask_if_running::<Answer>(disk::messages::Request::Stop).await?
        {
            wait_for_exit(keeper.pid).await?;
        }
        Ok(())
    }

    async fn lock(&self) -> Result<(Lock<'_>, State), TestnetError> {
        // Looking first leaves no lock file in a directory that was named by mistake.
        State::load(&self.dir)?;
        let lock = Lock::take(&self.dir).await?;
        Ok((lock, State::load(&self.dir)?))
    }

    /// The nodes join by `ticket`, or else by one from a running node.
    async fn start(
        &self,
        lock: &Lock<'_>,
        mut state: State,
        mut starting: Vec<NodeToStart>,
        ticket: Option<&Ticket>,
    ) -> Result<(), TestnetError> {
        // What a failed first start leaves would bind the next one to a network with dead members.
        let is_new = state.nodes.is_empty();
        let new_dirs = starting.iter().map(|node| self.data_dir(node.index)).filter(|dir| is_new && !dir.exists());
        let mut launch = Launch::new(self, state.settings.clone(), new_dirs.collect());
        launch.prepare_lab(&state).await?;
        launch.prepare_disks(&starting).await?;

        // The founder must be one that the others can dial.
        starting.sort_by_key(|node| state.is_behind_nat(node.index));
        let mut runs = BTreeMap::new();
        let mut inviters = self.inviters(&state);
        if let (true, Some(first)) = (inviters.is_empty(), starting.first()) {
            runs.insert(first.index, launch.start(first, None).await?);
            inviters.push(self.client(first.index)?);
            state.settings.copies = Some(inviters[0].status().await?.peer.copies);
        }
        if let joiners @ [_, ..] = &starting[runs.len()..] {
            let ticket = match ticket {
                Some(ticket) => ticket.to_string(),
                None => best_ticket(&inviters).await?,
            };
            let starts: Vec<_> = joiners
                .iter()
                .map(|node| async { Ok::<_, TestnetError>((node.index, launch.start(node, Some(&ticket)).await?)) })
                .collect();
            let joined: Vec<_> = stream::iter(starts).buffer_unordered(PARALLEL_STARTS).try_collect().await?;
            runs.extend(joined);
        }
        for (index, run) in runs {
            match state.nodes.get_mut(index) {
                Some(last) => *last = run,
                None => state.nodes.push(run),
            }
        }
        // Each node is ready by its own account, so a network that never agrees is still usable.
        let _ = timeout(SETTLE_DEADLINE, settle(&self.running(&state))).await;
        state.down = false;
        state.save(lock)?;
        launch.release();
        Ok(())
    }

    fn running(&self, state: &State) -> Vec<Client> {
        (0..state.nodes.len()).filter_map(|index| self.client(index).ok()).collect()
    }

    /// The running nodes to take a ticket from: those that can be dialled, if any can.
    fn inviters(&self, state: &State) -> Vec<Client> {
        let public = (0..state.nodes.len()).filter(|index| !state.is_behind_nat(*index));
        let public: Vec<_> = public.filter_map(|index| self.client(index).ok()).collect();
        if public.is_empty() { self.running(state) } else { public }
    }

    /// Read from the disk, to include nodes whose starter was killed before it could list them.
    fn data_dirs(&self) -> Result<Vec<PathBuf>, TestnetError> {
        let entries = std::fs::read_dir(&self.dir).map_err(TestnetError::at(&self.dir))?.flatten();
        let indices = entries.filter_map(|entry| entry.file_name().to_str()?.strip_prefix("node-")?.parse().ok());
        Ok(indices.map(|index| self.data_dir(index)).collect())
    }

    fn data_dir(&self, index: usize) -> PathBuf {
        self.dir.join(format!("node-{index}"))
    }

    fn log_file(&self, index: usize) -> PathBuf {
        self.dir.join(format!("node-{index}.log"))
    }
}

impl Options {
    /// One copy, no caches and no time for repair, so that only parity and replicas can make up for a dead node.
    pub(crate) fn single_copy(nodes: usize) -> Options {
        let grace = Some(Duration::from_secs(24 * 3600));
        Options { nodes: Some(nodes), copies: Some(1), cache_bytes: Some(0), grace, ..Options::default() }
    }

    /// The lab that is asked for, if one is and this machine can have it.
    fn layout(&self) -> Result<Option<Layout>, TestnetError> {
        if self.sites.is_empty() {
            return Ok(None);
        }
        let layout = Layout::new(&self.sites)?;
        if self.nodes.is_some_and(|count| count != layout.places().len()) {
            return Err(TestnetError::SitesHold(layout.places().len()));
        }
        lab::check()?;
        Ok(Some(layout))
    }
}

fn to_start(state: &State, index: usize) -> NodeToStart {
    let last = state.nodes.get(index).cloned();
    let overrides = last.as_ref().map(|last| last.overrides.clone()).unwrap_or_default();
    NodeToStart { index, capacity_bytes: last.as_ref().and_then(|last| last.capacity_bytes), overrides, last }
}

fn distinct(state: &State, indices: &[usize]) -> Result<Vec<usize>, TestnetError> {
    let mut indices = indices.to_vec();
    indices.sort_unstable();
    indices.dedup();
    match indices.last() {
        Some(&index) if index >= state.nodes.len() => Err(TestnetError::NoSuchNode { index, count: state.nodes.len() }),
        _ => Ok(indices),
    }
}

async fn terminate(data_dirs: Vec<PathBuf>) -> Result<(), TestnetError> {
    join_all(data_dirs.iter().map(|dir| stop::terminate(dir))).await.into_iter().collect()
}

/// From the first to answer of the best linked `inviters`. A node that a rekey has shut out still gives its old ticket.
async fn best_ticket(inviters: &[Client]) -> Result<String, TestnetError> {
    let inviters = &inviters[..inviters.len().min(PARALLEL_STARTS)];
    let links = join_all(inviters.iter().map(|node| async move {
        let status = timeout(STATUS_DEADLINE, node.status()).await.ok()?.ok()?;
        Some(status.peer.connected_peers)
    }))
    .await;
    let best = inviters.iter().zip(&links).filter(|(_, count)| Some(*count) == links.iter().max());
    let invites: Vec<_> = best.map(|(node, _)| Box::pin(node.invite())).collect();
    let (invite, _) = futures::future::select_ok(invites).await?;
    Ok(invite.ticket)
}

/// Waits until nodes that joined at the same moment have heard of each other. In a large network each knows only a
/// part, so there it waits until they stop learning.
async fn settle(nodes: &[Client]) {
    let mut before = Vec::new();
    loop {
        let statuses = join_all(nodes.iter().map(Client::status)).await;
        let peers: Vec<_> = statuses.into_iter().flatten().map(|status| status.peer).collect();
        let known: Vec<usize> = peers.iter().map(|peer| peer.known_members).collect();
        if peers.iter().all(|peer| peer.ready) && (known == before || known.iter().all(|&count| count >= nodes.len())) {
            return;
        }
        before = known;
        sleep(SETTLE_INTERVAL).await;
    }
}
