//! The simulated network: who is on it, and one queue of everything on its way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_proto::limits::HOPS;
use skep_proto::wire::{reply, request};
use skep_protocol::world::{Connection, Incoming, Link, Underlay};
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::faults::Faults;
use super::link::{Latch, Message, SimLink};
use super::{SimTransport, Tamper};

const INBOX_REQUESTS: usize = 4096;
/// How long a link lasts when it is cut or not admitted, as in the real transport.
const LINK_DEADLINE: Duration = Duration::from_secs(30);
/// Enough for a cancelled request's last hops, and no wait for a repair that is running meanwhile.
const DRAIN_ROUNDS: usize = 8;

/// What has been sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Traffic {
    /// Requests, each hop counted.
    pub requests: u64,
    /// The frames of requests and replies.
    pub bytes: u64,
    /// The chunk data in pushes and deliveries.
    pub chunk_bytes: u64,
    /// Chunks in deliveries, each hop counted.
    pub deliveries: u64,
    /// `limits::HOPS` less the lowest non-zero `hops_left` of any `Get`.
    pub max_hops_used: u32,
}

/// A handle on the whole network. Faults belong to an index, and outlast its restarts.
#[derive(Clone)]
pub struct Wire(Arc<Shared>);

struct Shared {
    network: Mutex<Network>,
    /// Notified when something is due sooner than all else.
    sooner: Notify,
}

struct Network {
    faults: Faults,
    endpoints: BTreeMap<usize, Arc<Endpoint>>,
    /// Each with the end that it is for. Times are whole milliseconds, as tokio's are, so there are few.
    queue: BTreeMap<Instant, Vec<(SimLink, Message)>>,
    epoch: Instant,
    /// When the last request for chunks, or the last chunk, arrives.
    retrieving_until: Instant,
    links_made: u64,
    traffic: Traffic,
}

/// One run of a node.
pub(super) struct Endpoint {
    pub index: usize,
    pub key: PublicKey,
    pub inbox: mpsc::Sender<Incoming>,
    pub killed: Latch,
    /// Its open ends, by their ids.
    pub links: Mutex<BTreeMap<u64, SimLink>>,
}

/// Endpoints and their links hold each other, so the end of the runtime must part them.
struct DeliveryGuard(Wire);

impl Drop for DeliveryGuard {
    fn drop(&mut self) {
        let DeliveryGuard(Wire(shared)) = self;
        let mut network = shared.network.lock();
        let endpoints = std::mem::take(&mut network.endpoints);
        let queue = std::mem::take(&mut network.queue);
        drop((network, queue));
        endpoints.values().for_each(|endpoint| endpoint.kill());
    }
}

impl Endpoint {
    fn handles(&self) -> Vec<SimLink> {
        self.links.lock().values().cloned().collect()
    }

    fn kill(&self) {
        self.killed.set();
        self.handles().iter().for_each(shut_both_ends);
    }
}

fn shut_both_ends(link: &SimLink) {
    link.shut();
    link.far_end().shut();
}

impl Wire {
    /// An empty network in which every message takes `latency`, one way. It must be made inside a tokio runtime.
    pub fn new(latency: Duration) -> Wire {
        let network = Network {
            faults: Faults::new(latency),
            endpoints: BTreeMap::new(),
            queue: BTreeMap::new(),
            epoch: Instant::now(),
            retrieving_until: Instant::now(),
            links_made: 0,
            traffic: Traffic::default(),
        };
        let wire = Wire(Arc::new(Shared { network: network.into(), sooner: Notify::new() }));
        let guard = DeliveryGuard(wire.clone());
        tokio::spawn(async move {
            // All of it moves into the task, so that it is dropped with the runtime.
            let guard = guard;
            guard.0.deliver_forever().await;
        });
        wire
    }

    /// Where the node at `index` listens.
    pub fn underlay(index: usize) -> Underlay {
        (index as u64).to_be_bytes().to_vec()
    }

    /// Puts a node at `index`, killing any that is there.
    pub fn attach(&self, index: usize, key: PublicKey) -> Arc<SimTransport> {
        self.kill(index);
        let (inbox, receiver) = mpsc::channel(INBOX_REQUESTS);
        let endpoint = Arc::new(Endpoint { index, key, inbox, killed: Latch::default(), links: Mutex::default() });
        self.0.network.lock().endpoints.insert(index, endpoint.clone());
        Arc::new(SimTransport { wire: self.clone(), endpoint, inbox: receiver.into() })
    }

    /// Closes the node's links at both ends, and fails dials to and from it.
    pub fn kill(&self, index: usize) {
        let endpoint = self.0.network.lock().endpoints.remove(&index);
        endpoint.inspect(|endpoint| endpoint.kill());
    }

    /// What has been sent since the start or the last reset.
    pub fn traffic(&self) -> Traffic {
        self.0.network.lock().traffic
    }

    /// Starts the count again.
    pub fn reset_traffic(&self) {
        self.0.network.lock().traffic = Traffic::default();
    }

    /// Waits for the chunks that are on their way.
    pub async fn drain(&self) {
        for _ in 0..DRAIN_ROUNDS {
            let until = self.0.network.lock().retrieving_until;
            if until < Instant::now() {
                break;
            }
            sleep_until(until + Duration::from_millis(1)).await;
        }
    }

    pub(super) fn faults<T>(&self, change: impl FnOnce(&mut Faults) -> T) -> T {
        change(&mut self.0.network.lock().faults)
    }

