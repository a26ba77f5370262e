//! What every connection's streams pass through: the node's limits, and the rule that a stranger has one stream.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite, FutureExt};
use libp2p::PeerId;
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt, SubstreamBox};
use tokio::time::{Sleep, sleep, sleep_until};

use super::traffic::Traffic;
use crate::net::NetState;
use crate::net::link::driver::LINGER;

pub(crate) struct MeteredMuxer {
    inner: StreamMuxerBox,
    net: Arc<NetState>,
    peer: PeerId,
    /// A circuit's bytes have been counted on the connection to its relay.
    is_counted: bool,
    has_inbound: bool,
    closing: Option<Pin<Box<Sleep>>>,
}

impl MeteredMuxer {
    pub fn new(inner: StreamMuxerBox, net: Arc<NetState>, peer: PeerId, is_relayed: bool) -> MeteredMuxer {
        MeteredMuxer { inner, net, peer, is_counted: !is_relayed, has_inbound: false, closing: None }
    }

    fn wrap(&self, inner: SubstreamBox) -> Substream {
        Substream { inner, net: self.is_counted.then(|| self.net.clone()), read_pause: None, write_pause: None }
    }
}

impl StreamMuxer for MeteredMuxer {
    type Substream = Substream;
    type Error = io::Error;

    fn poll_inbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Substream>> {
        let stream = ready!(self.inner.poll_inbound_unpin(cx))?;
        // Each stream has a buffer of its own.
        if std::mem::replace(&mut self.has_inbound, true) && !self.net.connections.trusts(self.peer) {
            return Poll::Ready(Err(io::Error::other("a stranger opened a second stream")));
        }
        Poll::Ready(Ok(self.wrap(stream)))
    }

    fn poll_outbound(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<Substream>> {
        self.inner.poll_outbound_unpin(cx).map_ok(|stream| self.wrap(stream))
    }

    /// The swarm sets no deadline on this, and a vanished peer takes no more bytes.
    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.closing.get_or_insert_with(|| Box::pin(sleep(LINGER))).poll_unpin(cx).is_ready() {
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        Pin::new(&mut self.inner).poll_close(cx)
    }

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<StreamMuxerEvent>> {
        self.inner.poll_unpin(cx)
    }
}

type Pause = Option<Pin<Box<Sleep>>>;

pub(crate) struct Substream {
    inner: SubstreamBox,
    /// `None` if its bytes are not counted.
    net: Option<Arc<NetState>>,
    read_pause: Pause,
    write_pause: Pause,
}

/// Waits out `pause`, lets `transfer` move at most the bytes that it is given, and sets the next pause.
fn take_turn(
    traffic: Option<&Traffic>,
    pause: &mut Pause,
    cx: &mut Context<'_>,
    transfer: impl FnOnce(&mut Context<'_>, usize) -> Poll<io::Result<usize>>,
) -> Poll<io::Result<usize>> {
    let Some(traffic) = traffic else { return transfer(cx, usize::MAX) };
    if let Some(sleep) = pause {
        ready!(sleep.poll_unpin(cx));
        *pause = None;
    }
    let count = ready!(transfer(cx, traffic.turn_bytes()))?;
    *pause = traffic.count(count).map(|until| Box::pin(sleep_until(until)));
    Poll::Ready(Ok(count))
}

impl AsyncRead for Substream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        let Substream { inner, net, read_pause, .. } = self.get_mut();
        take_turn(net.as_ref().map(|net| &net.received), read_pause, cx, |cx, most| {
            let length = buffer.len().min(most);
            Pin::new(inner).poll_read(cx, &mut buffer[..length])
        })
    }
}

impl AsyncWrite for Substream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let Substream { inner, net, write_pause, .. } = self.get_mut();
        take_turn(net.as_ref().map(|net| &net.sent), write_pause, cx, |cx, most| {
            Pin::new(inner).poll_write(cx, &bytes[..bytes.len().min(most)])
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}
