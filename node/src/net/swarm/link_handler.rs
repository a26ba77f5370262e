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

use crate::net::connection::{Connection, ConnectionGuard, Path};
use crate::net::dial::{Dialled, Outcome};
use crate::net::link::segment::Version;
use crate::net::link::{LinkState, driver, moving};
use crate::net::stack::strangers::StrangerSlot;
use crate::net::{NetState, WakeFilter, stack};

const LINKS: &[&str] = &[Version::Two.protocol(), Version::One.protocol()];
const MOVES: &[&str] = &[moving::PROTOCOL];
const LINKS_AND_MOVES: &[&str] = &[LINKS[0], LINKS[1], MOVES[0]];

/// Agrees on the first of some protocol ids that the peer knows.
pub(crate) struct OneOf(&'static [&'static str]);

pub(crate) struct Agreed {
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
pub(crate) enum Purpose {
    Link(oneshot::Sender<Outcome>),
    Move(oneshot::Sender<Path>),
}

/// How a connection came about.
pub(crate) enum Origin {
    /// This node dialled it for a link.
    Dialled(oneshot::Sender<Outcome>),
    Accepted(StrangerSlot),
    /// This node made it for relayed links to move to.
    MoveTarget,
}

/// The connection has no more use.
#[derive(Debug)]
pub(crate) struct Unused;

/// Keeps a connection that has no link yet, until `end`.
struct AwaitingLink {
    end: BoxFuture<'static, ()>,
    _connection: ConnectionGuard,
}

pub(crate) struct LinkHandler {
    net: Arc<NetState>,
    connection: Arc<Connection>,
    /// Until the link's stream is asked for, or has come.
    origin: Option<Origin>,
    awaiting_link: Option<AwaitingLink>,
    moves: WakeFilter<mpsc::Receiver<oneshot::Sender<Path>>>,
    /// The driver of a direct link.
    link: Option<WakeFilter<BoxFuture<'static, ()>>>,
    unused: Option<WakeFilter<BoxFuture<'static, ()>>>,
}

impl LinkHandler {
    pub fn new(
        net: Arc<NetState>,
        connection: Arc<Connection>,
        origin: Origin,
        moves: mpsc::Receiver<oneshot::Sender<Path>>,
    ) -> LinkHandler {
        let end = timeout(net.timing.handshake, connection.evicted.clone().cancelled_owned()).map(drop).boxed();
        let awaiting_link = Some(AwaitingLink { end, _connection: ConnectionGuard::new(&connection) });
        let unused = Some(WakeFilter::new(connection.unused.wait().boxed()));
        LinkHandler {
            net,
            connection,
            origin: Some(origin),
            awaiting_link,
            moves: WakeFilter::new(moves),
            link: None,
            unused,
        }
    }

    fn path(&self, stream: Stream) -> Path {
        Path { stream, connection: ConnectionGuard::new(&self.connection) }
    }

    fn start_link(&mut self, agreed: Agreed, slot: Option<StrangerSlot>) -> Arc<LinkState> {
        let version = if agreed.protocol == Version::One.protocol() { Version::One } else { Version::Two };
        let link = LinkState::new(self.net.clone(), version, self.connection.clone(), slot);
        self.net.links.insert(&link);
        let driver = driver::run(link.clone(), self.path(agreed.stream));
        self.awaiting_link = None;
        if self.connection.is_relayed() {
            self.net.tasks.spawn(driver);
        } else {
            self.link = Some(WakeFilter::new(driver.boxed()));
        }
        link
    }

    fn accept(&mut self, agreed: Agreed) {
        if agreed.protocol == moving::PROTOCOL {
            if self.net.connections.trusts(self.connection.peer) && !self.connection.is_relayed() {
                self.net.tasks.spawn(moving::accept(self.net.clone(), self.path(agreed.stream)));
            }
        } else if let Some(Origin::Accepted(slot)) = self.origin.take_if(|it| matches!(it, Origin::Accepted(_))) {
            self.start_link(agreed, Some(slot));
        }
    }
}

impl ConnectionHandler for LinkHandler {
    type FromBehaviour = Infallible;
    type ToBehaviour = Unused;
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

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<ConnectionHandlerEvent<OneOf, Purpose, Unused>> {
        self.link.take_if(|link| link.poll_unpin(cx).is_ready());
        if self.awaiting_link.take_if(|wait| wait.end.poll_unpin(cx).is_ready()).is_some() {
            self.origin = None;
        }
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
        if self.unused.take_if(|unused| unused.poll_unpin(cx).is_ready()).is_some() {
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Unused));
        }
        Poll::Pending
    }

    /// The link reads what came before the connection's end.
    fn poll_close(&mut self, cx: &mut Context<'_>) -> Poll<Option<Unused>> {
        if let Some(mut link) = self.link.take() {
            let _ = link.mark_woken().poll_unpin(cx);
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
                self.awaiting_link = None;
                let _ = waiter.send(Err(match error {
                    StreamUpgradeError::NegotiationFailed => DialError::OtherVersion,
                    error => DialError::Unreachable(stack::cause(&error)),
                }));
            }
            _ => {}
        }
    }
}
