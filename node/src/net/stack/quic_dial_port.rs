//! A UDP port of the node's own, for the QUIC connections that it dials over IPv4.
//!
//! Most NATs keep a port's number unless another machine behind them has it. The nodes of one home all listen on the
//! same port, so from there only one of them could punch a hole to a given peer.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use libp2p::core::transport::{DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::{Multiaddr, Transport};

use crate::net::NetState;
use crate::net::address::{Endpoint, TransportKind, without_peer};

/// Takes only that port's listener and dials, and leaves the rest to the next transport.
pub(crate) struct QuicDialPort<T> {
    pub quic: T,
    pub net: Arc<NetState>,
}

impl<T: Transport + Unpin> Transport for QuicDialPort<T> {
    type Output = T::Output;
    type Error = T::Error;
    type ListenerUpgrade = T::ListenerUpgrade;
    type Dial = T::Dial;

    fn listen_on(&mut self, id: ListenerId, address: Multiaddr) -> Result<(), TransportError<T::Error>> {
        match self.net.own.borrow().quic_dial_port {
            Some(port) if port.multiaddr() == address => self.quic.listen_on(id, address),
            _ => Err(TransportError::MultiaddrNotSupported(address)),
        }
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.quic.remove_listener(id)
    }

    fn dial(&mut self, address: Multiaddr, options: DialOpts) -> Result<T::Dial, TransportError<T::Error>> {
        let is_ours =
            |to: Endpoint| to.kind == TransportKind::Quic && to.socket.is_ipv4() && !to.socket.ip().is_loopback();
        if self.net.own.borrow().quic_dial_port.is_some()
            && Endpoint::parse(&without_peer(&address)).is_some_and(is_ours)
        {
            self.quic.dial(address, options)
        } else {
            Err(TransportError::MultiaddrNotSupported(address))
        }
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<TransportEvent<T::ListenerUpgrade, T::Error>> {
        Pin::new(&mut self.quic).poll(cx)
    }
}
