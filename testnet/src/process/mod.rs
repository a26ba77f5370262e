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
use skep_coding::Overlay;
use skep_node::{Contact, Ticket};
use tokio::time::{sleep, timeout};

use crate::client::Client;
use crate::disk::clock::Clocks;
use crate::lab::{self, Layout, SiteGroup};
pub use error::TestnetError;
use launch::{Launch, Seat};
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
    /// Puts each data directory on a [disk](crate::disk) that can be made to fail, until the testnet is taken down.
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
            crate::disk::check()?;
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
        let mut seats: Vec<_> = (0..count).map(|index| seat(&state, index)).collect();
        variation::apply(&options.variations, &mut seats)?;
        // One that has outlived its nodes has the old faults, and is not tethered to this process.
        self.stop_keeper().await?;
        self.stop_disks().await?;
        self.leave_bad_disks(count)?;
        if options.bad_clocks {
            Clocks(&self.dir).build()?;
        }
        self.start(&lock, state, seats, None).await
    }

    /// Starts one more node, and returns its index when it is ready.
    pub async fn add(&self, capacity_bytes: Option<u64>) -> Result<usize, TestnetError> {
        self.add_through(None, capacity_bytes).await
    }

    /// As [`Testnet::add`], with every choice.
    pub async fn add_as(&self, newcomer: &Newcomer) -> Result<usize, TestnetError> {
        self.admit(newcomer, None).await
    }

    /// As [`Testnet::add`], but the node joins by `ticket`, if there is one.
    pub(crate) async fn add_through(
        &self,
        ticket: Option<&Ticket>,
        capacity_bytes: Option<u64>,
    ) -> Result<usize, TestnetError> {
        self.admit(&Newcomer { capacity_bytes, ..Newcomer::default() }, ticket).await
    }

    async fn admit(&self, newcomer: &Newcomer, ticket: Option<&Ticket>) -> Result<usize, TestnetError> {
        let (lock, mut state) = self.lock().await?;
        let index = state.nodes.len();
        if index >= MAX_NODES {
            return Err(TestnetError::Size);
        }
        if self.running(&state).is_empty() {
            return Err(TestnetError::NotUp(self.dir.clone()));
        }
        state.place(newcomer.placement)?;
        let mut seats = vec![Seat { capacity_bytes: newcomer.capacity_bytes, ..seat(&state, index) }];
        variation::apply(&newcomer.variations, &mut seats)?;
        self.start(&lock, state, seats, ticket).await?;
        Ok(index)
    }

    /// Kills nodes with SIGKILL, and waits until they have gone.
    pub async fn kill(&self, indices: &[usize]) -> Result<(), TestnetError> {
        let (_lock, state) = self.lock().await?;
        let dirs: Vec<_> = distinct(&state, indices)?.into_iter().map(|index| self.data_dir(index)).collect();
        join_all(dirs.iter().map(|dir| stop::kill(dir))).await.into_iter().collect()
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
        let mut seats: Vec<_> = indices.iter().map(|&index| seat(&state, index)).collect();
        variation::apply(variations, &mut seats)?;
        terminate(indices.iter().map(|&index| self.data_dir(index)).collect()).await?;
        self.start(&lock, state, seats, None).await
    }

    /// Stops every node, and keeps the data.
    pub async fn down(&self) -> Result<(), TestnetError> {
        let (lock, mut state) = self.lock().await?;
        self.heal_disks_if_any().await?;
        terminate(self.data_dirs()?).await?;
        self.stop_keeper().await?;
        self.stop_disks().await?;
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
        mut seats: Vec<Seat>,
        ticket: Option<&Ticket>,
    ) -> Result<(), TestnetError> {
        // What a failed first start leaves would bind the next one to a network with dead members.
        let is_new = state.nodes.is_empty();
        let scrap = seats.iter().map(|seat| self.data_dir(seat.index)).filter(|dir| is_new && !dir.exists());
        let mut launch = Launch::new(self, state.settings.clone(), scrap.collect());
        launch.prepare_lab(&state).await?;
        launch.prepare_disks(&seats).await?;

        // The founder must be one that the others can dial.
        seats.sort_by_key(|seat| state.is_behind_nat(seat.index));
        let mut records = BTreeMap::new();
        let mut hosts = self.hosts(&state);
        if let (true, Some(first)) = (hosts.is_empty(), seats.first()) {
            records.insert(first.index, launch.start(first, None).await?);
            hosts.push(self.client(first.index)?);
            state.settings.copies = Some(hosts[0].status().await?.peer.copies);
        }
        if let joiners @ [_, ..] = &seats[records.len()..] {
            let ticket = match ticket {
                Some(ticket) => ticket.to_string(),
                None => best_ticket(&hosts).await?,
            };
            let starts: Vec<_> = joiners
                .iter()
                .map(|seat| async { Ok::<_, TestnetError>((seat.index, launch.start(seat, Some(&ticket)).await?)) })
                .collect();
            let joined: Vec<_> = stream::iter(starts).buffer_unordered(PARALLEL_STARTS).try_collect().await?;
            records.extend(joined);
        }
        for (index, record) in records {
            match state.nodes.get_mut(index) {
                Some(last) => *last = record,
                None => state.nodes.push(record),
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
    fn hosts(&self, state: &State) -> Vec<Client> {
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

fn seat(state: &State, index: usize) -> Seat {
    let last = state.nodes.get(index).cloned();
    let custom = last.as_ref().map(|last| last.custom.clone()).unwrap_or_default();
    Seat { index, capacity_bytes: last.as_ref().and_then(|last| last.capacity_bytes), custom, last }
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

/// From the first to answer of the best linked `hosts`. A node that a rekey has shut out still gives its old ticket.
async fn best_ticket(hosts: &[Client]) -> Result<String, TestnetError> {
    let hosts = &hosts[..hosts.len().min(PARALLEL_STARTS)];
    let links = join_all(hosts.iter().map(|host| async move {
        let status = timeout(SETTLE_INTERVAL * 10, host.status()).await.ok()?.ok()?;
        Some(status.peer.connected_peers)
    }))
    .await;
    let best = hosts.iter().zip(&links).filter(|(_, count)| Some(*count) == links.iter().max());
    let invites: Vec<_> = best.map(|(host, _)| Box::pin(host.invite())).collect();
    Ok(futures::future::select_ok(invites).await?.0.ticket)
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
