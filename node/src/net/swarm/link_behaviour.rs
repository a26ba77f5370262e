//! The behaviour that gives each connection its link handler, and tells diallers how they fared.

use std::collections::{HashMap, HashSet, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::{
    self, CloseConnection, ConnectionDenied, ConnectionId, DialFailure, FromSwarm, NetworkBehaviour, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};
use skep_protocol::world::DialError;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::link_handler::{LinkHandler, Origin, Unused};
use crate::net::address::{self, Circuit};
use crate::net::connection::Connection;
use crate::net::dial::Outcome;
use crate::net::{Flag, NetState, stack};

pub(crate) struct LinkBehaviour {
    net: Arc<NetState>,
    /// Who waits for each dial that is to become a link.
    waiters: HashMap<ConnectionId, oneshot::Sender<Outcome>>,
    move_targets: HashSet<ConnectionId>,
    closings: VecDeque<ToSwarm<Infallible, Infallible>>,
}

impl LinkBehaviour {
    pub fn new(net: Arc<NetState>) -> LinkBehaviour {
        LinkBehaviour { net, waiters: HashMap::new(), move_targets: HashSet::new(), closings: VecDeque::new() }
    }

    /// Makes the connection that is about to be dialled a link.
    pub fn expect(&mut self, id: ConnectionId, waiter: oneshot::Sender<Outcome>) {
        self.waiters.insert(id, waiter);
    }

    /// Says that the connection that is about to be dialled is for relayed links to move to, and is no punched hole.
    pub fn expect_move_target(&mut self, id: ConnectionId) {
        self.move_targets.insert(id);
    }

    /// An inbound circuit names its relay only by the address of the connection that it came on.
    fn with_relay(&self, circuit: &Multiaddr) -> Multiaddr {
        let mut at = circuit.clone();
        at.pop();
        match self.net.connections.all().iter().rev().find(|connection| connection.address == at) {
            Some(relay) => address::through_relay(address::without_peer(&at), relay.peer),
            None => circuit.clone(),
        }
    }

    fn establish(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        origin: impl FnOnce(&CancellationToken) -> Origin,
    ) -> Result<LinkHandler, ConnectionDenied> {
        let evicted = self.net.stop.child_token();
        let origin = origin(&evicted);
        let Some(key) = stack::key_of(&peer) else {
            if let Origin::Dialled(waiter) = origin {
                let _ = waiter.send(Err(DialError::OtherVersion));
            }
            return Err(ConnectionDenied::new("its key is not secp256k1"));
        };
        let (moves, wanted_moves) = mpsc::channel(1);
        let connection = Arc::new(Connection {
            id,
            peer,
            key,
            address: address.clone(),
            relay: Circuit::parse(address).and_then(|circuit| stack::key_of(&circuit.relay)),
            is_dialled_here: matches!(origin, Origin::Dialled(_)),
            dialable_at: Default::default(),
            evicted,
            trusted: Flag::default(),
            serving: Flag::default(),
            welcomed: Flag::default(),
            unused: Flag::default(),
            relay_use: Default::default(),
            moves,
            guards: Default::default(),
            movable: Default::default(),
        });
        self.net.connections.insert(connection.clone(), self.move_targets.remove(&id) || connection.is_dialled_here);
        Ok(LinkHandler::new(self.net.clone(), connection, origin, wanted_moves))
    }
}

impl NetworkBehaviour for LinkBehaviour {
    type ConnectionHandler = LinkHandler;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<LinkHandler, ConnectionDenied> {
        let strangers = self.net.strangers.clone();
        let address = if address::is_circuit(local) { self.with_relay(local) } else { remote.clone() };
        self.establish(id, peer, &address, |evicted| Origin::Accepted(strangers.enter(evicted.clone())))
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer: PeerId,
        address: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<LinkHandler, ConnectionDenied> {
        match self.waiters.remove(&id) {
            Some(waiter) if waiter.is_closed() => Err(ConnectionDenied::new("another address was quicker")),
            waiter => self.establish(id, peer, address, |_| waiter.map_or(Origin::MoveTarget, Origin::Dialled)),
        }
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionClosed(closed) => self.net.connections.remove(closed.connection_id),
            FromSwarm::ListenFailure(failure) => self.net.connections.remove(failure.connection_id),
            FromSwarm::DialFailure(DialFailure { connection_id, error, .. }) => {
                self.net.connections.remove(connection_id);
                self.move_targets.remove(&connection_id);
                if let Some(waiter) = self.waiters.remove(&connection_id) {
                    let _ = waiter.send(Err(explain(error)));
                }
            }
            _ => {}
        }
    }

    fn on_connection_handler_event(&mut self, peer_id: PeerId, id: ConnectionId, _: Unused) {
        self.closings.push_back(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::One(id) });
    }

    fn poll(&mut self, _: &mut Context<'_>) -> Poll<ToSwarm<Infallible, Infallible>> {
        self.closings.pop_front().map_or(Poll::Pending, Poll::Ready)
    }
}

fn explain(error: &swarm::DialError) -> DialError {
    match error {
        // The swarm drops an address on which it listens itself.
        swarm::DialError::LocalPeerId { .. } | swarm::DialError::NoAddresses => DialError::Itself,
        swarm::DialError::WrongPeerId { .. } => DialError::Unreachable("another node answers there".into()),
        swarm::DialError::Transport(errors) if !errors.is_empty() => DialError::Unreachable(stack::cause(&errors[0].1)),
        error => DialError::Unreachable(stack::cause(error)),
    }
}
