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

use super::address::{self, Carrier, Circuit, Endpoint, MOST_ADDRESSES, Named};
use super::link::Shared;
use super::swarm::Dial;
use super::{Hub, handle, interfaces, names};

/// The head start of each address over the next, as in Happy Eyeballs.
const STAGGER: Duration = Duration::from_millis(250);
/// QUIC does not notice a closed port. Where TCP has just failed, it gets only this long and a few round trips.
const SECOND_CHANCE: Duration = Duration::from_millis(500);
/// The longest head start of all the direct addresses over the relays. A link that is relayed needlessly soon moves.
const RELAY_DELAY: Duration = Duration::from_millis(750);

/// How long QUIC goes first to a peer whose TCP link has choked.
const TCP_DISFAVOUR: Duration = Duration::from_secs(600);

/// Which addresses a dial may use.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    /// Only those that mean the same on every machine.
    Routed,
    /// The same, for a link that is soon closed. It must leave the listening port to the lasting one that follows.
    Briefly,
    /// Link-local ones too.
    OnLink,
}

/// A new link, which is closed unless it is taken.
pub(super) struct Dialled(Option<Arc<Shared>>);

impl Dialled {
    pub fn new(link: Arc<Shared>) -> Dialled {
        Dialled(Some(link))
    }
}

impl Drop for Dialled {
    fn drop(&mut self) {
        self.0.iter().for_each(|link| link.close());
    }
}

pub(super) type Outcome = Result<Dialled, DialError>;

#[derive(Clone, Debug, PartialEq)]
enum Route {
    Direct(Endpoint),
    Named(Named),
    Relayed(Circuit),
}

impl Route {
    fn parse(underlay: &Underlay, reach: Reach) -> Option<Route> {
        let address = Multiaddr::try_from(underlay.clone()).ok()?;
        if let Some(circuit) = Circuit::parse(&address) {
            return Some(Route::Relayed(circuit));
        }
        let address = address::without_peer(&address);
        let direct = match reach {
            Reach::Routed | Reach::Briefly => Endpoint::parse(&address).filter(Endpoint::is_dialable),
            Reach::OnLink => Endpoint::parse_zoned(&address).filter(Endpoint::is_dialable_on_link),
        };
        direct.map(Route::Direct).or_else(|| Named::parse(&address).map(Route::Named))
    }

    fn label(&self) -> String {
        match self {
            Route::Direct(endpoint) => endpoint.multiaddr().to_string(),
            Route::Named(named) => named.multiaddr().to_string(),
            Route::Relayed(circuit) => format!("the relay at {}", circuit.relay_address.to_string().escape_debug()),
        }
    }
}

/// In the order in which they are tried.
fn routes(underlays: &[Underlay], reach: Reach, first: Carrier) -> VecDeque<Route> {
    let mut routes = Vec::new();
    for route in underlays.iter().filter_map(|underlay| Route::parse(underlay, reach)) {
        if routes.len() < MOST_ADDRESSES && !routes.contains(&route) {
            routes.push(route);
        }
    }
    routes.sort_by_key(|route| match route {
        Route::Direct(Endpoint { carrier, .. }) | Route::Named(Named { carrier, .. }) => (false, *carrier != first),
        Route::Relayed(_) => (true, false),
    });
    routes.into()
}

pub(super) async fn connect(
    hub: &Hub,
    underlays: &[Underlay],
    wanted: Option<PeerId>,
    reach: Reach,
) -> Result<Link, DialError> {
    let choked = wanted.and_then(|peer| hub.choked.lock().peek(&peer).copied());
    let first = if choked.is_some_and(|when| when.elapsed() < TCP_DISFAVOUR) { Carrier::Quic } else { Carrier::Tcp };
    let race = Race::new(hub, Goal { wanted, reach }, routes(underlays, reach, first)).run();
    let mut dialled = hub.stop.run_until_cancelled(race).await.unwrap_or_else(|| Err(stopped()))?;
    dialled.0.take().map(|link| handle::link(&link)).ok_or_else(stopped)
}

#[derive(Clone, Copy)]
struct Goal {
    wanted: Option<PeerId>,
    reach: Reach,
}

struct Finished {
    route: Route,
    outcome: Outcome,
    took: Duration,
}

struct Race<'a> {
    hub: &'a Hub,
    goal: Goal,
    waiting: VecDeque<Route>,
    attempts: FuturesUnordered<BoxFuture<'a, Finished>>,
    tcp_failed_after: BTreeMap<IpAddr, Duration>,
}

impl<'a> Race<'a> {
    fn new(hub: &'a Hub, goal: Goal, waiting: VecDeque<Route>) -> Race<'a> {
        Race { hub, goal, waiting, attempts: FuturesUnordered::new(), tcp_failed_after: BTreeMap::new() }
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
            if let Route::Direct(Endpoint { carrier: Carrier::Tcp, socket }) = route {
                self.tcp_failed_after.insert(socket.ip(), took);
            }
            failures.push(Failure { route, error });
        }
    }

