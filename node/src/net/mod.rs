//! Links over libp2p: TCP with noise and yamux, QUIC, and circuits through other members.
//!
//! A *connection* is libp2p's. A *link* is one long-lived stream on it, on which all requests are multiplexed by id. Its
//! peer is a *stranger*, under tight limits, until the protocol admits the link. Identify, relaying and hole punching
//! begin only once the protocol also *trusts* it, as a member's or a paired device's.
//!
//! - `address`: the kinds of address, and which of its own a node gives out.
//! - `stack`: the transports that make connections, and the limits on them.
//! - `swarm`: the one task that owns libp2p's `Swarm`, and what runs in each connection's own task.
//! - `link`: requests, replies, framing and flow control on one stream.
//! - `dial` and `listen` bring connections about, and `udp` is the drive's separate port for datagrams.

pub(crate) mod address;
mod connection;
mod dial;
mod flag;
pub(crate) mod link;
mod listen;
mod stack;
mod swarm;
#[cfg(test)]
mod tests;
mod udp;
mod wake_filter;

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use async_trait::async_trait;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId};
pub use listen::ListenError;
use lru::LruCache;
use parking_lot::Mutex;
use skep_coding::{PublicKey, SecretKey};
use skep_protocol::world::{Datagrams, DialError, Incoming, Link, Load, Relay, Transport, Underlay};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(crate) use self::address::parse::is_announceable;
pub use self::address::parse::{parse_address, parse_announcement};
use self::address::{Circuit, Endpoint, OwnAddresses, TransportKind, interfaces, multiaddrs};
use self::connection::Connections;
use self::dial::DialMode;
use self::flag::Flag;
use self::link::challenge::OpenLinks;
#[doc(hidden)]
pub use self::link::frame::checked_length;
use self::stack::strangers::Strangers;
use self::stack::traffic::Traffic;
use self::udp::Udp;
use self::wake_filter::WakeFilter;

/// Dials that wait for the swarm's task to take them.
const QUEUED_DIALS: usize = 64;
const REMEMBERED_STALLS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// The most requests, and bytes of them, that wait for `accept`. Past either, links stop reading.
const INBOX_REQUESTS: usize = 4096;
const INBOX_BYTES: usize = 64 << 20;

/// The deadlines of a link.
#[derive(Clone, Copy)]
struct Timing {
    /// For a connection to be secured and agree on the protocol.
    handshake: Duration,
    /// For a new link to be admitted.
    stranger: Duration,
    /// For a link to be admitted once its peer behaves as a member. The two ends do not admit at the same instant.
    admission_lag: Duration,
    /// How long a link may send nothing.
    keepalive: Duration,
    /// How long the peer may send nothing.
    silence: Duration,
}

impl Timing {
    const STANDARD: Timing = Timing {
        handshake: Duration::from_secs(10),
        stranger: Duration::from_secs(30),
        admission_lag: Duration::from_secs(5),
        keepalive: Duration::from_secs(10),
        silence: Duration::from_secs(30),
    };
}

impl Default for Timing {
    fn default() -> Timing {
        Timing::STANDARD
    }
}

/// A request that waits for `accept`, with its share of [`INBOX_BYTES`].
type QueuedRequest = (Incoming, OwnedSemaphorePermit);

/// A node's choices about its links.
#[derive(Clone, Default)]
pub(crate) struct Options {
    /// Given out before the addresses that are listened on.
    pub announce: Vec<Multiaddr>,
    /// Bytes a second.
    pub upload_limit: Option<u64>,
    pub download_limit: Option<u64>,
    timing: Timing,
    /// Only tests have a use for identify or a relay between nodes on the same machine.
    relays_on_loopback: bool,
}

