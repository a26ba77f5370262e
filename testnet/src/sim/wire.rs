//! The simulated network: who is on it, its faults, and what crossed it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_proto::wire::Reply;
use skep_protocol::world::{DialError, Incoming, Link, Transport, Underlay};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::link::{Latch, Pipe};

/// As in the real transport.
const DIAL_DEADLINE: Duration = Duration::from_secs(10);
const INBOX_REQUESTS: usize = 4096;
/// How often a dial that gets no answer tries again, as TCP does.
const REDIAL: Duration = Duration::from_secs(1);

/// Changes a reply before it is sent.
pub type Tamper = Arc<dyn Fn(&mut Reply) + Send + Sync>;

/// What has been sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    /// Requests, each hop counted.
    pub requests: u64,
    /// The frames of requests and replies.
    pub bytes: u64,
    /// The chunk data in pushes and deliveries.
    pub chunk_bytes: u64,
    /// `limits::HOPS` less the lowest non-zero `hops_left` of any `Get`.
    pub max_hops_used: u32,
}

/// A handle on the whole network. Faults belong to an index, and outlast its restarts.
#[derive(Clone)]
pub struct Wire(pub(super) Arc<Mutex<Network>>);

#[derive(Default)]
pub(super) struct Network {
    latency: Duration,
    hosts: BTreeMap<usize, Host>,
    faults: BTreeMap<usize, Faults>,
    pub pipes: BTreeMap<u64, Arc<Pipe>>,
    pipes_made: u64,
    partitions_made: u64,
    pub traffic: Traffic,
}

/// One run of a node.
#[derive(Clone)]
pub(super) struct Host {
    pub index: usize,
    pub key: PublicKey,
    pub inbox: mpsc::Sender<Incoming>,
    killed: Arc<Latch>,
}

#[derive(Clone, Default)]
pub(super) struct Faults {
    silent: bool,
    delay: Duration,
    island: u64,
    pub tamper: Option<Tamper>,
}

impl Network {
    pub fn faults(&self, index: usize) -> Faults {
        self.faults.get(&index).cloned().unwrap_or_default()
    }

    pub fn is_cut(&self, a: usize, b: usize) -> bool {
        let (a, b) = (self.faults(a), self.faults(b));
        a.silent || b.silent || a.island != b.island
    }

    pub fn one_way(&self, a: usize, b: usize) -> Duration {
        self.latency + self.faults(a).delay + self.faults(b).delay
    }
}

impl Wire {
    /// An empty network in which every message takes `latency`, one way.
    pub fn new(latency: Duration) -> Wire {
        Wire(Arc::new(Mutex::new(Network { latency, ..Network::default() })))
    }

    /// Where the node at `index` listens.
    pub fn underlay(index: usize) -> Underlay {
        (index as u64).to_be_bytes().to_vec()
    }

    /// Puts a node at `index`, killing any that is there.
    pub fn attach(&self, index: usize, key: PublicKey) -> Arc<SimTransport> {
        self.kill(index);
        let (sender, receiver) = mpsc::channel(INBOX_REQUESTS);
        let host = Host { index, key, inbox: sender, killed: Arc::default() };
        self.0.lock().hosts.insert(index, host.clone());
        Arc::new(SimTransport { wire: self.clone(), host, inbox: receiver.into() })
    }

    /// Closes the node's links at both ends, and fails dials to and from it.
    pub fn kill(&self, index: usize) {
        let mut network = self.0.lock();
        if let Some(host) = network.hosts.remove(&index) {
            host.killed.set();
            network.pipes.values().filter(|pipe| pipe.touches(index)).for_each(|pipe| pipe.sever());
        }
    }

    /// Holds back everything to and from the node. Its links close after 30 s of that, and dials time out.
    pub fn set_silent(&self, index: usize, silent: bool) {
        self.change(|network| network.faults.entry(index).or_default().silent = silent);
    }

    /// Adds `delay` to every later message to or from the node.
    pub fn set_delay(&self, index: usize, delay: Duration) {
        self.0.lock().faults.entry(index).or_default().delay = delay;
    }

    /// Leaves these nodes able to reach only each other. Across the cut it is as if the other side were silent.
    pub fn partition(&self, indices: &[usize]) {
        self.change(|network| {
            network.partitions_made += 1;
            for index in indices {
                network.faults.entry(*index).or_default().island = network.partitions_made;
            }
        });
    }

    /// Ends every partition.
    pub fn heal(&self) {
        self.change(|network| network.faults.values_mut().for_each(|faults| faults.island = 0));
    }

    /// Applies `tamper` to each of the node's replies.
    pub fn set_tamper(&self, index: usize, tamper: Option<Tamper>) {
        self.0.lock().faults.entry(index).or_default().tamper = tamper;
    }

    /// What has been sent since the start or the last reset.
    pub fn traffic(&self) -> Traffic {
        self.0.lock().traffic
    }

    /// Starts the count again.
    pub fn reset_traffic(&self) {
        self.0.lock().traffic = Traffic::default();
    }

    fn change(&self, change: impl FnOnce(&mut Network)) {
        let mut network = self.0.lock();
        change(&mut network);
        network.pipes.values().for_each(|pipe| pipe.wake());
    }
}

/// One node's place on a [`Wire`]. It panics if its node breaks a limit of `skep_proto::limits`.
pub struct SimTransport {
    wire: Wire,
    host: Host,
    inbox: tokio::sync::Mutex<mpsc::Receiver<Incoming>>,
}

