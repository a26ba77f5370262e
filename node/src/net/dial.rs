//! Reaches a peer by the first of its addresses at which the wanted key answers.
//!
//! The swarm fails a whole dial on one wrong key, so each address is a dial of its own.

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::{Multiaddr, PeerId};
use skep_protocol::world::{DialError, Link, Underlay};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};

use super::NetState;
use super::address::{self, Circuit, Endpoint, MOST_ADDRESSES, NamedEndpoint, TransportKind, interfaces};
use super::link::{LinkState, handle};
use super::swarm::Dial;

/// The head start of each address over the next, as in Happy Eyeballs.
const STAGGER: Duration = Duration::from_millis(250);
/// QUIC does not notice a closed port. Where TCP has just failed, it gets only this long and a few round trips.
const SECOND_CHANCE: Duration = Duration::from_millis(500);
/// The time that the TCP dial took to fail stands for one.
const SECOND_CHANCE_ROUND_TRIPS: u32 = 8;
/// The longest head start of all the direct addresses over the relays. A link that is relayed needlessly soon moves.
/// The protocol waits as long before it makes the link to a relay that a circuit needs.
const RELAY_DELAY: Duration = Duration::from_millis(750);

/// How long QUIC goes first to a peer whose TCP link has stalled.
const PREFER_QUIC_FOR: Duration = Duration::from_secs(600);

/// Which addresses a dial may use.
#[derive(Clone, Copy)]
pub(crate) enum DialMode {
    /// Only those that mean the same on every machine.
    Routed,
    /// The same, for a link that is soon closed. It must leave the listening port to the lasting one that follows.
    Briefly,
    /// Link-local ones too.
    OnLink,
}

/// A new link, which is closed unless it is taken.
pub(crate) struct Dialled(Option<Arc<LinkState>>);

impl Dialled {
    pub fn new(link: Arc<LinkState>) -> Dialled {
        Dialled(Some(link))
    }
}

impl Drop for Dialled {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.close());
    }
}

pub(crate) type Outcome = Result<Dialled, DialError>;

#[derive(Clone, Debug, PartialEq)]
enum Route {
    Direct(Endpoint),
    Named(NamedEndpoint),
    Relayed(Circuit),
}

impl Route {
    fn parse(underlay: &Underlay, mode: DialMode) -> Option<Route> {
        let address = address::decode(underlay)?;
        if let Some(circuit) = Circuit::parse(&address) {
            return Some(Route::Relayed(circuit));
        }
        let address = address::without_peer(&address);
        let direct = match mode {
            DialMode::Routed | DialMode::Briefly => Endpoint::parse(&address).filter(Endpoint::is_dialable),
            DialMode::OnLink => Endpoint::parse_zoned(&address).filter(Endpoint::is_dialable_on_link),
        };
        direct.map(Route::Direct).or_else(|| NamedEndpoint::parse(&address).map(Route::Named))
    }

    fn label(&self) -> String {
        match self {
            Route::Direct(endpoint) => endpoint.multiaddr().to_string(),
            Route::Named(named) => named.multiaddr().to_string(),
            Route::Relayed(circuit) => format!("the relay at {}", circuit.relay_address.to_string().escape_debug()),
        }
    }
}

/// In the order in which they are tried: direct ones of the `first` kind, the other direct ones, and relays.
fn routes(underlays: &[Underlay], mode: DialMode, first: TransportKind) -> VecDeque<Route> {
    let mut routes = Vec::new();
    for route in underlays.iter().filter_map(|underlay| Route::parse(underlay, mode)) {
        if routes.len() < MOST_ADDRESSES && !routes.contains(&route) {
            routes.push(route);
        }
    }
    routes.sort_by_key(|route| match route {
        Route::Direct(Endpoint { kind, .. }) | Route::Named(NamedEndpoint { kind, .. }) => (false, *kind != first),
        Route::Relayed(_) => (true, false),
    });
    routes.into()
}