/// What the tasks of one transport share.
pub(crate) struct NetState {
    /// This node.
    peer: PeerId,
    timing: Timing,
    relays_on_loopback: bool,
    own: watch::Sender<OwnAddresses>,
    dials: mpsc::Sender<swarm::Dial>,
    connections: Connections,
    links: OpenLinks,
    /// When each peer's last TCP link stalled, as it does behind a router that drops large packets in silence.
    tcp_stalls: Mutex<LruCache<PeerId, Instant>>,
    strangers: Strangers,
    sent: Traffic,
    received: Traffic,
    inbox: mpsc::Sender<QueuedRequest>,
    inbox_bytes: Arc<Semaphore>,
    links_made: AtomicU64,
    /// Closes the links.
    stop: CancellationToken,
    /// Drops the connections that are left after that.
    abort: CancellationToken,
    tasks: TaskTracker,
}

impl NetState {
    fn is_limited(&self) -> bool {
        self.sent.limit.or(self.received.limit).is_some()
    }

    fn load(&self) -> Load {
        Load::new(self.sent.rate(), self.received.rate())
    }
}

/// A node's listeners and links. Dropping it closes them all, without waiting.
pub struct Libp2p {
    net: Arc<NetState>,
    bound: Vec<Endpoint>,
    inbox: tokio::sync::Mutex<mpsc::Receiver<QueuedRequest>>,
}

impl Libp2p {
    /// Listens on every address of `listen`, with `key` as the libp2p identity. Port 0 picks a free port.
    ///
    /// On a machine without IPv6, `/ip6/::` is skipped if another address is given.
    pub async fn start(key: &SecretKey, listen: &[Multiaddr]) -> Result<Libp2p, ListenError> {
        Libp2p::start_with(key, listen, &Options::default())
    }

