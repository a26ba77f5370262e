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

use crate::net::connection::Connection;
use crate::net::{NetState, WakeFilter};

pub(crate) struct Gate<B: NetworkBehaviour> {
    pub inner: B,
    net: Arc<NetState>,
    /// The connections that `inner` has not heard of.
    waiting: HashMap<ConnectionId, ConnectedPoint>,
    /// Those that it has.
    opened: HashMap<ConnectionId, PeerId>,
    commands: VecDeque<ToSwarm<B::ToSwarm, ToHandler<THandler<B>>>>,
}

pub(crate) enum ToHandler<H: ConnectionHandler> {
    Install(Box<H>),
    Pass(H::FromBehaviour),
}

impl<H: ConnectionHandler> std::fmt::Debug for ToHandler<H> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            ToHandler::Install(_) => f.write_str("Install"),
            ToHandler::Pass(event) => event.fmt(f),
        }
    }
}

#[derive(Debug)]
pub(crate) enum FromHandler<E> {
    Trusted,
    Welcomed,
    Pass(E),
}

impl<B: NetworkBehaviour> Gate<B> {
    pub fn new(inner: B, net: Arc<NetState>) -> Gate<B> {
        Gate { inner, net, waiting: HashMap::new(), opened: HashMap::new(), commands: VecDeque::new() }
    }

    fn handler(&self, id: ConnectionId) -> Result<GateHandler<THandler<B>>, ConnectionDenied> {
        let connection = self.net.connections.get(id).ok_or_else(|| ConnectionDenied::new("it has no link handler"))?;
        let trusted = connection.trusted.wait().boxed();
        Ok(GateHandler { connection, inner: None, stage: Stage::Untrusted(WakeFilter::new(trusted)) })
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
        let event = ToHandler::Install(Box::new(handler));
        self.commands.push_back(ToSwarm::NotifyHandler { peer_id, handler: NotifyHandler::One(id), event });
    }
}

impl<B: NetworkBehaviour> NetworkBehaviour for Gate<B> {
    type ConnectionHandler = GateHandler<THandler<B>>;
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

    fn on_connection_handler_event(&mut self, peer: PeerId, id: ConnectionId, event: THandlerOutEvent<Self>) {
        match event {
            FromHandler::Trusted => self.open(peer, id),
            FromHandler::Welcomed => self.net.connections.notify_change(),
            FromHandler::Pass(event) => self.inner.on_connection_handler_event(peer, id, event),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ToSwarm<B::ToSwarm, THandlerInEvent<Self>>> {
        if let Some(command) = self.commands.pop_front() {
            return Poll::Ready(command);
        }
        loop {
            match std::task::ready!(self.inner.poll(cx)) {
                // Which addresses are given out, and punched through, is decided elsewhere.
                ToSwarm::ExternalAddrConfirmed(_)
                | ToSwarm::ExternalAddrExpired(_)
                | ToSwarm::NewExternalAddrCandidate(_) => {}
                command => return Poll::Ready(command.map_in(ToHandler::Pass)),
            }
        }
    }
}

enum Stage {
    Untrusted(WakeFilter<BoxFuture<'static, ()>>),
    /// The behaviour has been asked for the inner handler.
    Installing,
    /// The inner handler takes streams, but is not polled, and so opens none.
    Unwelcomed(BoxFuture<'static, ()>),
    Open,
}

pub(crate) struct GateHandler<H> {
    connection: Arc<Connection>,
    inner: Option<WakeFilter<Box<H>>>,
    stage: Stage,
}

impl<H: ConnectionHandler> ConnectionHandler for GateHandler<H> {
    type FromBehaviour = ToHandler<H>;
    type ToBehaviour = FromHandler<H::ToBehaviour>;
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
        let event = match (&mut self.stage, &mut self.inner) {
            (Stage::Open, Some(inner)) => {
                return inner
                    .poll_with(cx, |inner, cx| inner.poll(cx))
                    .map(|event| event.map_custom(FromHandler::Pass));
            }
            (Stage::Untrusted(trusted), _) => {
                std::task::ready!(trusted.poll_unpin(cx));
                self.stage = Stage::Installing;
                FromHandler::Trusted
            }
            (Stage::Unwelcomed(welcomed), _) => {
                std::task::ready!(welcomed.poll_unpin(cx));
                self.stage = Stage::Open;
                FromHandler::Welcomed
            }
            _ => return Poll::Pending,
        };
        Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(event))
    }

    fn on_behaviour_event(&mut self, command: ToHandler<H>) {
        match command {
            ToHandler::Install(inner) => {
                self.inner = Some(WakeFilter::new(inner));
                self.stage = Stage::Unwelcomed(self.connection.welcomed.wait().boxed());
                self.connection.serving.set();
            }
            ToHandler::Pass(event) => _ = self.inner.as_mut().map(|inner| inner.mark_woken().on_behaviour_event(event)),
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
        inner.mark_woken().on_connection_event(match event {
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
