//! Opens or accepts the link's stream on one connection, and runs a direct link.

use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::future::{BoxFuture, Ready, ready};
use libp2p::Stream;
use libp2p::core::upgrade::{InboundUpgrade, OutboundUpgrade, UpgradeInfo};
use libp2p::swarm::handler::{ConnectionEvent, DialUpgradeError, FullyNegotiatedInbound, FullyNegotiatedOutbound};
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent, StreamUpgradeError, SubstreamProtocol};
use skep_protocol::world::DialError;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::connection::{Connection, Path, Tenancy};
use super::dial::{Dialled, Outcome};
use super::link::Shared;
use super::segment::Version;
use super::strangers::Place;
use super::wakeful::Wakeful;
use super::{Hub, driver, moving, stack};

const LINKS: &[&str] = &[Version::Two.protocol(), Version::One.protocol()];
const MOVES: &[&str] = &[moving::PROTOCOL];
const LINKS_AND_MOVES: &[&str] = &[LINKS[0], LINKS[1], MOVES[0]];

/// Agrees on the first of some protocol ids that the peer knows.
pub(super) struct OneOf(&'static [&'static str]);

pub(super) struct Agreed {
    stream: Stream,
    protocol: &'static str,
}

impl UpgradeInfo for OneOf {
    type Info = &'static str;
    type InfoIter = std::iter::Copied<std::slice::Iter<'static, &'static str>>;

    fn protocol_info(&self) -> Self::InfoIter {
        self.0.iter().copied()
    }
}

impl InboundUpgrade<Stream> for OneOf {
    type Output = Agreed;
    type Error = Infallible;
    type Future = Ready<Result<Agreed, Infallible>>;

    fn upgrade_inbound(self, stream: Stream, protocol: &'static str) -> Self::Future {
        ready(Ok(Agreed { stream, protocol }))
    }
}

impl OutboundUpgrade<Stream> for OneOf {
    type Output = Agreed;
    type Error = Infallible;
    type Future = Ready<Result<Agreed, Infallible>>;

    fn upgrade_outbound(self, stream: Stream, protocol: &'static str) -> Self::Future {
        ready(Ok(Agreed { stream, protocol }))
    }
}

/// Who waits for an outbound stream.
pub(super) enum Purpose {
    Link(oneshot::Sender<Outcome>),
    Move(oneshot::Sender<Path>),
}

/// How a connection came about.
pub(super) enum Origin {
    /// This node dialled it for a link.
    Dialled(oneshot::Sender<Outcome>),
    Accepted(Place),
    /// This node made it for relayed links to move to.
    Spare,
}

/// The connection has no more use.
#[derive(Debug)]
pub(super) struct Vacant;

/// A connection without a link is kept until this ends.
struct Grace {
    end: BoxFuture<'static, ()>,
    _tenancy: Tenancy,
}

pub(super) struct Handler {
    hub: Arc<Hub>,
    connection: Arc<Connection>,
    /// Until the link's stream is asked for, or has come.
    origin: Option<Origin>,
    grace: Option<Grace>,
    moves: Wakeful<mpsc::Receiver<oneshot::Sender<Path>>>,
    link: Option<Wakeful<BoxFuture<'static, ()>>>,
    vacated: Option<Wakeful<BoxFuture<'static, ()>>>,
}

impl Handler {
    pub fn new(
        hub: Arc<Hub>,
        connection: Arc<Connection>,
        origin: Origin,
        moves: mpsc::Receiver<oneshot::Sender<Path>>,
    ) -> Handler {
        let end = timeout(hub.timing.handshake, connection.evicted.clone().cancelled_owned()).map(drop).boxed();
        let grace = Some(Grace { end, _tenancy: Tenancy::new(&connection) });
        let vacated = Some(Wakeful::new(connection.vacated.clone().cancelled_owned().boxed()));
        Handler { hub, connection, origin: Some(origin), grace, moves: Wakeful::new(moves), link: None, vacated }
    }

    fn path(&self, stream: Stream) -> Path {
        Path { stream, tenancy: Tenancy::new(&self.connection) }
    }