    pub(super) fn tamper(&self, index: usize) -> Option<Tamper> {
        self.faults(|faults| faults.tamper(index))
    }

    pub(super) fn round_trip(&self, a: usize, b: usize) -> Duration {
        2 * self.faults(|faults| faults.one_way(a, b))
    }

    pub(super) fn is_cut(&self, a: usize, b: usize) -> bool {
        self.faults(|faults| faults.is_cut(a, b))
    }

    /// Holds back, lets go or ends the traffic of every link, as the faults now say.
    pub(super) fn review_links(&self) {
        let mut network = self.0.network.lock();
        let now = Instant::now();
        let links: Vec<SimLink> = network.endpoints.values().flat_map(|endpoint| endpoint.handles()).collect();
        for link in links {
            let a = link.here().endpoint.index;
            let b = link.there().endpoint.index;
            let mut cut_since = link.state.cut_since.lock();
            if network.faults.is_gap(a, b) {
                shut_both_ends(&link);
            } else if network.faults.is_cut(a, b) {
                let due = *cut_since.get_or_insert(now) + LINK_DEADLINE;
                network.enqueue(due, link.clone(), Message::Deadline);
            } else {
                *cut_since = None;
                // Ahead of anything else that is due now, which was sent later.
                let held = link.here().held.lock().drain(..).map(|message| (link.clone(), message)).collect::<Vec<_>>();
                network.queue.entry(now).or_default().splice(..0, held);
            }
        }
        self.0.sooner.notify_one();
    }

    pub(super) fn connect(&self, from: &Arc<Endpoint>, to: usize) -> Option<Link> {
        let mut network = self.0.network.lock();
        let may = !from.killed.is_set() && !network.faults.is_gap(from.index, to);
        let target = network.endpoints.get(&to).filter(|_| may)?.clone();
        network.links_made += 1;
        let link = SimLink::open(self.clone(), network.links_made, [from.clone(), target]);
        for end in [link.clone(), link.far_end()] {
            end.here().endpoint.links.lock().insert(end.id(), end.clone());
        }
        // A dialler admits its own end at once, or closes it.
        if network.enqueue(Instant::now() + LINK_DEADLINE, link.far_end(), Message::Deadline) {
            self.0.sooner.notify_one();
        }
        Some(Arc::new(link))
    }

    pub(super) fn post(&self, to: SimLink, message: Message, bytes: usize) {
        let mut network = self.0.network.lock();
        let arrival = network.faults.arrival(to.there().endpoint.index, to.here().endpoint.index, bytes);
        let due = {
            let mut last_due = to.here().last_due.lock();
            *last_due = arrival.max(*last_due);
            *last_due
        };
        if network.traffic.count(&message, bytes) {
            network.retrieving_until = network.retrieving_until.max(due);
        }
        if network.enqueue(due, to, message) {
            self.0.sooner.notify_one();
        }
    }

    async fn deliver_forever(&self) {
        loop {
            let now = Instant::now();
            let first = self.0.network.lock().queue.first_key_value().map(|(due, _)| *due);
            match first {
                None => self.0.sooner.notified().await,
                Some(due) if due > now => _ = timeout_at(due, self.0.sooner.notified()).await,
                Some(due) => {
                    let arrivals = self.0.network.lock().queue.remove(&due).unwrap_or_default();
                    for (end, message) in arrivals.into_iter().filter(|(end, _)| !end.here().closed.is_set()) {
                        let cut_since = *end.state.cut_since.lock();
                        let is_overdue =
                            cut_since.map_or(!end.here().admitted.is_set(), |since| since + LINK_DEADLINE <= now);
                        match message {
                            Message::Deadline if is_overdue => end.receive(message).await,
                            Message::Deadline => {}
                            _ if cut_since.is_some() => end.here().held.lock().push(message),
                            _ => end.receive(message).await,
                        }
                    }
                }
            }
        }
    }
}

impl Network {
    /// Returns whether it is now the first.
    fn enqueue(&mut self, due: Instant, to: SimLink, message: Message) -> bool {
        let due = self.epoch + Duration::from_millis((due - self.epoch).as_micros().div_ceil(1000) as u64);
        let is_first = self.queue.first_key_value().is_none_or(|(first, _)| due < *first);
        self.queue.entry(due).or_default().push((to, message));
        is_first
    }
}

impl Traffic {
    /// Returns whether the message is part of a retrieval.
    fn count(&mut self, message: &Message, bytes: usize) -> bool {
        self.bytes += bytes as u64;
        match message {
            Message::Request(request, _) => {
                self.requests += 1;
                match &request.body {
                    Some(request::Body::Get(get)) => {
                        self.max_hops_used = self.max_hops_used.max((HOPS - get.hops_left) % HOPS);
                        return true;
                    }
                    Some(request::Body::Push(push)) => {
                        self.chunk_bytes += push.entries.iter().map(|entry| entry.data.len() as u64).sum::<u64>();
                    }
                    _ => {}
                }
            }
            Message::Reply(Some(reply), _) => {
                if let Some(reply::Body::Delivery(delivery)) = &reply.body {
                    self.deliveries += delivery.found.len() as u64;
                    self.chunk_bytes += delivery.found.iter().map(|found| found.data.len() as u64).sum::<u64>();
                    return true;
                }
            }
            _ => {}
        }
        false
    }
}
