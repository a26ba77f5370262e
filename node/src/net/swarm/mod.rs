//! The swarm, and the task that owns it. No frame passes through here: it only makes and ends connections.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use libp2p::identity::Keypair;
use libp2p::swarm::dial_opts::{DialOpts, PeerCondition};
use libp2p::swarm::{Config, ConnectionId, FromSwarm, NetworkBehaviour, NewExternalAddrCandidate, SwarmEvent};
use libp2p::{Multiaddr, Swarm, dcutr, identify, relay};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::address::{self, Carrier, Endpoint, MOST_ADDRESSES};
use super::dial::Outcome;
use super::driver::LINGER;
use super::gate::Gate;
use super::linker::Linker;
use super::relays::{self, Relays};
use super::settling::settling;
use super::{Hub, challenge, stack};

/// Addresses are watched, but a lost carrier or a new default route has to be looked for.
const REVIEW: Duration = Duration::from_secs(10);
/// As many as a node has links.
const MOST_RESERVATIONS: usize = 1024;
/// Each has two buffers of 8 KiB here, and its bytes in flight are bounded by its link's window.
const MOST_CIRCUITS: usize = 4096;
/// Within what one QUIC connection has streams for.
const CIRCUITS_PER_PEER: usize = stack::QUIC_STREAMS as usize / 2;
/// Reservations and circuits end with their connections, which the links keep honest.
const FOR_EVER: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

/// How a node with a limit names itself, so that other relays are preferred.
const LIMITED_AGENT: &str = "skep limit=";

#[derive(NetworkBehaviour)]
pub(super) struct Services {
    identify: identify::Behaviour,
    relay: relay::Behaviour,
    relay_client: relay::client::Behaviour,
    dcutr: dcutr::Behaviour,
}

#[derive(NetworkBehaviour)]
pub(super) struct Behaviour {
    // First, because it makes the record of a connection that the gate looks up.
    linker: Linker,
    gate: Gate<Services>,
}

/// A wish for a link.
pub(super) struct Dial {
    pub options: DialOpts,
    pub outcome: oneshot::Sender<Outcome>,
}

pub(super) fn build(keypair: &Keypair, hub: &Arc<Hub>) -> Result<Swarm<Behaviour>, String> {
    let (circuits, relay_client) = relay::client::new(hub.peer);
    let identify = identify::Config::new("skep".into(), keypair.public());
    let limit = hub.sent.limit.into_iter().chain(hub.received.limit).min();
    let agent = limit.map_or("skep".into(), |limit| format!("{LIMITED_AGENT}{limit}"));
    let identify = identify.with_agent_version(agent).with_hide_listen_addrs(true).with_cache_size(0);
    let limits = relay::Config {
        max_reservations: MOST_RESERVATIONS,
        max_reservations_per_peer: 8,
        reservation_duration: FOR_EVER,
        reservation_rate_limiters: Vec::new(),
        max_circuits: MOST_CIRCUITS,
        max_circuits_per_peer: CIRCUITS_PER_PEER,
        max_circuit_duration: FOR_EVER,
        // No limit.
        max_circuit_bytes: 0,
        circuit_src_rate_limiters: Vec::new(),
    };
    let mut relay = relay::Behaviour::new(hub.peer, limits);
    relay.set_status(Some(relay::Status::Enable));
    let services = Services {
        identify: identify::Behaviour::new(identify),
        relay,
        relay_client,
        dcutr: dcutr::Behaviour::new(hub.peer),
    };
    let behaviour = Behaviour { linker: Linker::new(hub.clone()), gate: Gate::new(services, hub.clone()) };

    let tasks = hub.tasks.clone();
    let halt = hub.halt.clone();
    let config =
        Config::with_executor(move |task| _ = tasks.spawn(halt.clone().run_until_cancelled_owned(settling(task))));
    Ok(Swarm::new(stack::build(keypair, circuits, hub)?, behaviour, hub.peer, config))
}

struct Owner {
    hub: Arc<Hub>,
    swarm: Swarm<Behaviour>,
    relays: Relays,
    /// Where a peer beyond a NAT last saw this node.
    seen_at: Option<IpAddr>,
}

/// Runs the swarm until the transport stops.
pub(super) async fn run(hub: Arc<Hub>, swarm: Swarm<Behaviour>, mut dials: mpsc::Receiver<Dial>) {
    let _halt = hub.halt.clone().drop_guard();
    let mut owner = Owner { hub: hub.clone(), swarm, relays: Relays::default(), seen_at: None };
    let mut reviews = interval(REVIEW);
    reviews.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            () = hub.stop.cancelled() => break,
            _ = reviews.tick() => owner.review(),
            Some(Dial { options, outcome }) = dials.recv() => {
                owner.swarm.behaviour_mut().linker.expect(options.connection_id(), outcome);
                // The linker hears of a failure too.
                let _ = owner.swarm.dial(options);
            }
            event = owner.swarm.select_next_some() => owner.take(event),
        }
        tokio::task::consume_budget().await;
    }
    let farewells = async {
        while owner.swarm.network_info().connection_counters().num_established() > 0 {
            owner.swarm.next().await;
        }
    };
    let _ = timeout(LINGER * 2, farewells).await;
}

