//! Keeps libp2p's own protocols from every connection whose peer is not trusted.
//!
//! A stranger must learn nothing, and a version 1 node drops a connection with a second stream. So the behaviours inside
//! hear of a connection, and get a handler on it, only once a link there is trusted. That handler opens no stream before
//! the peer's `Welcome`, since it would be refused and not try again.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::task::{Context, Poll};

use either::Either;
use futures::FutureExt;
use futures::future::BoxFuture;
use libp2p::core::transport::PortUse;
use libp2p::core::upgrade::DeniedUpgrade;
use libp2p::core::{ConnectedPoint, Endpoint};
use libp2p::swarm::behaviour::ConnectionEstablished;
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound, SendWrapper};
use libp2p::swarm::{
    ConnectionClosed, ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, NotifyHandler, SubstreamProtocol, THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

use super::Hub;
use super::connection::Connection;
use super::wakeful::Wakeful;

pub(super) struct Gate<B: NetworkBehaviour> {
    pub inner: B,
    hub: Arc<Hub>,
    /// The connections that `inner` has not heard of.
    waiting: HashMap<ConnectionId, ConnectedPoint>,
    opened: HashMap<ConnectionId, PeerId>,
    orders: VecDeque<ToSwarm<B::ToSwarm, Order<THandler<B>>>>,
}

pub(super) enum Order<H: ConnectionHandler> {
    Install(Box<H>),
    Pass(H::FromBehaviour),
}

impl<H: ConnectionHandler> std::fmt::Debug for Order<H> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Order::Install(_) => f.write_str("Install"),
            Order::Pass(event) => event.fmt(f),
        }
    }
}

#[derive(Debug)]
pub(super) enum Report<E> {
    Trusted,
    Welcomed,
    Pass(E),
}

impl<B: NetworkBehaviour> Gate<B> {
    pub fn new(inner: B, hub: Arc<Hub>) -> Gate<B> {
        Gate { inner, hub, waiting: HashMap::new(), opened: HashMap::new(), orders: VecDeque::new() }
    }

    fn handler(&self, id: ConnectionId) -> Result<Handler<THandler<B>>, ConnectionDenied> {
        let connection = self.hub.connections.get(id).ok_or_else(|| ConnectionDenied::new("it has no link handler"))?;
        let trusted = connection.trusted.clone().cancelled_owned().boxed();
        Ok(Handler { connection, inner: None, stage: Stage::Untrusted(Wakeful::new(trusted)) })
    }

    fn opened_with(&self, peer: PeerId) -> usize {
        self.opened.values().filter(|other| **other == peer).count()
    }