    pub(crate) fn start_with(key: &SecretKey, listen: &[Multiaddr], options: &Options) -> Result<Libp2p, ListenError> {
        let keypair = stack::keypair(key).map_err(ListenError::Identity)?;
        let (inbox, requests) = mpsc::channel(INBOX_REQUESTS);
        let (dials, wanted_dials) = mpsc::channel(QUEUED_DIALS);
        let net = Arc::new(NetState {
            peer: keypair.public().to_peer_id(),
            timing: options.timing,
            relays_on_loopback: options.relays_on_loopback,
            own: watch::Sender::default(),
            dials,
            connections: Connections::default(),
            links: OpenLinks::default(),
            tcp_stalls: LruCache::sparse(REMEMBERED_STALLS).into(),
            strangers: Strangers::default(),
            sent: Traffic::new(options.upload_limit),
            received: Traffic::new(options.download_limit),
            inbox,
            inbox_bytes: Arc::new(Semaphore::new(INBOX_BYTES)),
            links_made: AtomicU64::new(0),
            stop: CancellationToken::new(),
            abort: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        let mut swarm = swarm::build(&keypair, &net).map_err(ListenError::Identity)?;
        let bound = listen::bind_all(&mut swarm, listen)?;
        net.own.send_modify(|own| {
            own.announced = options.announce.clone();
            own.bound = bound.clone();
            own.interfaces = interfaces::list();
        });
        listen::bind_quic_dial_port(&mut swarm, &net);
        net.tasks.spawn(swarm::run(net.clone(), swarm, wanted_dials));
        Ok(Libp2p { net, bound, inbox: requests.into() })
    }

    /// The addresses as bound: with real ports, but with unspecified IPs kept, so that they can be bound again.
    pub fn listen_addresses(&self) -> Vec<Multiaddr> {
        self.bound.iter().map(Endpoint::multiaddr).collect()
    }

    /// Where a device on the same link can reach this one. It must put in the name of its own interface.
    pub(crate) fn link_local_addresses(&self) -> Vec<String> {
        let everywhere =
            self.bound.iter().filter(|at| at.kind == TransportKind::Tcp && at.socket.ip().is_unspecified());
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let on_link = everywhere.flat_map(|at| {
            let own = interfaces.iter().filter(|it| it.is_link_local() && it.ip().is_ipv4() == at.socket.is_ipv4());
            own.map(|interface| match interface.ip() {
                IpAddr::V4(ip) => format!("{ip}:{}", at.socket.port()),
                IpAddr::V6(ip) => format!("[{ip}%INTERFACE]:{}", at.socket.port()),
            })
        });
        on_link.take(address::MOST_ADDRESSES).collect()
    }

    /// Where this node is reached without a relay, best first.
    pub(crate) fn direct_addresses(&self) -> Vec<Multiaddr> {
        self.net.own.borrow().direct()
    }

    /// Where this node has itself dialled those that it is linked with, beyond its own subnets.
    pub(crate) fn distant_addresses(&self) -> Vec<DistantPeer> {
        let own = self.net.own.borrow();
        let distant = |connection: &Arc<connection::Connection>| {
            let remote = connection.dialable_at.lock().filter(|it| !own.shares_subnet(it.socket.ip()))?;
            Some(DistantPeer { key: connection.key, address: remote.multiaddr() })
        };
        self.net.connections.all().iter().filter_map(distant).collect()
    }

    /// `None` under a limit, which datagrams would evade: their sender takes no loss as a sign to slow down.
    pub(crate) fn datagrams(&self) -> Option<Arc<dyn Datagrams>> {
        (!self.net.is_limited()).then(|| Arc::new(Udp::beside(self.bound.iter().map(|endpoint| endpoint.socket))) as _)
    }

    /// Closes every link, telling its other end, and frees the ports. Takes a few seconds at most.
    pub async fn shutdown(&self) {
        let is_first = !self.net.stop.is_cancelled();
        self.net.stop.cancel();
        self.net.tasks.close();
        self.net.tasks.wait().await;
        if is_first {
            listen::released(&self.bound).await;
        }
    }
}

/// A peer that can be dialled from beyond its own subnet.
pub(crate) struct DistantPeer {
    pub key: PublicKey,
    pub address: Multiaddr,
}

impl Drop for Libp2p {
    fn drop(&mut self) {
        self.net.stop.cancel();
    }
}

#[async_trait]
impl Transport for Libp2p {
    fn underlays(&self) -> Vec<Underlay> {
        self.net.own.borrow().all(self.net.peer).iter().map(Multiaddr::to_vec).collect()
    }

    async fn underlays_changed(&self, known: &[Underlay]) {
        let mut changes = self.net.own.subscribe();
        while self.underlays() == known && changes.changed().await.is_ok() {}
    }

    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        dial::connect(&self.net, &underlays, None, DialMode::Routed).await
    }

    async fn dial_briefly(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        dial::connect(&self.net, &underlays, None, DialMode::Briefly).await
    }

    async fn dial_key(&self, key: PublicKey, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        let peer = stack::peer_of(&key).ok_or_else(|| DialError::Unreachable("its key is not valid".into()))?;
        dial::connect(&self.net, &underlays, Some(peer), DialMode::Routed).await
    }

    async fn dial_device(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        dial::connect(&self.net, &underlays, None, DialMode::OnLink).await
    }

    fn missing_relays(&self, underlays: &[Underlay]) -> Vec<Relay> {
        let circuits: Vec<Circuit> = multiaddrs(underlays).filter_map(|address| Circuit::parse(&address)).collect();
        let is_missing = |it: &&Circuit| it.relay != self.net.peer && !self.net.connections.can_relay(it.relay);
        let relay = |it: &Circuit| Some(Relay::new(stack::key_of(&it.relay)?, vec![it.relay_address.to_vec()]));
        circuits.iter().filter(is_missing).filter_map(relay).take(swarm::relays::MOST_RELAYS).collect()
    }

    /// Later versions end one of their addresses in their key: see `OwnAddresses::all`.
    fn is_version_1(&self, underlays: &[Underlay]) -> bool {
        !multiaddrs(underlays).any(|address| matches!(address.iter().last(), Some(Protocol::P2p(_))))
    }

    fn load(&self) -> Load {
        self.net.load()
    }

    async fn accept(&self) -> Option<Incoming> {
        let next = async { self.inbox.lock().await.recv().await };
        self.net.stop.run_until_cancelled(next).await.flatten().map(|(incoming, _permit)| incoming)
    }
}
