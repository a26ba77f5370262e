//! A simulated link: both of its ends, and the requests that cross it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_node::net::checked_length;
use skep_proto::limits::{
    REPLIES_PER_REQUEST, REPLY_BYTES_PER_REQUEST, REQUEST_BYTES_IN_FLIGHT, REQUESTS_IN_FLIGHT, STRANGER_FRAME_BYTES,
};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Frame, Reply, Request};
use skep_protocol::world::{Connection, Incoming, LinkError, Replies, Responder};
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use super::wire::{Endpoint, Wire};

/// A flag that can be awaited. `watch` would wake its waiters in a random order.
pub(super) struct Latch(Semaphore);

impl Default for Latch {
    fn default() -> Latch {
        Latch(Semaphore::new(0))
    }
}

impl Latch {
    pub fn set(&self) {
        self.0.close();
    }

    pub fn is_set(&self) -> bool {
        self.0.is_closed()
    }

    async fn wait(&self) {
        let _ = self.0.acquire().await;
    }

    /// Runs `future` until the flag is set.
    pub async fn unless<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.wait() => None,
            value = future => Some(value),
        }
    }
}

/// Both ends of a link.
pub(super) struct LinkState {
    wire: Wire,
    pub id: u64,
    ends: [End; 2],
    /// Since when a fault has held its messages back.
    pub cut_since: Mutex<Option<Instant>>,
}

pub(super) struct End {
    pub endpoint: Arc<Endpoint>,
    pub closed: Latch,
    pub admitted: Latch,
    slots: Semaphore,
    slot_bytes: Semaphore,
    /// When the last message for this end is due. A link keeps its order, as TCP does.
    pub last_due: Mutex<Instant>,
    /// Messages for this end that a cut holds back. The slots bound it.
    pub held: Mutex<Vec<Message>>,
}

pub(super) enum Message {
    Request(Box<Request>, Arc<Exchange>),
    /// `None` is the end.
    Reply(Option<Box<Reply>>, Arc<Exchange>),
    Cancel(Arc<Exchange>),
    Close,
    /// Not sent by anyone: time to see whether the link has been cut, or not admitted, for too long.
    Deadline,
}

/// One request, which has its slot until its end has arrived.
#[derive(Default)]
pub(super) struct Exchange {
    bytes: usize,
    sent_replies: AtomicUsize,
    sent_bytes: AtomicUsize,
    replies: Mutex<VecDeque<Option<Box<Reply>>>>,
    arrived: Notify,
    cancelled: Latch,
}

/// One end's hold on a link.
#[derive(Clone)]
pub(super) struct SimLink {
    pub state: Arc<LinkState>,
    side: usize,
}

impl SimLink {
    /// The first endpoint's end of a new link.
    pub fn open(wire: Wire, id: u64, endpoints: [Arc<Endpoint>; 2]) -> SimLink {
        let ends = endpoints.map(|endpoint| End {
            endpoint,
            closed: Latch::default(),
            admitted: Latch::default(),
            slots: Semaphore::new(REQUESTS_IN_FLIGHT),
            slot_bytes: Semaphore::new(REQUEST_BYTES_IN_FLIGHT),
            last_due: Instant::now().into(),
            held: Mutex::default(),
        });
        SimLink { state: Arc::new(LinkState { wire, id, ends, cut_since: Mutex::default() }), side: 0 }
    }

    pub fn here(&self) -> &End {
        &self.state.ends[self.side]
    }

    pub fn there(&self) -> &End {
        &self.state.ends[1 - self.side]
    }

    pub fn far_end(&self) -> SimLink {
        SimLink { state: self.state.clone(), side: 1 - self.side }
    }

    /// Ends this end, and tells nobody.
    pub fn shut(&self) {
        self.here().closed.set();
        self.here().held.lock().clear();
        // Dropped after the lock is let go.
        let removed = self.here().endpoint.links.lock().remove(&self.id());
        drop(removed);
    }

    /// Acts on a message that has reached this end.
    pub async fn receive(self, message: Message) {
        match message {
            Message::Request(request, exchange) => {
                let responder = Box::new(SimResponder { link: self.clone(), exchange });
                let incoming = Incoming { link: Arc::new(self.clone()), request: *request, responder };
                let _ = self.here().endpoint.inbox.send(incoming).await;
            }
            Message::Reply(reply, exchange) => {
                if reply.is_none() {
                    self.here().slots.add_permits(1);
                    self.here().slot_bytes.add_permits(exchange.bytes);
                }
                exchange.replies.lock().push_back(reply);
                exchange.arrived.notify_one();
            }
            Message::Cancel(exchange) => exchange.cancelled.set(),
            Message::Close | Message::Deadline => self.close(),
        }
    }

