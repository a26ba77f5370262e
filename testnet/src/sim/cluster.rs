//! A whole network of peers on one [`Wire`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Overlay, SecretKey, keccak256};
use skep_protocol::device::Devices;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::{Files, StoreError, World};
use skep_protocol::{Identity, JoinError, Network, Peer, Prefix, Secret, Settings};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::disk_handle::DiskHandle;
use super::{Clock, Disk, InlineCompute, MemoryFiles, MemoryNotebook, MemoryStore, SimTransport, Snapshot, Wire};

const LATENCY: Duration = Duration::from_millis(5);
/// These first nodes get the same prefixes as in a testnet of real processes.
const ASSIGNED_PLACES: usize = 1024;
/// What a disk's seed is derived for. A key's purpose is 0, and each start's is its number.
const DISK_PURPOSE: u64 = u64::MAX;

struct Machine {
    identity: Identity,
    overlay: Overlay,
    disk: Arc<Disk>,
    /// The disk as the latest run has it.
    handle: DiskHandle,
    clock: Arc<Clock>,
    peer: Option<Peer>,
    ledgers: Option<Ledgers>,
    starts: u64,
    is_light: bool,
}

/// Peers by index, whose disks outlive them. The methods panic on an index that was never added.
pub struct Cluster {
    seed: u64,
    network: Network,
    settings: Settings,
    wire: Wire,
    compute: Arc<InlineCompute>,
    epoch: Instant,
    machines: Vec<Machine>,
    /// The places of the running nodes.
    running_positions: BTreeSet<Address>,
}

impl Cluster {
    /// A network with no nodes yet. The seed decides every key and every random choice.
    pub fn new(seed: u64, copies: usize, settings: Settings) -> Cluster {
        Cluster {
            seed,
            network: Network { id: seed, secret: keccak256(&[b"secret", &seed.to_be_bytes()]), copies },
            settings,
            wire: Wire::new(LATENCY),
            compute: Arc::default(),
            epoch: Instant::now(),
            machines: Vec::new(),
            running_positions: BTreeSet::new(),
        }
    }

    /// Adds a node at the next of the evenly spread places, and returns its index once it is ready.
    pub async fn add(&mut self) -> Result<usize, JoinError> {
        self.grow(1, None).await.map(|()| self.machines.len() - 1)
    }

    /// Adds a node somewhere inside `prefix`.
    pub async fn add_at(&mut self, prefix: Prefix) -> Result<usize, JoinError> {
        self.grow(1, Some(prefix)).await.map(|()| self.machines.len() - 1)
    }

    /// Adds a node that stores nothing for others.
    pub async fn add_light(&mut self) -> Result<usize, JoinError> {
        self.settings.light = true;
        let added = self.add().await;
        self.settings.light = false;
        added
    }

    /// Adds nodes inside `prefix`, or else evenly spread, and returns once they are ready. They join many at a time,
    /// each through some running node.
    pub async fn grow(&mut self, count: usize, prefix: Option<Prefix>) -> Result<(), JoinError> {
        let end = self.machines.len() + count;
        while self.machines.len() < end {
            let contacts: Vec<usize> = self.running().filter(|index| !self.machines[*index].is_light).collect();
            let wave = self.machines.len()..end.min(self.machines.len() + contacts.len().max(1));
            for index in wave.clone() {
                self.add_machine(self.mine(index, prefix), self.settings.light);
                self.start(index).await;
            }
            let mut joins = JoinSet::new();
            for index in wave.filter(|_| !contacts.is_empty()) {
                let pick = u32::from_le_bytes(self.derive(index, 0).as_chunks().0[0]) as usize;
                let peer = self.peer(index).clone();
                let contact = Wire::underlay(contacts[pick % contacts.len()]);
                joins.spawn(async move {
                    peer.join(&[contact]).await?;
                    peer.ready().await;
                    Ok(())
                });
            }
            joins.join_all().await.into_iter().collect::<Result<(), JoinError>>()?;
        }
        Ok(())
    }

    fn add_machine(&mut self, identity: Identity, is_light: bool) -> usize {
        let index = self.machines.len();
        let disk = Arc::new(Disk::new(self.derive(index, DISK_PURPOSE)));
        self.machines.push(Machine {
            overlay: identity.overlay(self.network.id),
            identity,
            handle: DiskHandle::new(disk.clone()),
            disk,
            clock: Arc::new(Clock::new(self.epoch, self.compute.clone())),
            peer: None,
            ledgers: None,
            starts: 0,
            is_light,
        });
        index
    }

