//! What the swarm, a connection's handlers and the links on it know of that connection.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use libp2p::swarm::ConnectionId;
use libp2p::{Multiaddr, PeerId, Stream};
use parking_lot::Mutex;
use skep_coding::PublicKey;
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::Flag;
use super::address::{self, Endpoint};
use super::link::LinkState;

pub(crate) struct Connection {
    pub id: ConnectionId,
    pub peer: PeerId,
    pub key: PublicKey,
    /// The other end, or the circuit that leads to it.
    pub address: Multiaddr,
    /// Whom it runs through.
    pub relay: Option<PublicKey>,
    /// This node dialled it for a link.
    pub is_dialled_here: bool,
    /// Where this node has reached the peer with neither a relay nor a punched hole, by this connection or another.
    pub dialable_at: Mutex<Option<Endpoint>>,
    /// Its links must end: the transport is stopping, or a stranger's slot is needed.
    pub evicted: CancellationToken,
    /// A link on it has shown its peer to be a member or a paired device, and to speak version 2.
    pub trusted: Flag,
    /// Identify, relay and DCUtR are answered on it.
    pub serving: Flag,
    /// The peer has said the same.
    pub welcomed: Flag,
    /// No link runs on it any more.
    pub unused: Flag,
    pub relay_use: RelayUse,
    /// Asks its handler for a stream that a link can move to.
    pub moves: mpsc::Sender<oneshot::Sender<Path>>,
    /// How many [`ConnectionGuard`]s it has.
    pub guards: AtomicUsize,
    pub movable: Mutex<Option<MovableLink>>,
}

/// How this node depends on the peer as its relay.
#[derive(Default)]
pub(crate) struct RelayUse {
    pub is_reserved: AtomicBool,
    pub has_circuits: AtomicBool,
    /// The lower of the limits that the peer has said it has, in bytes a second.
    pub limit: Mutex<Option<u64>>,
}

/// A relayed link, under the name that its dialler will give when it moves it.
pub(crate) struct MovableLink {
    name: usize,
    link: Weak<LinkState>,
}

impl Connection {
    pub fn is_relayed(&self) -> bool {
        address::is_circuit(&self.address)
    }

    /// Whether it is for this end to move the link to a direct connection.
    pub fn starts_move(&self) -> bool {
        self.is_relayed() && self.is_dialled_here
    }

    pub fn is_loopback(&self) -> bool {
        self.remote().is_some_and(|remote| remote.socket.ip().is_loopback())
    }

    /// Whether the peer is a relay that this node depends on.
    pub fn is_relay(&self) -> bool {
        self.relay_use.is_reserved.load(Ordering::Relaxed) || self.relay_use.has_circuits.load(Ordering::Relaxed)
    }

    /// Whether circuits can be asked for on it.
    pub fn can_relay(&self) -> bool {
        !self.is_relayed() && self.serving.is_set() && self.welcomed.is_set() && !self.unused.is_set()
    }

    /// `None` if it is relayed.
    pub fn remote(&self) -> Option<Endpoint> {
        Endpoint::parse_zoned(&address::without_peer(&self.address)).filter(Endpoint::is_dialable_on_link)
    }

    pub fn name_link(&self, name: usize, link: &Arc<LinkState>) {
        *self.movable.lock() = Some(MovableLink { name, link: Arc::downgrade(link) });
    }

    /// The link on this relayed connection, if it has that name. It can be had only once.
    pub fn take_link(&self, name: usize) -> Option<Arc<LinkState>> {
        let is_movable = self.is_relayed() && self.trusted.is_set();
        self.movable.lock().take_if(|link| is_movable && link.name == name)?.link.upgrade()
    }

    /// A new stream, for a link that is to move here.
    pub async fn open_move(&self) -> Option<Path> {
        let (sender, path) = oneshot::channel();
        self.moves.send(sender).await.ok()?;
        path.await.ok()
    }
}

/// Keeps a connection open.
pub(crate) struct ConnectionGuard(Arc<Connection>);

impl ConnectionGuard {
    pub fn new(connection: &Arc<Connection>) -> ConnectionGuard {
        connection.guards.fetch_add(1, Ordering::AcqRel);
        ConnectionGuard(connection.clone())
    }
}

impl Deref for ConnectionGuard {
    type Target = Arc<Connection>;

    fn deref(&self) -> &Arc<Connection> {
        &self.0
    }
}

impl Drop for ConnectionGuard {
    fn drop(&mut self) {
        if self.0.guards.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.0.unused.set();
        }
    }
}

/// A stream that a link can run on.
pub(crate) struct Path {
    pub stream: Stream,
    pub connection: ConnectionGuard,
}

/// Every established connection, oldest first.
#[derive(Default)]
pub(crate) struct Connections {
    all: Mutex<BTreeMap<ConnectionId, Arc<Connection>>>,
    changes: watch::Sender<()>,
}

impl Connections {
    /// A link may move to a punched connection even though a plain dial worked, so all of a peer's connections know of one.
    pub fn insert(&self, connection: Arc<Connection>, is_plain_dial: bool) {
        let mut siblings = self.with_peer(connection.peer);
        let dialled = connection.remote().filter(|remote| is_plain_dial && remote.is_dialable());
        let known = siblings.iter().find_map(|sibling| *sibling.dialable_at.lock());
        siblings.push(connection.clone());
        siblings.iter().for_each(|sibling| *sibling.dialable_at.lock() = dialled.or(known));
        self.all.lock().insert(connection.id, connection);
    }

    pub fn remove(&self, id: ConnectionId) {
        self.all.lock().remove(&id);
    }

    pub fn get(&self, id: ConnectionId) -> Option<Arc<Connection>> {
        self.all.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Connection>> {
        self.all.lock().values().cloned().collect()
    }

    pub fn with_peer(&self, peer: PeerId) -> Vec<Arc<Connection>> {
        self.all.lock().values().filter(|connection| connection.peer == peer).cloned().collect()
    }

    pub fn trusts(&self, peer: PeerId) -> bool {
        self.with_peer(peer).iter().any(|connection| connection.trusted.is_set())
    }

    pub fn can_relay(&self, peer: PeerId) -> bool {
        self.with_peer(peer).iter().any(|connection| connection.can_relay())
    }

    /// Wakes those who wait for a connection to come about or to become usable.
    pub fn notify_change(&self) {
        self.changes.send_replace(());
    }

    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }
}