impl Owner {
    fn take(&mut self, event: SwarmEvent<BehaviourEvent>) {
        match event {
            SwarmEvent::ConnectionEstablished { endpoint, .. } => {
                self.hub.connections.announce();
                if endpoint.is_relayed() {
                    relays::mark_carriers(&self.hub.connections.all());
                }
            }
            SwarmEvent::ConnectionClosed { endpoint, .. } if endpoint.is_relayed() => {
                relays::mark_carriers(&self.hub.connections.all());
            }
            SwarmEvent::NewListenAddr { listener_id, address } if address::is_circuit(&address) => {
                self.relays.confirm(listener_id);
                self.publish();
            }
            SwarmEvent::NewListenAddr { .. } | SwarmEvent::ExpiredListenAddr { .. } => self.review(),
            SwarmEvent::ListenerClosed { listener_id, reason, .. } => {
                if self.relays.end(listener_id) {
                    tracing::debug!(?reason, "a reservation has ended");
                    self.review();
                } else {
                    tracing::warn!(?reason, "a listener has closed");
                }
            }
            SwarmEvent::ListenerError { error, .. } => tracing::debug!(%error, "could not accept a connection"),
            SwarmEvent::IncomingConnectionError { send_back_addr, error, .. } => {
                tracing::debug!(from = %send_back_addr, cause = stack::cause(&error), "a handshake failed");
            }
            SwarmEvent::Behaviour(BehaviourEvent::Gate(ServicesEvent::Identify(identify::Event::Received {
                connection_id,
                info,
                ..
            }))) => self.identified(connection_id, &info),
            SwarmEvent::Behaviour(BehaviourEvent::Gate(ServicesEvent::Dcutr(event))) => {
                tracing::debug!(?event, "hole punching has ended");
            }
            _ => {}
        }
    }

    /// Comes once a trusted connection is open both ways, and every five minutes after.
    fn identified(&mut self, id: ConnectionId, info: &identify::Info) {
        let Some(connection) = self.hub.connections.get(id) else { return };
        // A peer that has moved or restarted leaves a dead link, on which its reservation would still be used.
        challenge::challenge(&self.hub, |link| link.key == connection.key && link.connection.lock().id < id);
        if !connection.is_relayed() {
            let limit = info.agent_version.strip_prefix(LIMITED_AGENT).and_then(|limit| limit.parse().ok());
            *connection.relay_use.limit.lock() = limit;
            self.observed(&info.observed_addr);
            return self.reserve();
        }
        // Either end may be one that can simply be dialled, or may have become so.
        let direct = info.listen_addrs.iter().filter_map(Endpoint::parse).filter(Endpoint::is_dialable);
        for endpoint in direct.filter(|endpoint| !endpoint.socket.ip().is_loopback()).take(MOST_ADDRESSES / 2) {
            let options = DialOpts::peer_id(connection.peer).condition(PeerCondition::Always);
            let options = options.addresses(vec![endpoint.multiaddr()]);
            let options = if endpoint.carrier == Carrier::Tcp { options.allocate_new_port() } else { options }.build();
            self.swarm.behaviour_mut().linker.expect_spare(options.connection_id());
            let _ = self.swarm.dial(options);
        }
    }

    /// Tells DCUtR where to punch. Identify would keep only the observed IP, and only for the same transport.
    fn observed(&mut self, address: &Multiaddr) {
        let Some(seen) = Endpoint::parse(address).filter(|seen| !seen.socket.ip().is_loopback()) else { return };
        let own = self.hub.own.borrow();
        let mut candidates = own.guesses(seen.socket.ip());
        let is_translated = !own.has(seen.socket.ip());
        drop(own);
        if is_translated {
            candidates.push(address.clone());
            // A router with a new address has ended every link through it, and QUIC would not notice.
            if self.seen_at.replace(seen.socket.ip()).is_some_and(|before| before != seen.socket.ip()) {
                challenge::challenge(&self.hub, |_| true);
            }
        }
        for addr in &candidates {
            let dcutr = &mut self.swarm.behaviour_mut().gate.inner.dcutr;
            dcutr.on_swarm_event(FromSwarm::NewExternalAddrCandidate(NewExternalAddrCandidate { addr }));
        }
    }

    fn reserve(&mut self) {
        let own = self.hub.own.borrow().clone();
        let listen = |address| self.swarm.listen_on(address).ok();
        self.relays.reserve(&self.hub.connections.all(), &own, self.hub.relays_on_loopback, listen);
    }

    fn review(&mut self) {
        self.reserve();
        self.publish();
    }

    /// Brings the addresses that are given out up to date.
    fn publish(&mut self) {
        let old = self.hub.own.borrow().clone();
        let mut own = old.clone();
        own.refresh();
        own.circuits = self.relays.circuits(self.hub.peer);
        if old.interfaces.iter().any(|interface| !own.has(interface.ip)) {
            challenge::challenge(&self.hub, |_| true);
        }
        let direct = own.direct();
        let known: Vec<Multiaddr> = self.swarm.external_addresses().cloned().collect();
        known.iter().filter(|it| !direct.contains(it)).for_each(|it| self.swarm.remove_external_address(it));
        direct.into_iter().rev().filter(|it| !known.contains(it)).for_each(|it| self.swarm.add_external_address(it));
        self.hub.own.send_if_modified(|current| {
            *current = own;
            current.all(self.hub.peer) != old.all(self.hub.peer)
        });
    }
}