    fn post(&self, message: Message, bytes: usize) {
        if !self.here().closed.is_set() && !self.there().closed.is_set() {
            self.state.wire.post(self.far_end(), message, bytes);
        }
    }

    /// The length of the frame for `body`, which is given back. The id is as long as a long-lived link's.
    fn measure(&self, body: Body) -> (usize, Option<Body>) {
        let frame = Frame { id: 1 << 20, body: Some(body) };
        let bytes = checked_length(&frame).unwrap_or_else(|limit| self.panic_over_limit(limit));
        (bytes, frame.body)
    }

    fn panic_over_limit(&self, limit: &str) -> ! {
        panic!("node {} sent a message that breaks {limit}", self.here().endpoint.index)
    }

    async fn send(&self, message: Message, bytes: usize) -> Result<(), LinkError> {
        let here = self.here();
        if bytes > STRANGER_FRAME_BYTES {
            here.closed.unless(here.admitted.wait()).await;
        }
        if here.closed.is_set() {
            return Err(LinkError);
        }
        self.post(message, bytes);
        Ok(())
    }
}

#[async_trait]
impl Connection for SimLink {
    fn id(&self) -> u64 {
        // A node that dials itself has both ends.
        2 * self.state.id + self.side as u64
    }

    fn remote_key(&self) -> PublicKey {
        self.there().endpoint.key
    }

    fn admit(&self) {
        self.here().admitted.set();
    }

    async fn request(&self, request: Request) -> Result<Replies, LinkError> {
        let here = self.here();
        let (bytes, Some(Body::Request(request))) = self.measure(Body::Request(request)) else { unreachable!() };
        let room =
            async { Some([here.slots.acquire().await.ok()?, here.slot_bytes.acquire_many(bytes as u32).await.ok()?]) };
        let slot = here.closed.unless(room).await.flatten().ok_or(LinkError)?;
        let exchange = Arc::new(Exchange { bytes, ..Exchange::default() });
        self.send(Message::Request(request.into(), exchange.clone()), bytes).await?;
        slot.into_iter().for_each(|permit| permit.forget());
        let pending = PendingReplies { link: self.clone(), exchange, finished: false };
        Ok(futures::stream::unfold(pending, PendingReplies::next).fuse().boxed())
    }

    fn close(&self) {
        self.post(Message::Close, 0);
        self.shut();
    }

    async fn closed(&self) {
        self.here().closed.wait().await;
    }
}

/// The replies to one request.
struct PendingReplies {
    link: SimLink,
    exchange: Arc<Exchange>,
    finished: bool,
}

impl PendingReplies {
    async fn next(mut self) -> Option<(Result<Reply, LinkError>, PendingReplies)> {
        if self.finished {
            return None;
        }
        let next = loop {
            if let Some(reply) = self.exchange.replies.lock().pop_front() {
                break reply.map(|reply| Ok(*reply));
            }
            tokio::select! {
                biased;
                () = self.exchange.arrived.notified() => {}
                () = self.link.here().closed.wait() => break Some(Err(LinkError)),
            }
        };
        self.finished = !matches!(next, Some(Ok(_)));
        next.map(|next| (next, self))
    }
}

impl Drop for PendingReplies {
    fn drop(&mut self) {
        if !self.finished && !matches!(self.exchange.replies.lock().back(), Some(None)) {
            self.link.post(Message::Cancel(self.exchange.clone()), 0);
        }
    }
}

struct SimResponder {
    link: SimLink,
    exchange: Arc<Exchange>,
}

#[async_trait]
impl Responder for SimResponder {
    async fn send(&self, reply: Reply) -> Result<(), LinkError> {
        let link = &self.link;
        let (bytes, Some(Body::Reply(mut reply))) = link.measure(Body::Reply(reply)) else { unreachable!() };
        let sent_replies = self.exchange.sent_replies.fetch_add(1, Ordering::Relaxed) + 1;
        let sent_bytes = self.exchange.sent_bytes.fetch_add(bytes, Ordering::Relaxed) + bytes;
        if sent_replies > REPLIES_PER_REQUEST || sent_bytes > REPLY_BYTES_PER_REQUEST {
            link.panic_over_limit("REPLIES_PER_REQUEST or REPLY_BYTES_PER_REQUEST");
        }
        if self.exchange.cancelled.is_set() && !link.here().closed.is_set() {
            return Ok(());
        }
        if let Some(tamper) = link.state.wire.tamper(link.here().endpoint.index) {
            tamper(&mut reply);
        }
        link.send(Message::Reply(Some(reply.into()), self.exchange.clone()), bytes).await
    }

    async fn cancelled(&self) {
        self.link.here().closed.unless(self.exchange.cancelled.wait()).await;
    }
}

impl Drop for SimResponder {
    fn drop(&mut self) {
        self.link.post(Message::Reply(None, self.exchange.clone()), 0);
    }
}
