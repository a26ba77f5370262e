//! Links over libp2p: TCP with noise and yamux, and QUIC.
//!
//! One connection is one link, with one long-lived stream on which all requests are multiplexed by id. One task owns
//! the listeners, and each link has a task that owns its connection. There is no `Swarm`: it would add a task and two
//! queues between a frame and its socket, and the protocol makes every decision that a behaviour could.

pub(crate) mod address;
mod dial;
mod driver;
pub(crate) mod frame;
mod link;
mod listen;
mod negotiate;
mod outbox;
mod socket;
mod stack;
mod strangers;
#[cfg(test)]
mod tests;
mod typed;
mod udp;
mod zone;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
#[doc(hidden)]
pub use frame::checked_length;
use libp2p::Multiaddr;
pub use listen::ListenError;
use parking_lot::Mutex;
use skep_coding::SecretKey;
use skep_protocol::world::{Datagrams, DialError, Incoming, Link, Transport, Underlay};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
pub use typed::parse_address;

use self::address::{Carrier, Endpoint};
use self::dial::Reach;
use self::stack::Stack;
use self::strangers::Strangers;
use self::udp::Udp;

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
    /// How long a read or a write may make no progress.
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

/// A request that waits for `accept`, with its share of [`INBOX_BYTES`].
type Queued = (Incoming, OwnedSemaphorePermit);

/// What the tasks of one transport share.
struct Hub {
    timing: Timing,
    /// `None` after a shutdown.
    stack: Mutex<Option<Stack>>,
    /// The concrete addresses that are listened on now.
    reachable: Mutex<BTreeSet<Endpoint>>,
    strangers: Strangers,
    inbox: mpsc::Sender<Queued>,
    inbox_bytes: Arc<Semaphore>,
    links_made: AtomicU64,
    stop: CancellationToken,
    tasks: TaskTracker,
}

impl Hub {
    fn next_link_id(&self) -> u64 {
        self.links_made.fetch_add(1, Ordering::Relaxed)
    }
}

/// A node's listeners and links. Dropping it closes them all, without waiting.
pub struct Libp2p {
    hub: Arc<Hub>,
    bound: Vec<Endpoint>,
    inbox: tokio::sync::Mutex<mpsc::Receiver<Queued>>,
}

impl Libp2p {
    /// Listens on every address of `listen`, with `key` as the libp2p identity. Port 0 picks a free port.
    ///
    /// On a machine without IPv6, `/ip6/::` is skipped if another address is given.
    pub async fn start(key: &SecretKey, listen: &[Multiaddr]) -> Result<Libp2p, ListenError> {
        Libp2p::start_with(key, listen, Timing::STANDARD).await
    }

    async fn start_with(key: &SecretKey, listen: &[Multiaddr], timing: Timing) -> Result<Libp2p, ListenError> {
        let mut stack = stack::build(key, timing).map_err(ListenError::Identity)?;
        let bound = listen::bind_all(&mut stack, listen)?;
        let (sender, receiver) = mpsc::channel(INBOX_REQUESTS);
        let hub = Arc::new(Hub {
            timing,
            stack: Mutex::new(Some(stack)),
            reachable: Mutex::new(bound.iter().copied().filter(Endpoint::is_dialable).collect()),
            strangers: Strangers::default(),
            inbox: sender,
            inbox_bytes: Arc::new(Semaphore::new(INBOX_BYTES)),
            links_made: AtomicU64::new(0),
            stop: CancellationToken::new(),
            tasks: TaskTracker::new(),
        });
        let transport = Libp2p { hub, bound, inbox: receiver.into() };
        if transport.bound.iter().any(|endpoint| endpoint.socket.ip().is_unspecified()) {
            listen::learn_interfaces(&transport.hub).await;
        }
        transport.hub.tasks.spawn(listen::serve(transport.hub.clone()));
        Ok(transport)
    }

    /// The addresses as bound: with real ports, but with unspecified IPs kept, so that they can be bound again.
    pub fn listen_addresses(&self) -> Vec<Multiaddr> {
        self.bound.iter().map(Endpoint::multiaddr).collect()
    }

    /// Where a device on the same link can reach this one. It must put in the name of its own interface.
    pub(crate) fn link_local_addresses(&self) -> Vec<String> {
        let everywhere = self.bound.iter().filter(|at| at.carrier == Carrier::Tcp && at.socket.ip().is_unspecified());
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

    pub(crate) fn datagrams(&self) -> Arc<dyn Datagrams> {
        Arc::new(Udp::beside(self.bound.iter().map(|endpoint| endpoint.socket)))
    }

    /// Closes every link, telling its other end, and frees the ports. Takes a few seconds at most.
    pub async fn shutdown(&self) {
        self.hub.stop.cancel();
        self.hub.tasks.close();
        self.hub.tasks.wait().await;
        let stack = self.hub.stack.lock().take();
        if let Some(stack) = stack {
            drop(stack);
            listen::released(&self.bound).await;
        }
    }

    async fn link_to(&self, underlays: &[Underlay], reach: Reach) -> Result<Link, DialError> {
        let (session, remote) = dial::connect(&self.hub, underlays, reach).await?;
        let closed = self.hub.stop.child_token();
        let link = link::Shared::new(self.hub.next_link_id(), session.key, Some(remote), closed, None);
        self.hub.tasks.spawn(driver::run(self.hub.clone(), link.clone(), session));
        Ok(link.handle())
    }
}

impl Drop for Libp2p {
    fn drop(&mut self) {
        self.hub.stop.cancel();
    }
}

#[async_trait]
impl Transport for Libp2p {
    fn underlays(&self) -> Vec<Underlay> {
        address::advertised(self.hub.reachable.lock().iter().copied())
    }

    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        self.link_to(&underlays, Reach::Routed).await
    }

    async fn dial_device(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        self.link_to(&underlays, Reach::OnLink).await
    }

    async fn accept(&self) -> Option<Incoming> {
        let next = async { self.inbox.lock().await.recv().await };
        self.hub.stop.run_until_cancelled(next).await.flatten().map(|(incoming, _room)| incoming)
    }
}