    /// Starts a second machine with a node's identity and a copy of its disk, and returns its index.
    pub async fn add_clone(&mut self, original: usize) -> usize {
        let machine = &self.machines[original];
        let snapshot = machine.disk.snapshot();
        let index = self.add_machine(machine.identity.clone(), machine.is_light);
        self.disk(index).restore(&snapshot);
        self.start(index).await;
        index
    }

    fn mine(&self, index: usize, prefix: Option<Prefix>) -> Identity {
        let key = self.key(index);
        let network_id = self.network.id;
        if let Some(prefix) = prefix.or((index < ASSIGNED_PLACES).then(|| Prefix::spread(index as u32))) {
            return Identity::mine(key, network_id, prefix);
        }
        // Any of the shortest empty prefixes will do, and one of many takes far fewer hashes than a given one.
        let bits = (self.running_positions.len() + 1).next_power_of_two().ilog2() as usize;
        let mut identity = Identity { key, nonce: [0; 32] };
        for attempt in 0u64.. {
            identity.nonce[24..].copy_from_slice(&attempt.to_be_bytes());
            let place = Prefix::of(&identity.overlay(network_id).position(), bits);
            if self.running_positions.range(place.first()..=place.last()).next().is_none() {
                break;
            }
        }
        identity
    }

    /// Empties a node's store, killing it first if it is running. It keeps its identity, notebook and files.
    pub async fn wipe(&mut self, index: usize) {
        self.kill(index).await;
        self.store(index).wipe();
    }

    /// How many nodes were ever added.
    pub fn node_count(&self) -> usize {
        self.machines.len()
    }

    /// Whether a node runs.
    pub fn is_running(&self, index: usize) -> bool {
        self.machines[index].peer.is_some()
    }

    /// Ends a node's process without warning: it writes nothing more. What it wrote stays, synced or not.
    pub async fn kill(&mut self, index: usize) {
        self.machines[index].handle.end();
        self.wire.kill(index);
        self.running_positions.remove(&self.overlay(index).position());
        self.machines[index].ledgers = None;
        if let Some(peer) = self.machines[index].peer.take() {
            peer.halt().await;
        }
    }

    /// Stops a node cleanly, with its last writes.
    pub async fn stop(&mut self, index: usize) {
        self.wire.kill(index);
        if let Some(ledgers) = self.machines[index].ledgers.as_ref().filter(|_| !self.disk(index).is_hung()) {
            ledgers.close().await;
        }
        if let Some(peer) = &self.machines[index].peer {
            peer.shutdown().await;
        }
        self.kill(index).await;
    }

    /// Kills these nodes in the same instant. Each change to their files that was not synced is kept, lost or torn.
    pub async fn cut_power(&mut self, indices: &[usize]) {
        for index in indices {
            self.machines[*index].handle.end();
            self.wire.kill(*index);
        }
        for index in indices {
            self.kill(*index).await;
            self.disk(*index).cut_power();
        }
    }

    /// Kills a node, and puts its disk back to a [`Disk::snapshot`].
    pub async fn roll_back(&mut self, index: usize, snapshot: &Snapshot) {
        self.kill(index).await;
        self.disk(index).restore(snapshot);
    }

    /// Ends the faults of a node's disk, and sets its clock right.
    pub fn mend(&self, index: usize) {
        self.disk(index).mend();
        self.clock(index).mend();
    }

    /// Starts a node from its disk, killing it first if it is running, and returns once it is ready.
    pub async fn start(&mut self, index: usize) {
        self.try_start(index).await.expect("a node starts on a sound disk");
    }

    /// Like [`Cluster::start`], for a disk that may fail. It waits for as long as the disk hangs.
    pub async fn try_start(&mut self, index: usize) -> Result<(), StoreError> {
        self.kill(index).await;
        let started = self.boot(index).await;
        if started.is_err() {
            self.kill(index).await;
        }
        started
    }