    /// Returns whether it is likely to answer.
    fn start(&mut self, route: Route) -> bool {
        let hub = self.hub;
        let goal = self.goal;
        let doubt = match route {
            Route::Direct(Endpoint { carrier: Carrier::Quic, socket }) => self.tcp_failed_after.get(&socket.ip()),
            _ => None,
        };
        let patience = match route {
            Route::Direct(_) => doubt.map_or(Duration::MAX, |took| SECOND_CHANCE + *took * 8).min(hub.timing.handshake),
            // A look-up or the link to the relay comes first.
            Route::Named(_) | Route::Relayed(_) => hub.timing.handshake * 2,
        };
        let began = Instant::now();
        let attempt = async move {
            let outcome = timeout(patience, attempt(hub, &route, goal)).await;
            let outcome = outcome.unwrap_or_else(|_| Err(DialError::Unreachable("no answer".into())));
            Finished { route, outcome, took: began.elapsed() }
        };
        self.attempts.push(attempt.boxed());
        doubt.is_none()
    }
}

struct Failure {
    route: Route,
    error: DialError,
}

fn summarize(failures: Vec<Failure>) -> DialError {
    if failures.iter().any(|failure| failure.error == DialError::OtherVersion) {
        return DialError::OtherVersion;
    }
    if failures.iter().all(|failure| failure.error == DialError::Itself) {
        return DialError::Itself;
    }
    let causes: Vec<_> = failures.iter().map(|it| format!("{}: {}", it.route.label(), it.error)).collect();
    DialError::Unreachable(causes.join("; "))
}

fn attempt<'a>(hub: &'a Hub, route: &'a Route, goal: Goal) -> BoxFuture<'a, Outcome> {
    match route {
        Route::Direct(endpoint) => {
            dial(hub, endpoint.multiaddr(), goal.wanted, shares_port(hub, endpoint, goal.reach)).boxed()
        }
        Route::Named(named) => async move {
            let mut endpoints = names::resolve(named).await.map_err(DialError::Unreachable)?;
            endpoints.retain(Endpoint::is_dialable);
            Race::new(hub, goal, endpoints.into_iter().take(MOST_ADDRESSES / 2).map(Route::Direct).collect())
                .run()
                .await
        }
        .boxed(),
        Route::Relayed(circuit) => through(hub, circuit, goal.wanted).boxed(),
    }
}

/// From behind a NAT, a dial from the listening port makes the mapping that a hole is later punched through. Elsewhere
/// it would only let two nodes that dial each other at once spoil both dials.
fn shares_port(hub: &Hub, endpoint: &Endpoint, reach: Reach) -> bool {
    let crosses_nat = interfaces::is_public(endpoint.socket.ip()) && !hub.own.borrow().is_public();
    endpoint.carrier == Carrier::Quic || crosses_nat && !matches!(reach, Reach::Briefly)
}

/// A relay serves only those whom it has a link with. Making that link is for the protocol.
async fn through(hub: &Hub, circuit: &Circuit, wanted: Option<PeerId>) -> Outcome {
    let target = wanted.or(circuit.target).filter(|target| ![hub.peer, circuit.relay].contains(target));
    let Some(target) = target.filter(|_| circuit.relay != hub.peer) else { return Err(DialError::Itself) };
    let mut changes = hub.connections.changes();
    let linked = async { while !hub.connections.can_relay(circuit.relay) && changes.changed().await.is_ok() {} };
    timeout(hub.timing.handshake, linked).await.map_err(|_| DialError::Unreachable("no link to it".into()))?;
    dial(hub, circuit.multiaddr(), Some(target), false).await
}

async fn dial(hub: &Hub, address: Multiaddr, wanted: Option<PeerId>, shares_port: bool) -> Outcome {
    let options = match wanted {
        Some(peer) => {
            let options = DialOpts::peer_id(peer).condition(PeerCondition::Always).addresses(vec![address]);
            if shares_port { options.build() } else { options.allocate_new_port().build() }
        }
        None => {
            let options = DialOpts::unknown_peer_id().address(address);
            if shares_port { options.build() } else { options.allocate_new_port().build() }
        }
    };
    let (outcome, result) = oneshot::channel();
    hub.dials.send(Dial { options, outcome }).await.map_err(|_| stopped())?;
    result.await.unwrap_or_else(|_| Err(DialError::Unreachable("it closed the connection".into())))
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
        let tried = |reach| -> Vec<_> { routes(&underlays, reach, Carrier::Tcp).iter().map(Route::label).collect() };
        assert_eq!(tried(Reach::Routed), known[2..3]);
        assert_eq!(tried(Reach::OnLink), known[..3]);
    }
}
