//! A whole network of peers on one [`Wire`].

use std::sync::Arc;
use std::time::Duration;

use skep_coding::{Address, Overlay, SecretKey, keccak256};
use skep_protocol::world::World;
use skep_protocol::{Identity, JoinError, Network, Peer, Prefix, Settings};
use tokio::time::Instant;

use super::{InlineCompute, MemoryNotebook, MemoryStore, SimTransport, Wire};

const LATENCY: Duration = Duration::from_millis(5);
/// The Unix time at which every simulation starts.
const EPOCH_UNIX_SECS: u64 = 1_800_000_000;

struct Machine {
    identity: Identity,
    store: Arc<MemoryStore>,
    notebook: Arc<MemoryNotebook>,
    peer: Option<Peer>,
    starts: u64,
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
        }
    }

    /// Adds a node at the next of the evenly spread places, and returns its index once it is ready.
    pub async fn add(&mut self) -> Result<usize, JoinError> {
        self.add_at(Prefix::spread(self.machines.len() as u32)).await
    }

    /// Adds a node somewhere inside `prefix`.
    pub async fn add_at(&mut self, prefix: Prefix) -> Result<usize, JoinError> {
        let index = self.machines.len();
        let contact = self.running().next();
        let identity = Identity::mine(self.key(index), self.network.id, prefix);
        let (store, notebook) = (Arc::new(MemoryStore::new(None)), Arc::default());
        self.machines.push(Machine { identity, store, notebook, peer: None, starts: 0 });
        self.start(index).await;
        if let Some(contact) = contact {
            self.peer(index).join(&[Wire::underlay(contact)]).await?;
            self.peer(index).ready().await;
        }
        Ok(index)
    }

    /// Stops a node without warning. Its disk stays.
    pub async fn kill(&mut self, index: usize) {
        self.wire.kill(index);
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
        let peer = Peer::start(machine.identity.clone(), self.network.clone(), self.settings.clone(), world).await;
        let peer = peer.expect("a notebook in memory can be read");
        peer.ready().await;
        self.machines[index].peer = Some(peer);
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

    /// A node's store, whether or not it is running.
    pub fn store(&self, index: usize) -> &MemoryStore {
        &self.machines[index].store
    }

    /// A node's overlay.
    pub fn overlay(&self, index: usize) -> Overlay {
        self.machines[index].identity.overlay(self.network.id)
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

    fn key(&self, index: usize) -> SecretKey {
        SecretKey::from_bytes(&self.derive(index, 0)).expect("all but one in 2^128 hashes is a key")
    }
}
