//! A simulated link: two ordered queues, each emptied by a task as its messages fall due.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_node::net::checked_length;
use skep_proto::limits::{
    HOPS, REPLIES_PER_REQUEST, REPLY_BYTES_PER_REQUEST, REQUEST_BYTES_IN_FLIGHT, REQUESTS_IN_FLIGHT,
    STRANGER_FRAME_BYTES,
};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Frame, Reply, Request, reply, request};
use skep_protocol::world::{Connection, Incoming, Link, LinkError, Replies, Responder};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until};

use super::wire::{Host, Wire};

/// How long a link lasts when it is cut or not admitted, as in the real transport.
const PATIENCE: Duration = Duration::from_secs(30);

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
pub(super) struct Pipe {
    wire: Wire,
    id: u64,
    ends: [End; 2],
}

struct End {
    host: Host,
    closed: Latch,
    admitted: Latch,
    slots: Arc<Semaphore>,
    slot_bytes: Arc<Semaphore>,
    /// On their way to this end, each with its time. The slots bound it.
    arriving: Mutex<VecDeque<(Instant, Message)>>,
    changed: Notify,
}

enum Message {
    Request(Request, Arc<Exchange>),
    /// `None` is the end.
    Reply(Option<Reply>, Arc<Exchange>),
    Cancel(Arc<Latch>),
    Close,
}

/// One request, which has its slot until its end has arrived.
struct Exchange {
    replies: mpsc::Sender<Option<Reply>>,
    cancelled: Arc<Latch>,
    _slot: [OwnedSemaphorePermit; 2],
}

impl Pipe {
    /// Returns the link and the first host's handle on it.
    pub fn open(wire: Wire, id: u64, hosts: [Host; 2]) -> (Arc<Pipe>, Link) {
        let ends = hosts.map(|host| End {
            host,
            closed: Latch::default(),
            admitted: Latch::default(),
            slots: Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT)),
            slot_bytes: Arc::new(Semaphore::new(REQUEST_BYTES_IN_FLIGHT)),
            arriving: Mutex::default(),
            changed: Notify::new(),
        });
        let pipe = Arc::new(Pipe { wire, id, ends });
        for side in [0, 1] {
            tokio::spawn(Handle { pipe: pipe.clone(), side }.run());
        }
        (pipe.clone(), Arc::new(Handle { pipe, side: 0 }))
    }

    pub fn touches(&self, index: usize) -> bool {
        self.ends.iter().any(|end| end.host.index == index)
    }

    /// Closes both ends at once.
    pub fn sever(&self) {
        self.ends.iter().for_each(|end| end.closed.set());
    }

    /// Has both ends look at the faults again.
    pub fn wake(&self) {
        self.ends.iter().for_each(|end| end.changed.notify_one());
    }
}

#[derive(Clone)]
struct Handle {
    pipe: Arc<Pipe>,
    side: usize,
}

impl Handle {
    fn here(&self) -> &End {
        &self.pipe.ends[self.side]
    }

    fn there(&self) -> &End {
        &self.pipe.ends[1 - self.side]
    }

    async fn run(self) {
        self.here().closed.unless(self.receive()).await;
        self.close();
        self.here().arriving.lock().clear();
        if self.there().closed.is_set() {
            self.pipe.wire.0.lock().pipes.remove(&self.pipe.id);
        }
    }

    /// Delivers what arrives, and returns when this end should close.
    async fn receive(&self) {
        let here = self.here();
        let admit_by = Instant::now() + PATIENCE;
        let mut heal_by = None;
        loop {
            let now = Instant::now();
            let cut = self.pipe.wire.0.lock().is_cut(here.host.index, self.there().host.index);
            heal_by = cut.then(|| heal_by.unwrap_or(now + PATIENCE));
            let deadline = heal_by.into_iter().chain((!here.admitted.is_set()).then_some(admit_by)).min();
            if deadline.is_some_and(|deadline| deadline <= now) {
                return;
            }
            let arrived = here.arriving.lock().pop_front_if(|(due, _)| !cut && *due <= now);
            match arrived.map(|(_, message)| message) {
                Some(Message::Request(request, exchange)) => {
                    let responder = Box::new(Answer { link: self.clone(), exchange, sent: Mutex::default() });
                    let _ = here.host.inbox.send(Incoming { link: Arc::new(self.clone()), request, responder }).await;
                }
                Some(Message::Reply(reply, exchange)) => drop(exchange.replies.try_send(reply)),
                Some(Message::Cancel(cancelled)) => cancelled.set(),
                Some(Message::Close) => return,
                None => {
                    let due = here.arriving.lock().front().map(|(due, _)| *due).filter(|_| !cut);
                    let next = due.into_iter().chain(deadline).min();
                    tokio::select! {
                        biased;
                        () = here.changed.notified() => {}
                        () = sleep_until(next.unwrap_or(now)), if next.is_some() => {}
                    }
                }
            }
        }
    }

    fn post(&self, message: Message) {
        let (here, there) = (self.here(), self.there());
        if !here.closed.is_set() && !there.closed.is_set() {
            let due = Instant::now() + self.pipe.wire.0.lock().one_way(here.host.index, there.host.index);
            there.arriving.lock().push_back((due, message));
            there.changed.notify_one();
        }
    }

