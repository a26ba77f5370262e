//! TCP to and from link-local IPv6 addresses, which mean nothing without an interface.
//!
//! libp2p's TCP transport refuses `/ip6zone` in a dial, and leaves the scope out of an inbound connection's address.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::future::{self, BoxFuture, Ready};
use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport, tcp};

use crate::net::address::{Endpoint, TransportKind, without_peer};

/// libp2p's TCP transport, with zones.
pub(crate) struct ZonedTcp(tcp::tokio::Transport);

impl ZonedTcp {
    pub fn new() -> ZonedTcp {
        ZonedTcp(tcp::tokio::Transport::new(tcp::Config::new().nodelay(true)))
    }
}

impl Transport for ZonedTcp {
    type Output = tcp::tokio::TcpStream;
    type Error = io::Error;
    type ListenerUpgrade = Ready<io::Result<Self::Output>>;
    type Dial = BoxFuture<'static, io::Result<Self::Output>>;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<io::Error>> {
        self.0.listen_on(id, address)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.0.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<Self::Dial, TransportError<io::Error>> {
        match Endpoint::parse_zoned(&without_peer(&address)) {
            Some(endpoint) if endpoint.kind == TransportKind::Tcp && endpoint.zone().is_some() => Ok(async move {
                let stream = tokio::net::TcpStream::connect(endpoint.socket).await?;
                stream.set_nodelay(true)?;
                Ok(tcp::tokio::TcpStream(stream))
            }
            .boxed()),
            _ => self.0.dial(address, options),
        }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        Poll::Ready(match ready!(Pin::new(&mut self.0).poll(cx)) {
            TransportEvent::Incoming { listener_id, upgrade, local_addr, send_back_addr } => {
                let stream = upgrade.into_inner();
                let socket = stream.as_ref().ok().and_then(|stream| stream.0.peer_addr().ok());
                let zoned = socket.map(|socket| Endpoint { kind: TransportKind::Tcp, socket }.multiaddr());
                let send_back_addr = zoned.unwrap_or(send_back_addr);
                TransportEvent::Incoming { listener_id, upgrade: future::ready(stream), local_addr, send_back_addr }
            }
            other => other,
        })
    }
}