    fn open(&mut self, peer_id: PeerId, id: ConnectionId) {
        let Some(endpoint) = self.waiting.remove(&id) else { return };
        let handler = match &endpoint {
            ConnectedPoint::Dialer { address, role_override, port_use } => {
                self.inner.handle_established_outbound_connection(id, peer_id, address, *role_override, *port_use)
            }
            ConnectedPoint::Listener { local_addr, send_back_addr } => {
                self.inner.handle_established_inbound_connection(id, peer_id, local_addr, send_back_addr)
            }
        };
        let Ok(handler) = handler else { return };
        self.inner.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id,
            connection_id: id,
            endpoint: &endpoint,
            failed_addresses: &[],
            other_established: self.opened_with(peer_id),
        }));
        self.opened.insert(id, peer_id);
        let event = Order::Install(Box::new(handler));
        self.orders.push_back(ToSwarm::NotifyHandler { peer_id, handler: NotifyHandler::One(id), event });
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for Gate<B> {
    type ConnectionHandler = Handler<THandler<B>>;
    type ToSwarm = B::ToSwarm;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.handler(id)
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        _: PeerId,
        _: &Multiaddr,
        _: Endpoint,
        _: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.handler(id)
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        match event {
            FromSwarm::ConnectionEstablished(established) => {
                self.waiting.insert(established.connection_id, established.endpoint.clone());
            }
            FromSwarm::ConnectionClosed(closed) => {
                self.waiting.remove(&closed.connection_id);
                if self.opened.remove(&closed.connection_id).is_some() {
                    let remaining_established = self.opened_with(closed.peer_id);
                    let closed = ConnectionClosed { remaining_established, ..closed };
                    self.inner.on_swarm_event(FromSwarm::ConnectionClosed(closed));
                }
            }
            event => self.inner.on_swarm_event(event),
        }
    }

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, report: THandlerOutEvent<Self>) {
        match report {
            Report::Trusted => self.open(peer, id),
            Report::Welcomed => self.hub.connections.announce(),
            Report::Pass(event) => self.inner.on_connection_handler_event(peer, id, event),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<B::ToSwarm, THandlerInEvent<Self>>> {
        if let Some(order) = self.orders.pop_front() {
            return Poll::Ready(order);
        }
        loop {
            match std::task::ready!(self.inner.poll(cx)) {
                // Which addresses are given out, and punched through, is decided elsewhere.
                ToSwarm::ExternalAddrConfirmed(_)
                | ToSwarm::ExternalAddrExpired(_)
                | ToSwarm::NewExternalAddrCandidate(_) => {}
                order => return Poll::Ready(order.map_in(Order::Pass)),
            }
        }
    }
}

enum Stage {
    Untrusted(Wakeful<BoxFuture<'static, ()>>),
    Installing,
    Unwelcomed(BoxFuture<'static, ()>),
    Open,
}

pub(super) struct Handler<H> {
    connection: Arc<Connection>,
    inner: Option<Wakeful<Box<H>>>,
    stage: Stage,
}

impl<H: ConnectionHandler> ConnectionHandler for Handler<H> {
    type FromBehaviour = Order<H>;
    type ToBehaviour = Report<H::ToBehaviour>;
    type InboundProtocol = Either<SendWrapper<H::InboundProtocol>, SendWrapper<DeniedUpgrade>>;
    type OutboundProtocol = H::OutboundProtocol;
    type InboundOpenInfo = Option<H::InboundOpenInfo>;
    type OutboundOpenInfo = H::OutboundOpenInfo;

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol, Self::InboundOpenInfo> {
        match &self.inner {
            Some(inner) => inner.get().listen_protocol().map_upgrade(|it| Either::Left(SendWrapper(it))).map_info(Some),
            None => SubstreamProtocol::new(Either::Right(SendWrapper(DeniedUpgrade)), None),
        }
    }

    fn poll(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, Self::OutboundOpenInfo, Self::ToBehaviour>> {
        let report = match (&mut self.stage, &mut self.inner) {
            (Stage::Open, Some(inner)) => {
                return inner.poll_with(cx, |inner, cx| inner.poll(cx)).map(|event| event.map_custom(Report::Pass));
            }
            (Stage::Untrusted(trusted), _) => {
                std::task::ready!(trusted.poll_unpin(cx));
                self.stage = Stage::Installing;
                Report::Trusted
            }
            (Stage::Unwelcomed(welcomed), _) => {
                std::task::ready!(welcomed.poll_unpin(cx));
                self.stage = Stage::Open;
                Report::Welcomed
            }
            _ => return Poll::Pending,
        };
        Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(report))
    }

    fn on_behaviour_event(&mut self, order: Order<H>) {
        match order {
            Order::Install(inner) => {
                self.inner = Some(Wakeful::new(inner));
                self.stage = Stage::Unwelcomed(self.connection.welcomed.clone().cancelled_owned().boxed());
                self.connection.serving.cancel();
            }
            Order::Pass(event) => _ = self.inner.as_mut().map(|inner| inner.disturb().on_behaviour_event(event)),
        }
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            Self::InboundProtocol,
            Self::OutboundProtocol,
            Self::InboundOpenInfo,
            Self::OutboundOpenInfo,
        >,
    ) {
        let Some(inner) = &mut self.inner else { return };
        inner.disturb().on_connection_event(match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: futures::future::Either::Left(protocol),
                info: Some(info),
            }) => ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol, info }),
            ConnectionEvent::FullyNegotiatedOutbound(stream) => ConnectionEvent::FullyNegotiatedOutbound(stream),
            ConnectionEvent::DialUpgradeError(error) => ConnectionEvent::DialUpgradeError(error),
            // Nothing inside needs the rest. Changes of protocol would only have identify push them at once.
            _ => return,
        });
    }
}