impl SimTransport {
    async fn connect(&self, underlay: Underlay) -> Result<Link, DialError> {
        let refused = || DialError::Unreachable("connection refused".into());
        let index = u64::from_be_bytes(underlay.try_into().map_err(|_| refused())?) as usize;
        let round_trip = 2 * self.wire.0.lock().one_way(self.host.index, index);
        sleep(round_trip).await;
        while self.wire.0.lock().is_cut(self.host.index, index) {
            sleep(REDIAL).await;
        }
        let mut network = self.wire.0.lock();
        let target = network.hosts.get(&index).filter(|_| !self.host.killed.is_set()).ok_or_else(refused)?.clone();
        network.pipes_made += 1;
        let id = network.pipes_made;
        let (pipe, link) = Pipe::open(self.wire.clone(), id, [self.host.clone(), target]);
        network.pipes.insert(id, pipe);
        Ok(link)
    }
}

#[async_trait]
impl Transport for SimTransport {
    fn underlays(&self) -> Vec<Underlay> {
        vec![Wire::underlay(self.host.index)]
    }

    async fn dial(&self, underlays: Vec<Underlay>) -> Result<Link, DialError> {
        if underlays.is_empty() {
            return Err(DialError::Unreachable("it has no address".into()));
        }
        let first = futures::future::select_ok(underlays.into_iter().map(|underlay| Box::pin(self.connect(underlay))));
        let (link, _) =
            timeout(DIAL_DEADLINE, first).await.map_err(|_| DialError::Unreachable("no answer".into()))??;
        Ok(link)
    }

    async fn accept(&self) -> Option<Incoming> {
        self.host.killed.unless(async { self.inbox.lock().await.recv().await }).await.flatten()
    }
}

#[cfg(test)]
mod tests {
    use futures::StreamExt;
    use skep_coding::SecretKey;
    use skep_proto::limits::{BATCH_CHUNKS, HOPS, REQUESTS_IN_FLIGHT};
    use skep_proto::wire::{Get, Refusal, Request, reply, request};
    use skep_protocol::world::LinkError;
    use tokio::time::Instant;

    use super::*;

    const LATENCY: Duration = Duration::from_millis(10);

    fn get(count: usize) -> Request {
        let get = Get { addresses: vec![vec![0; 32].into(); count], hops_left: HOPS - 2 };
        Request { body: Some(request::Body::Get(get)) }
    }

    async fn pair() -> (Wire, [Arc<SimTransport>; 2], [Link; 2]) {
        let wire = Wire::new(LATENCY);
        let nodes = [0, 1].map(|index| wire.attach(index, SecretKey::from_bytes(&[1; 32]).unwrap().public()));
        let near = nodes[0].dial(nodes[1].underlays()).await.unwrap();
        let replies = near.request(get(0)).await.unwrap();
        let far = nodes[1].accept().await.unwrap().link;
        assert_eq!(replies.count().await, 0);
        near.admit();
        far.admit();
        (wire, nodes, [near, far])
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_takes_a_round_trip_and_arrives_before_a_close() {
        let (wire, nodes, [near, far]) = pair().await;
        let forged = Reply { body: Some(reply::Body::Refusal(Refusal::default())) };
        let replacement = forged.clone();
        wire.set_tamper(1, Some(Arc::new(move |reply| *reply = replacement.clone())));
        wire.set_delay(1, LATENCY);
        wire.reset_traffic();
        let began = Instant::now();
        let replies = near.request(get(1)).await.unwrap();
        let incoming = nodes[1].accept().await.unwrap();
        incoming.responder.send(Reply::default()).await.unwrap();
        far.close();
        assert_eq!(replies.collect::<Vec<_>>().await, [Ok(forged), Err(LinkError)]);
        assert_eq!(began.elapsed(), 4 * LATENCY);
        assert_eq!((wire.traffic().requests, wire.traffic().max_hops_used), (1, 2));
    }

    #[tokio::test(start_paused = true)]
    async fn a_cancelled_request_keeps_its_slot_until_its_end() {
        let (_wire, nodes, [near, _]) = pair().await;
        let mut held = Vec::new();
        for _ in 0..REQUESTS_IN_FLIGHT {
            drop(near.request(get(1)).await.unwrap());
            held.push(nodes[1].accept().await.unwrap());
            held.last().unwrap().responder.cancelled().await;
        }
        assert!(timeout(Duration::from_secs(1), near.request(get(1))).await.is_err());
        held.pop();
        assert!(timeout(Duration::from_secs(1), near.request(get(1))).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_short_cut_delays_and_a_long_one_closes() {
        let (wire, nodes, [near, far]) = pair().await;
        wire.partition(&[0]);
        let _replies = near.request(get(1)).await.unwrap();
        assert!(timeout(Duration::from_secs(20), nodes[1].accept()).await.is_err());
        wire.heal();
        assert_eq!(nodes[1].accept().await.unwrap().request, get(1));

        wire.set_silent(1, true);
        let began = Instant::now();
        assert!(nodes[0].dial(nodes[1].underlays()).await.is_err());
        tokio::join!(near.closed(), far.closed());
        assert_eq!(began.elapsed(), Duration::from_secs(30));
    }

    #[tokio::test(start_paused = true)]
    async fn a_restart_ends_the_old_run() {
        let (wire, nodes, [near, _]) = pair().await;
        wire.kill(1);
        timeout(LATENCY, near.closed()).await.unwrap();
        assert!(nodes[0].dial(vec![Wire::underlay(1)]).await.is_err());
        let _again = wire.attach(1, near.remote_key());
        assert!(nodes[0].dial(vec![Wire::underlay(1)]).await.is_ok());
        assert!(nodes[1].accept().await.is_none() && nodes[1].dial(nodes[0].underlays()).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    #[should_panic(expected = "BATCH_CHUNKS")]
    async fn breaking_a_limit_panics() {
        let (_wire, _nodes, [near, _]) = pair().await;
        let _ = near.request(get(BATCH_CHUNKS + 1)).await;
    }
}