pub(crate) async fn connect(
    net: &NetState,
    underlays: &[Underlay],
    wanted: Option<PeerId>,
    mode: DialMode,
) -> Result<Link, DialError> {
    let stalled = wanted.and_then(|peer| net.tcp_stalls.lock().peek(&peer).copied());
    let prefers_quic = stalled.is_some_and(|when| when.elapsed() < PREFER_QUIC_FOR);
    let first = if prefers_quic { TransportKind::Quic } else { TransportKind::Tcp };
    let race = Race::new(net, Goal { wanted, mode }, routes(underlays, mode, first)).run();
    let mut dialled = net.stop.run_until_cancelled(race).await.unwrap_or_else(|| Err(stopped()))?;
    dialled.0.take().map(|link| handle::link(&link)).ok_or_else(stopped)
}

#[derive(Clone, Copy)]
struct Goal {
    wanted: Option<PeerId>,
    mode: DialMode,
}

struct Finished {
    route: Route,
    outcome: Outcome,
    took: Duration,
}

/// Staggered attempts on one peer's routes. The first link wins.
struct Race<'a> {
    net: &'a NetState,
    goal: Goal,
    waiting: VecDeque<Route>,
    attempts: FuturesUnordered<BoxFuture<'a, Finished>>,
    tcp_failed_after: BTreeMap<IpAddr, Duration>,
}

