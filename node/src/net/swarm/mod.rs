//! The swarm, and the task that owns it. No frame passes through here: it only makes and ends connections.

mod gate;
mod link_behaviour;
mod link_handler;
pub(super) mod relays;
mod repoll;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::identity::Keypair;
use libp2p::swarm::dial_opts::DialOpts;
use libp2p::swarm::{Config, ConnectionId, FromSwarm, NetworkBehaviour, NewExternalAddrCandidate, SwarmEvent};
use libp2p::{Multiaddr, Swarm, dcutr, identify, relay};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, timeout};

use self::gate::Gate;
use self::link_behaviour::LinkBehaviour;
use self::relays::Relays;
use self::repoll::repoll;
use super::address::{self, Endpoint, MOST_ADDRESSES, TransportKind, interfaces};
use super::dial::{self, Outcome};
use super::link::challenge::challenge;
use super::link::driver::LINGER;
use super::{NetState, stack};

/// Addresses are watched, but a lost carrier or a new default route has to be looked for.
const REFRESH_INTERVAL: Duration = Duration::from_secs(10);
/// As many as a node has links.
const MOST_RESERVATIONS: usize = 1024;
/// A peer needs one. The rest is room for those on its dead connections.
const RESERVATIONS_PER_PEER: usize = 8;
/// Each has two buffers of 8 KiB here, and its bytes in flight are bounded by its link's window.
const MOST_CIRCUITS: usize = 4096;
/// Within what one QUIC connection has streams for.
const CIRCUITS_PER_PEER: usize = stack::QUIC_STREAMS as usize / 2;
/// Reservations and circuits end with their connections, which the links keep honest.
const FOR_EVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// How a node with a limit names itself, so that other relays are preferred.
const LIMITED_AGENT: &str = "skep limit=";

#[derive(NetworkBehaviour)]
pub(crate) struct Services {
    identify: identify::Behaviour,
    relay: relay::Behaviour,
    relay_client: relay::client::Behaviour,
    dcutr: dcutr::Behaviour,
}

#[derive(NetworkBehaviour)]
pub(crate) struct Behaviour {
    // First, because it makes the record of a connection that the gate looks up.
    links: LinkBehaviour,
    gate: Gate<Services>,
}

/// A request to the swarm's task for a link.
pub(crate) struct Dial {
    pub options: DialOpts,
    pub outcome: oneshot::Sender<Outcome>,
}

pub(crate) fn build(keypair: &Keypair, net: &Arc<NetState>) -> Result<Swarm<Behaviour>, String> {
    let (circuits, relay_client) = relay::client::new(net.peer);
    let identify = identify::Config::new("skep".into(), keypair.public());
    let limit = net.sent.limit.into_iter().chain(net.received.limit).min();
    let agent = limit.map_or("skep".into(), |limit| format!("{LIMITED_AGENT}{limit}"));
    let identify = identify.with_agent_version(agent).with_hide_listen_addrs(true).with_cache_size(0);
    let limits = relay::Config {
        max_reservations: MOST_RESERVATIONS,
        max_reservations_per_peer: RESERVATIONS_PER_PEER,
        reservation_duration: FOR_EVER,
        reservation_rate_limiters: Vec::new(),
        max_circuits: MOST_CIRCUITS,
        max_circuits_per_peer: CIRCUITS_PER_PEER,
        max_circuit_duration: FOR_EVER,
        // No limit.
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: Vec::new(),
    };
    let mut relay = relay::Behaviour::new(net.peer, limits);
    relay.set_status(Some(relay::Status::Enable));
    let services = Services {
        identify: identify::Behaviour::new(identify),
        relay,
        relay_client,
        dcutr: dcutr::Behaviour::new(net.peer),
    };
    let behaviour = Behaviour { links: LinkBehaviour::new(net.clone()), gate: Gate::new(services, net.clone()) };

    let tasks = net.tasks.clone();
    let abort = net.abort.clone();
    let config =
        Config::with_executor(move |task| _ = tasks.spawn(abort.clone().run_until_cancelled_owned(repoll(task))));
    Ok(Swarm::new(stack::build(keypair, circuits, net)?, behaviour, net.peer, config))
}

struct SwarmTask {
    net: Arc<NetState>,
    swarm: Swarm<Behaviour>,
    relays: Relays,
    /// Where a peer beyond a NAT last saw this node.
    seen_at: Option<IpAddr>,
}

/// Runs the swarm until the transport stops.
pub(crate) async fn run(net: Arc<NetState>, swarm: Swarm<Behaviour>, mut dials: mpsc::Receiver<Dial>) {
    let _abort = net.abort.clone().drop_guard();
    let mut task = SwarmTask { net: net.clone(), swarm, relays: Relays::default(), seen_at: None };
    let mut refreshes = interval(REFRESH_INTERVAL);
    refreshes.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = net.stop.cancelled() => break,
            _ = refreshes.tick() => task.refresh(),
            Some(Dial { options, outcome }) = dials.recv() => {
                task.swarm.behaviour_mut().links.expect(options.connection_id(), outcome);
                // `LinkBehaviour` hears of a failure too.
                let _ = task.swarm.dial(options);
            }
            event = task.swarm.select_next_some() => task.on_event(event),
        }
        // The swarm's events do not count against tokio's budget, so a stream of them would never yield.
        tokio::task::consume_budget().await;
    }
    let closing = async {
        while task.swarm.network_info().connection_counters().num_established() > 0 {
            task.swarm.next().await;
        }
    };
    let _ = timeout(LINGER * 2, closing).await;
}