    /// The length of the frame for `body`, which is given back. The id is as long as a long-lived link's.
    fn measure(&self, body: Body) -> (usize, Option<Body>) {
        let frame = Frame { id: 1 << 20, body: Some(body) };
        let bytes = checked_length(&frame).unwrap_or_else(|limit| self.broke(limit));
        (bytes, frame.body)
    }

    fn broke(&self, limit: &str) -> ! {
        panic!("node {} sent a message that breaks {limit}", self.here().host.index)
    }

    async fn send(&self, message: Message, bytes: usize) -> Result<(), LinkError> {
        let here = self.here();
        if bytes > STRANGER_FRAME_BYTES {
            here.closed.unless(here.admitted.wait()).await;
        }
        if here.closed.is_set() {
            return Err(LinkError);
        }
        self.count(&message, bytes);
        self.post(message);
        Ok(())
    }

    fn count(&self, message: &Message, bytes: usize) {
        let traffic = &mut self.pipe.wire.0.lock().traffic;
        traffic.bytes += bytes as u64;
        traffic.requests += u64::from(matches!(message, Message::Request(..)));
        match message {
            Message::Request(Request { body: Some(request::Body::Get(get)) }, _) if get.hops_left > 0 => {
                traffic.max_hops_used = traffic.max_hops_used.max(HOPS - get.hops_left);
            }
            Message::Request(Request { body: Some(request::Body::Push(push)) }, _) => {
                traffic.chunk_bytes += push.entries.iter().map(|entry| entry.data.len() as u64).sum::<u64>();
            }
            Message::Reply(Some(Reply { body: Some(reply::Body::Delivery(delivery)) }), _) => {
                traffic.chunk_bytes += delivery.found.iter().map(|found| found.data.len() as u64).sum::<u64>();
            }
            _ => {}
        }
    }
}

#[async_trait]
impl Connection for Handle {
    fn id(&self) -> u64 {
        // A node that dials itself has both ends.
        2 * self.pipe.id + self.side as u64
    }

    fn remote_key(&self) -> PublicKey {
        self.there().host.key
    }

    fn admit(&self) {
        self.here().admitted.set();
    }

    async fn request(&self, request: Request) -> Result<Replies, LinkError> {
        let here = self.here();
        let (bytes, Some(Body::Request(request))) = self.measure(Body::Request(request)) else { unreachable!() };
        let room = async {
            let slot = here.slots.clone().acquire_owned().await.ok()?;
            Some([slot, here.slot_bytes.clone().acquire_many_owned(bytes as u32).await.ok()?])
        };
        let _slot = here.closed.unless(room).await.flatten().ok_or(LinkError)?;
        let (sender, replies) = mpsc::channel(REPLIES_PER_REQUEST + 1);
        let cancelled = Arc::<Latch>::default();
        let exchange = Arc::new(Exchange { replies: sender, cancelled: cancelled.clone(), _slot });
        self.send(Message::Request(request, exchange), bytes).await?;
        let awaited = Awaited { link: self.clone(), replies, cancelled, finished: false };
        Ok(futures::stream::unfold(awaited, Awaited::next).fuse().boxed())
    }

    fn close(&self) {
        self.post(Message::Close);
        self.here().closed.set();
    }

    async fn closed(&self) {
        self.here().closed.wait().await;
    }
}

/// The replies to one request.
struct Awaited {
    link: Handle,
    replies: mpsc::Receiver<Option<Reply>>,
    cancelled: Arc<Latch>,
    finished: bool,
}

impl Awaited {
    async fn next(mut self) -> Option<(Result<Reply, LinkError>, Awaited)> {
        if self.finished {
            return None;
        }
        let next = tokio::select! {
            biased;
            Some(reply) = self.replies.recv() => reply.map(Ok),
            () = self.link.closed() => Some(Err(LinkError)),
        };
        self.finished = !matches!(next, Some(Ok(_)));
        next.map(|next| (next, self))
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        if !self.finished {
            self.link.post(Message::Cancel(self.cancelled.clone()));
        }
    }
}

struct Answer {
    link: Handle,
    exchange: Arc<Exchange>,
    /// The count and the bytes of the replies so far.
    sent: Mutex<(usize, usize)>,
}

#[async_trait]
impl Responder for Answer {
    async fn send(&self, reply: Reply) -> Result<(), LinkError> {
        let link = &self.link;
        let (bytes, Some(Body::Reply(mut reply))) = link.measure(Body::Reply(reply)) else { unreachable!() };
        {
            let mut sent = self.sent.lock();
            *sent = (sent.0 + 1, sent.1 + bytes);
            if sent.0 > REPLIES_PER_REQUEST || sent.1 > REPLY_BYTES_PER_REQUEST {
                link.broke("REPLIES_PER_REQUEST or REPLY_BYTES_PER_REQUEST");
            }
        }
        if self.exchange.cancelled.is_set() && !link.here().closed.is_set() {
            return Ok(());
        }
        let faults = link.pipe.wire.0.lock().faults(link.here().host.index);
        if let Some(tamper) = faults.tamper {
            tamper(&mut reply);
        }
        link.send(Message::Reply(Some(reply), self.exchange.clone()), bytes).await
    }

    async fn cancelled(&self) {
        self.link.here().closed.unless(self.exchange.cancelled.wait()).await;
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.link.post(Message::Reply(None, self.exchange.clone()));
    }
}