    async fn boot(&mut self, index: usize) -> Result<(), StoreError> {
        self.machines[index].starts += 1;
        self.machines[index].handle = DiskHandle::new(self.machines[index].disk.clone());
        let machine = &self.machines[index];
        let world = World {
            transport: self.wire.attach(index, machine.identity.key.public()),
            store: Arc::new(machine.handle.clone()),
            notebook: Arc::new(machine.handle.clone()),
            compute: machine.clock.clone(),
            seed: self.derive(index, machine.starts),
            unix_secs: machine.clock.now().as_secs(),
        };
        let mut settings = self.settings.clone();
        settings.light = machine.is_light;
        let peer = Peer::start(machine.identity.clone(), self.network.clone(), settings, world).await?;
        self.machines[index].peer = Some(peer.clone());
        let ledgers = Ledgers::start(&peer, self.mounted_files(index)).await;
        self.machines[index].ledgers = Some(ledgers.map_err(|error| StoreError::Failed(error.to_string()))?);
        peer.ready().await;
        self.running_positions.insert(self.overlay(index).position());
        Ok(())
    }

    /// Gives a ticket with this secret to the nodes that are started or added from now on.
    pub fn set_ticket(&mut self, secret: Option<Secret>) {
        self.settings.ticket_secret = secret;
    }

    /// Makes a running node a device called `name`, until it is next stopped.
    pub async fn start_devices(&self, index: usize, name: &str) -> Devices {
        Devices::start(self.peer(index), name).await.expect("a notebook in memory can be read")
    }

    /// A key and a transport at `index` that belong to no peer, as a newcomer or an intruder has.
    pub fn outsider(&self, index: usize) -> (SecretKey, Arc<SimTransport>) {
        let key = self.key(index);
        let transport = self.wire.attach(index, key.public());
        (key, transport)
    }

    /// A running node's peer.
    pub fn peer(&self, index: usize) -> &Peer {
        self.machines[index].peer.as_ref().expect("the node is running")
    }

    /// A running node's ledgers.
    pub fn ledgers(&self, index: usize) -> &Ledgers {
        self.machines[index].ledgers.as_ref().expect("the node is running")
    }

    /// A node's store, whether or not it is running.
    pub fn store(&self, index: usize) -> &MemoryStore {
        &self.machines[index].disk.store
    }

    /// A node's files, whether or not it is running. A kill leaves them whole; see [`Cluster::cut_power`].
    pub fn files(&self, index: usize) -> Arc<MemoryFiles> {
        self.machines[index].disk.files.clone()
    }

    /// A running node's files as the node itself has them: with its disk's faults, and only until it stops.
    pub fn mounted_files(&self, index: usize) -> Arc<dyn Files> {
        Arc::new(self.machines[index].handle.clone())
    }

    /// A node's disk, for its faults.
    pub fn disk(&self, index: usize) -> &Arc<Disk> {
        &self.machines[index].disk
    }

    /// A node's system clock.
    pub fn clock(&self, index: usize) -> &Arc<Clock> {
        &self.machines[index].clock
    }

    /// A node's notebook, whether or not it is running.
    pub fn notebook(&self, index: usize) -> Arc<MemoryNotebook> {
        self.machines[index].disk.notebook.clone()
    }

    /// A node's overlay.
    pub fn overlay(&self, index: usize) -> Overlay {
        self.machines[index].overlay
    }

    /// The indices of the running nodes.
    pub fn running(&self) -> impl Iterator<Item = usize> {
        self.machines.iter().enumerate().filter(|(_, machine)| machine.peer.is_some()).map(|(index, _)| index)
    }

    /// The running nodes, nearest to `address` first.
    pub fn nearest(&self, address: &Address) -> Vec<usize> {
        let mut indices: Vec<usize> = self.running().collect();
        indices.sort_by_cached_key(|index| self.overlay(*index).distance(address));
        indices
    }

    /// What the members share.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// The wire, for faults and traffic counts.
    pub fn wire(&self) -> &Wire {
        &self.wire
    }

    fn derive(&self, index: usize, purpose: u64) -> [u8; 32] {
        keccak256(&[&self.seed.to_be_bytes(), &(index as u64).to_be_bytes(), &purpose.to_be_bytes()])
    }

    /// A node's key.
    pub fn key(&self, index: usize) -> SecretKey {
        let derived = || SecretKey::from_bytes(&self.derive(index, 0)).expect("all but one in 2^128 hashes is a key");
        self.machines.get(index).map_or_else(derived, |machine| machine.identity.key.clone())
    }
}