impl SwarmTask {
    fn on_event(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { endpoint, .. } => {
                self.net.connections.notify_change();
                if endpoint.is_relayed() {
                    relays::mark_relays_in_use(&self.net.connections.all());
                }
            }
            SwarmEvent::ConnectionClosed { endpoint, .. } if endpoint.is_relayed() => {
                relays::mark_relays_in_use(&self.net.connections.all());
            }
            SwarmEvent::NewListenAddr { listener_id, address } if address::is_circuit(&address) => {
                self.relays.confirm(listener_id);
                self.publish();
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => self.refresh(),
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                if self.relays.end(listener_id) {
                    tracing::debug!(?reason, "a reservation has ended");
                    self.refresh();
                } else {
                    tracing::warn!(?reason, "a listener has closed");
                }
            }
            SwarmEvent::ListenerError { error, .. } => tracing::debug!(%error, "could not accept a connection"),
            SwarmEvent::IncomingConnectionError { send_back_addr, error, .. } => {
                tracing::debug!(from = %send_back_addr, cause = stack::cause(&error), "a handshake failed");
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gate(event)) => match event {
                ServicesEvent::Identify(identify::Event::Received { connection_id, info, .. }) => {
                    self.identified(connection_id, &info);
                }
                ServicesEvent::Dcutr(event) => tracing::debug!(?event, "hole punching has ended"),
                _ => {}
            },
            _ => {}
        }
    }

    /// Comes once a trusted connection is open both ways, and every five minutes after.
    fn identified(&mut self, id: ConnectionId, info: &identify::Info) {
        let Some(connection) = self.net.connections.get(id) else { return };
        // A peer that has moved or restarted leaves a dead link, on which its reservation would still be used.
        challenge(&self.net, |link| link.key == connection.key && link.connection.lock().id < id);
        if !connection.is_relayed() {
            let limit = info.agent_version.strip_prefix(LIMITED_AGENT).and_then(|limit| limit.parse().ok());
            *connection.relay_use.limit.lock() = limit;
            self.observed(&info.observed_addr);
            return self.reserve();
        }
        // Either end may be one that can simply be dialled, or may have become so.
        let direct = info.listen_addrs.iter().filter_map(Endpoint::parse).filter(Endpoint::is_dialable);
        for endpoint in direct.filter(|endpoint| !endpoint.socket.ip().is_loopback()).take(MOST_ADDRESSES / 2) {
            let shares_port = endpoint.kind == TransportKind::Quic;
            let options = dial::options(endpoint.multiaddr(), Some(connection.peer), shares_port);
            self.swarm.behaviour_mut().links.expect_move_target(options.connection_id());
            let _ = self.swarm.dial(options);
        }
    }

    /// Tells DCUtR where to punch. Identify would keep only the observed IP, and only for the same transport.
    fn observed(&mut self, address: &Multiaddr) {
        let Some(seen) = Endpoint::parse(address).filter(|seen| !seen.socket.ip().is_loopback()) else { return };
        let own = self.net.own.borrow();
        let mut candidates = own.punch_candidates(seen.socket.ip());
        let is_translated = !own.has(seen.socket.ip());
        drop(own);
        if is_translated {
            candidates.push(address.clone());
            // A router with a new address has ended every link through it, and QUIC would not notice.
            if self.seen_at.replace(seen.socket.ip()).is_some_and(|before| before != seen.socket.ip()) {
                challenge(&self.net, |_| true);
            }
        }
        for addr in &candidates {
            let dcutr = &mut self.swarm.behaviour_mut().gate.inner.dcutr;
            dcutr.on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
        }
    }

    fn reserve(&mut self) {
        let own = self.net.own.borrow().clone();
        let listen = |address| self.swarm.listen_on(address).ok();
        self.relays.reserve(&self.net.connections.all(), &own, self.net.relays_on_loopback, listen);
    }

    fn refresh(&mut self) {
        self.reserve();
        self.publish();
    }

    /// Brings the addresses that are given out up to date.
    fn publish(&mut self) {
        let old = self.net.own.borrow().clone();
        let mut own = old.clone();
        own.interfaces = interfaces::list();
        own.circuits = self.relays.circuits(self.net.peer);
        if old.interfaces.iter().any(|interface| !own.has(interface.ip)) {
            challenge(&self.net, |_| true);
        }
        let direct = own.direct();
        let known: Vec<Multiaddr> = self.swarm.external_addresses().cloned().collect();
        known.iter().filter(|it| !direct.contains(it)).for_each(|it| self.swarm.remove_external_address(it));
        direct.into_iter().rev().filter(|it| !known.contains(it)).for_each(|it| self.swarm.add_external_address(it));
        self.net.own.send_if_modified(|current| {
            *current = own;
            current.all(self.net.peer) != old.all(self.net.peer)
        });
    }
}
