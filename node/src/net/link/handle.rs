//! A link, a request and an answer, as the protocol holds them.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use futures::Stream;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_proto::wire::{Reply, Request};
use skep_protocol::world::{Connection, Gauge, Link, LinkError, Replies, Responder};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::segment::Version;
use super::{LinkState, ReplyCount};

pub(crate) fn link(state: &Arc<LinkState>) -> Link {
    Arc::new(LinkHandle(state.clone()))
}

pub(crate) fn responder(link: &Arc<LinkState>, id: u64, cancelled: CancellationToken) -> Box<dyn Responder> {
    Box::new(ReplySender { link: link.clone(), id, cancelled, replied: Mutex::default() })
}

struct LinkHandle(Arc<LinkState>);

#[async_trait]
impl Connection for LinkHandle {
    fn id(&self) -> u64 {
        self.0.id
    }

    fn remote_key(&self) -> PublicKey {
        self.0.key
    }

    fn remote_socket(&self) -> Option<SocketAddr> {
        self.0.connection.lock().remote().map(|remote| remote.socket)
    }

    fn last_progress(&self) -> Option<Instant> {
        self.0.liveness.lock().last_progress(self.0.version)
    }

    fn gauge(&self) -> Option<Gauge> {
        let mut gauge = self.0.liveness.lock().gauge(self.0.version);
        let connection = self.0.connection.lock();
        gauge.relay = connection.relay;
        gauge.is_relay = connection.is_relay();
        gauge.load = self.0.net.load();
        Some(gauge)
    }

    fn probe(&self) {
        self.0.probe();
    }

    fn admit(&self) {
        self.0.admit();
    }

    fn trust(&self) {
        self.0.trusted.set();
        let connection = self.0.connection.lock().clone();
        // Over loopback there is nothing to learn or to relay, and each further protocol costs every packet some time.
        if self.0.version == Version::Two && (!connection.is_loopback() || self.0.net.relays_on_loopback) {
            connection.trusted.set();
        }
        self.0.probe();
    }

    async fn request(&self, request: Request) -> Result<Replies, LinkError> {
        Ok(Box::pin(self.0.ask(request).await?))
    }

    fn close(&self) {
        self.0.close();
    }

    async fn closed(&self) {
        self.0.closed.cancelled().await;
    }
}

/// The replies to one of our requests.
pub(crate) struct ReplyStream {
    link: Arc<LinkState>,
    id: u64,
    replies: mpsc::Receiver<Option<Reply>>,
    finished: bool,
}

impl ReplyStream {
    pub fn new(link: &Arc<LinkState>, id: u64, replies: mpsc::Receiver<Option<Reply>>) -> ReplyStream {
        ReplyStream { link: link.clone(), id, replies, finished: false }
    }
}

impl Stream for ReplyStream {
    type Item = Result<Reply, LinkError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.finished {
            return Poll::Ready(None);
        }
        let next = ready!(self.replies.poll_recv(cx)).ok_or(LinkError).transpose();
        self.finished = !matches!(next, Some(Ok(_)));
        Poll::Ready(next)
    }
}

impl Drop for ReplyStream {
    fn drop(&mut self) {
        if !self.finished {
            self.link.cancel(self.id);
        }
    }
}

/// Our side of one of the peer's requests.
struct ReplySender {
    link: Arc<LinkState>,
    id: u64,
    cancelled: CancellationToken,
    replied: Mutex<ReplyCount>,
}

#[async_trait]
impl Responder for ReplySender {
    async fn send(&self, reply: Reply) -> Result<(), LinkError> {
        if self.cancelled.is_cancelled() {
            return if self.link.closed.is_cancelled() { Err(LinkError) } else { Ok(()) };
        }
        self.link.reply(self.id, reply, &self.replied).await
    }

    async fn cancelled(&self) {
        self.cancelled.cancelled().await;
    }
}

impl Drop for ReplySender {
    fn drop(&mut self) {
        self.link.end(self.id);
    }
}