    fn start_link(&mut self, agreed: Agreed, place: Option<Place>) -> Arc<Shared> {
        let version = if agreed.protocol == Version::One.protocol() { Version::One } else { Version::Two };
        let link = Shared::new(self.hub.clone(), version, self.connection.clone(), place);
        self.hub.links.insert(&link);
        let life = driver::run(link.clone(), self.path(agreed.stream));
        self.grace = None;
        if self.connection.is_relayed() {
            self.hub.tasks.spawn(life);
        } else {
            self.link = Some(Wakeful::new(life.boxed()));
        }
        link
    }

    fn accept(&mut self, agreed: Agreed) {
        if agreed.protocol == moving::PROTOCOL {
            if self.hub.connections.trusts(self.connection.peer) && !self.connection.is_relayed() {
                self.hub.tasks.spawn(moving::accept(self.hub.clone(), self.path(agreed.stream)));
            }
        } else if let Some(Origin::Accepted(place)) =
            self.origin.take_if(|origin| matches!(origin, Origin::Accepted(_)))
        {
            self.start_link(agreed, Some(place));
        }
    }

    fn poll_grace(&mut self, cx: &mut Context<'_>) {
        if self.grace.as_mut().is_some_and(|grace| grace.end.poll_unpin(cx).is_ready()) {
            self.grace = None;
            self.origin = None;
        }
    }

    fn poll_link(&mut self, cx: &mut Context<'_>) {
        if self.link.as_mut().is_some_and(|link| link.poll_unpin(cx).is_ready()) {
            self.link = None;
        }
    }
}

impl ConnectionHandler for Handler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Vacant;
    type InboundProtocol = OneOf;
    type OutboundProtocol = OneOf;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = Purpose;

    fn listen_protocol(&self) -> SubstreamProtocol<OneOf> {
        let takes_link = matches!(self.origin, Some(Origin::Accepted(_)));
        SubstreamProtocol::new(OneOf(if takes_link { LINKS_AND_MOVES } else { MOVES }), ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<OneOf, Purpose, Vacant>> {
        self.poll_link(cx);
        self.poll_grace(cx);
        let open = |protocols, purpose| {
            Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest {
                protocol: SubstreamProtocol::new(OneOf(protocols), purpose),
            })
        };
        if let Some(Origin::Dialled(waiter)) = self.origin.take_if(|origin| matches!(origin, Origin::Dialled(_))) {
            return open(LINKS, Purpose::Link(waiter));
        }
        if let Poll::Ready(Some(waiter)) = self.moves.poll_with(cx, |moves, cx| moves.poll_recv(cx)) {
            return open(MOVES, Purpose::Move(waiter));
        }
        if self.vacated.as_mut().is_some_and(|vacated| vacated.poll_unpin(cx).is_ready()) {
            self.vacated = None;
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Vacant));
        }
        Poll::Pending
    }

    /// The link reads what came before the connection's end.
    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Option<Vacant>> {
        if let Some(mut link) = self.link.take() {
            let _ = link.disturb().poll_unpin(cx);
        }
        Poll::Ready(None)
    }

    fn on_behaviour_event(&mut self, never: Infallible) {
        match never {}
    }

    fn on_connection_event(&mut self, event: ConnectionEvent<OneOf, OneOf, (), Purpose>) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol, .. }) => self.accept(protocol),
            ConnectionEvent::FullyNegotiatedOutbound(FullyNegotiatedOutbound { protocol, info }) => match info {
                Purpose::Link(waiter) => _ = waiter.send(Ok(Dialled::new(self.start_link(protocol, None)))),
                Purpose::Move(waiter) => _ = waiter.send(self.path(protocol.stream)),
            },
            ConnectionEvent::DialUpgradeError(DialUpgradeError { info: Purpose::Link(waiter), error }) => {
                self.grace = None;
                let _ = waiter.send(Err(match error {
                    StreamUpgradeError::NegotiationFailed => DialError::OtherVersion,
                    error => DialError::Unreachable(stack::cause(&error)),
                }));
            }
            _ => {}
        }
    }
}