impl<'a> Race<'a> {
    fn new(net: &'a NetState, goal: Goal, waiting: VecDeque<Route>) -> Race<'a> {
        Race { net, goal, waiting, attempts: FuturesUnordered::new(), tcp_failed_after: BTreeMap::new() }
    }

    async fn run(mut self) -> Outcome {
        if self.waiting.is_empty() {
            return Err(DialError::Unreachable("it has no TCP or QUIC address that can be dialled".into()));
        }
        let relays_due = Instant::now() + RELAY_DELAY;
        let mut failures = Vec::new();
        loop {
            if relays_due <= Instant::now()
                && let Some(first) = self.waiting.iter().position(|route| matches!(route, Route::Relayed(_)))
                && let Some(relayed) = self.waiting.remove(first)
            {
                self.start(relayed);
            }
            // One that is unlikely to answer gets no head start.
            while self.waiting.pop_front().is_some_and(|route| !self.start(route)) {}
            let finished = tokio::select! {
                finished = self.attempts.next() => finished,
                () = sleep(STAGGER), if !self.waiting.is_empty() => continue,
            };
            let Some(Finished { route, outcome, took }) = finished else { return Err(summarize(failures)) };
            let Err(error) = outcome else { return outcome };
            if let Route::Direct(Endpoint { kind: TransportKind::Tcp, socket }) = route {
                self.tcp_failed_after.insert(socket.ip(), took);
            }
            failures.push((route, error));
        }
    }

    /// Returns whether it is likely to answer.
    fn start(&mut self, route: Route) -> bool {
        let net = self.net;
        let goal = self.goal;
        let tcp_failure = match route {
            Route::Direct(Endpoint { kind: TransportKind::Quic, socket }) => self.tcp_failed_after.get(&socket.ip()),
            _ => None,
        };
        let second_chance = tcp_failure.map(|took| SECOND_CHANCE + *took * SECOND_CHANCE_ROUND_TRIPS);
        let deadline = match route {
            Route::Direct(_) => second_chance.unwrap_or(Duration::MAX).min(net.timing.handshake),
            // A look-up or the link to the relay comes first.
            Route::Named(_) | Route::Relayed(_) => net.timing.handshake * 2,
        };
        let began = Instant::now();
        let attempt = async move {
            let outcome = timeout(deadline, attempt(net, &route, goal)).await;
            let outcome = outcome.unwrap_or_else(|_| Err(DialError::Unreachable("no answer".into())));
            Finished { route, outcome, took: began.elapsed() }
        };
        self.attempts.push(attempt.boxed());
        tcp_failure.is_none()
    }
}

fn summarize(failures: Vec<(Route, DialError)>) -> DialError {
    if failures.iter().any(|(_, error)| *error == DialError::OtherVersion) {
        return DialError::OtherVersion;
    }
    if failures.iter().all(|(_, error)| *error == DialError::Itself) {
        return DialError::Itself;
    }
    let causes: Vec<_> = failures.iter().map(|(route, error)| format!("{}: {error}", route.label())).collect();
    DialError::Unreachable(causes.join("; "))
}

/// Boxed, because a name starts a race of its own.
fn attempt<'a>(net: &'a NetState, route: &'a Route, goal: Goal) -> BoxFuture<'a, Outcome> {
    match route {
        Route::Direct(endpoint) => {
            dial(net, endpoint.multiaddr(), goal.wanted, shares_port(net, endpoint, goal.mode)).boxed()
        }
        Route::Named(named) => by_name(net, named, goal).boxed(),
        Route::Relayed(circuit) => through(net, circuit, goal.wanted).boxed(),
    }
}

async fn by_name(net: &NetState, named: &NamedEndpoint, goal: Goal) -> Outcome {
    let endpoints = address::resolve(named).await.map_err(DialError::Unreachable)?;
    let routes = endpoints.into_iter().filter(Endpoint::is_dialable).take(MOST_ADDRESSES / 2).map(Route::Direct);
    Race::new(net, goal, routes.collect()).run().await
}

/// From behind a NAT, a dial from the listening port makes the mapping that a hole is later punched through. Elsewhere
/// it would only let two nodes that dial each other at once spoil both dials.
fn shares_port(net: &NetState, endpoint: &Endpoint, mode: DialMode) -> bool {
    let crosses_nat = interfaces::is_public(endpoint.socket.ip()) && !net.own.borrow().is_public();
    endpoint.kind == TransportKind::Quic || crosses_nat && !matches!(mode, DialMode::Briefly)
}

/// A relay serves only those whom it has a link with. Making that link is for the protocol.
async fn through(net: &NetState, circuit: &Circuit, wanted: Option<PeerId>) -> Outcome {
    let target = wanted.or(circuit.target).filter(|target| ![net.peer, circuit.relay].contains(target));
    let Some(target) = target.filter(|_| circuit.relay != net.peer) else { return Err(DialError::Itself) };
    let mut changes = net.connections.changes();
    let linked = async { while !net.connections.can_relay(circuit.relay) && changes.changed().await.is_ok() {} };
    timeout(net.timing.handshake, linked).await.map_err(|_| DialError::Unreachable("no link to it".into()))?;
    dial(net, address::through_relay(circuit.relay_address.clone(), circuit.relay), Some(target), false).await
}

async fn dial(net: &NetState, address: Multiaddr, wanted: Option<PeerId>, shares_port: bool) -> Outcome {
    let options = options(address, wanted, shares_port);
    let (outcome, result) = oneshot::channel();
    net.dials.send(Dial { options, outcome }).await.map_err(|_| stopped())?;
    result.await.unwrap_or_else(|_| Err(DialError::Unreachable("it closed the connection".into())))
}

/// A dial of one address, whatever connections there are already. With `shares_port` it comes from the listening port.
pub(crate) fn options(address: Multiaddr, wanted: Option<PeerId>, shares_port: bool) -> DialOpts {
    match wanted {
        Some(peer) => {
            let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(vec![address]);
            if shares_port { options.build() } else { options.allocate_new_port().build() }
        }
        None => {
            let options = DialOpts::unknown_peer_id().address(address);
            if shares_port { options.build() } else { options.allocate_new_port().build() }
        }
    }
}

fn stopped() -> DialError {
    DialError::Unreachable("this node is stopping".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_addresses_are_tried_only_when_asked_for() {
        let known = [
            "/ip6zone/3/ip6/fe80::1/tcp/1",
            "/ip4/169.254.0.1/tcp/1",
            "/ip4/192.0.2.1/tcp/1",
            "/ip6/fe80::1/tcp/1",
            "/ip6zone/3/ip6/fe80::1/udp/1/quic-v1",
        ];
        let underlays = known.map(|text| text.parse::<Multiaddr>().unwrap().to_vec());
        let tried =
            |mode| -> Vec<_> { routes(&underlays, mode, TransportKind::Tcp).iter().map(Route::label).collect() };
        assert_eq!(tried(DialMode::Routed), known[2..3]);
        assert_eq!(tried(DialMode::OnLink), known[..3]);
    }
}
