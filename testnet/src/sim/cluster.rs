//! A whole network of peers on one [`Wire`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Overlay, SecretKey, keccak256};
use skep_protocol::device::Devices;
use skep_protocol::ledger::Ledgers;
use skep_protocol::world::World;
use skep_protocol::{Identity, JoinError, Network, Peer, Prefix, Secret, Settings};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::{InlineCompute, MemoryFiles, MemoryNotebook, MemoryStore, SimTransport, Wire};

const LATENCY: Duration = Duration::from_millis(5);
/// These first nodes get the same prefixes as in a testnet of real processes.
const ASSIGNED_PLACES: usize = 1024;
/// The Unix time at which every simulation starts.
const EPOCH_UNIX_SECS: u64 = 1_800_000_000;

struct Machine {
    identity: Identity,
    overlay: Overlay,
    store: Arc<MemoryStore>,
    notebook: Arc<MemoryNotebook>,
    files: Arc<MemoryFiles>,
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
    living: BTreeSet<Address>,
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
            living: BTreeSet::new(),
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
                let identity = self.mine(index, prefix);
                let (store, notebook) = (Arc::new(MemoryStore::new(None)), Arc::default());
                self.machines.push(Machine {
                    overlay: identity.overlay(self.network.id),
                    identity,
                    store,
                    notebook,
                    files: Arc::default(),
                    peer: None,
                    ledgers: None,
                    starts: 0,
                    is_light: self.settings.light,
                });
                self.start(index).await;
            }
            let mut joins = JoinSet::new();
            for index in wave.filter(|_| !contacts.is_empty()) {
                let pick = u32::from_le_bytes(self.derive(index, 0).as_chunks().0[0]) as usize;
                let (peer, contact) = (self.peer(index).clone(), Wire::underlay(contacts[pick % contacts.len()]));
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

    fn mine(&self, index: usize, prefix: Option<Prefix>) -> Identity {
        let (key, network_id) = (self.key(index), self.network.id);
        if let Some(prefix) = prefix.or((index < ASSIGNED_PLACES).then(|| Prefix::spread(index as u32))) {
            return Identity::mine(key, network_id, prefix);
        }
        // Any of the shortest empty prefixes will do, and one of many takes far fewer hashes than a given one.
        let bits = (self.living.len() + 1).next_power_of_two().ilog2() as usize;
        let mut identity = Identity { key, nonce: [0; 32] };
        for attempt in 0u64.. {
            identity.nonce[24..].copy_from_slice(&attempt.to_be_bytes());
            let place = Prefix::of(&identity.overlay(network_id).position(), bits);
            if self.living.range(place.first()..=place.last()).next().is_none() {
                break;
            }
        }
        identity
    }

    /// Empties a node's store, killing it first if it is running. It keeps its identity, notebook and files.
    pub async fn wipe(&mut self, index: usize) {
        self.kill(index).await;
        self.machines[index].store = Arc::new(MemoryStore::new(None));
    }

    /// How many nodes were ever added.
    pub fn node_count(&self) -> usize {
        self.machines.len()
    }

    /// Whether a node runs.
    pub fn is_running(&self, index: usize) -> bool {
        self.machines[index].peer.is_some()
    }

    /// Stops a node without warning. Its disk stays.
    pub async fn kill(&mut self, index: usize) {
        self.wire.kill(index);
        self.living.remove(&self.overlay(index).position());
        self.machines[index].ledgers = None;
        if let Some(peer) = self.machines[index].peer.take() {
            peer.shutdown().await;
        }
    }

    /// Starts a node from its disk, killing it first if it is running, and returns once it is ready.
    pub async fn start(&mut self, index: usize) {
        self.kill(index).await;
        self.machines[index].starts += 1;
        let machine = &self.machines[index];
        let world = World {
            transport: self.wire.attach(index, machine.identity.key.public()),
            store: machine.store.clone(),
            notebook: machine.notebook.clone(),
            compute: self.compute.clone(),
            seed: self.derive(index, machine.starts),
            unix_secs: EPOCH_UNIX_SECS + self.epoch.elapsed().as_secs(),
        };
        let mut settings = self.settings.clone();
        settings.light = machine.is_light;
        let peer = Peer::start(machine.identity.clone(), self.network.clone(), settings, world).await;
        let peer = peer.expect("a notebook in memory can be read");
        let ledgers = Ledgers::start(&peer, machine.files.clone()).await.expect("files in memory can be read");
        self.machines[index].ledgers = Some(ledgers);
        peer.ready().await;
        self.machines[index].peer = Some(peer);
        self.living.insert(self.overlay(index).position());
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
        &self.machines[index].store
    }

    /// A node's files, whether or not it is running. A kill leaves them whole; see [`MemoryFiles::crash`].
    pub fn files(&self, index: usize) -> Arc<MemoryFiles> {
        self.machines[index].files.clone()
    }

    /// A node's notebook, whether or not it is running.
    pub fn notebook(&self, index: usize) -> Arc<MemoryNotebook> {
        self.machines[index].notebook.clone()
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
        SecretKey::from_bytes(&self.derive(index, 0)).expect("all but one in 2^128 hashes is a key")
    }
}
