//! The state of one link: what it has asked, what it is answering, and what it has yet to send.
//!
//! A request keeps its slot until the peer's `end`, even when cancelled. Both ends thus count alike, and every reply
//! that a well-behaved peer can send has a place waiting for it.
//!
//! The protocol holds a link through `handle`. `driver` runs its `reader` and `writer`, which speak in `segment`s that
//! carry `frame`s. The writer takes those from the `outbox` as the `window` allows.

pub(super) mod challenge;
pub(super) mod driver;
pub(crate) mod frame;
pub(super) mod handle;
mod liveness;
pub(super) mod moving;
mod outbox;
mod reader;
pub(super) mod segment;
pub(super) mod window;
mod writer;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_proto::limits::{
    FRAME_BYTES, REPLIES_PER_REQUEST, REPLY_BYTES_PER_REQUEST, REQUEST_BYTES_IN_FLIGHT, REQUESTS_IN_FLIGHT,
    STRANGER_FRAME_BYTES,
};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame, Reply, Request};
use skep_protocol::world::{Incoming, LinkError};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use self::handle::ReplyStream;
use self::liveness::Liveness;
use self::outbox::{Exchange, Outbox, Queued, WriteBatch};
use self::segment::{HEADER_BYTES, Version};
use self::window::Window;
use super::connection::{Connection, Path};
use super::stack::strangers::StrangerSlot;
use super::{Flag, NetState};

/// The most unanswered requests in one direction of a link that is not admitted.
pub(crate) const STRANGER_REQUESTS: usize = 16;
/// A frame of up to this size does not wait for bulk data: a few chunks, or a batch of addresses.
pub(crate) const SMALL_BYTES: usize = 32 << 10;
/// The room that small frames have to themselves, in the outbox and among the unanswered requests.
pub(crate) const SMALL_BUDGET_BYTES: usize = 1 << 20;
/// One of the largest frames being written, and the next one ready.
const OUTBOX_BYTES: usize = 2 * (HEADER_BYTES + FRAME_BYTES);

/// The rule that a peer broke.
pub(crate) type Violation = &'static str;

/// A number of bytes to be shared out. Its queues are fair, so small frames need one of their own.
struct ByteBudget {
    small: Arc<Semaphore>,
    bulk: Arc<Semaphore>,
}

impl ByteBudget {
    fn new(bytes: usize) -> ByteBudget {
        ByteBudget {
            small: Semaphore::new(SMALL_BUDGET_BYTES).into(),
            bulk: Semaphore::new(bytes - SMALL_BUDGET_BYTES).into(),
        }
    }

    async fn take(&self, bytes: usize, is_urgent: bool) -> Result<OwnedSemaphorePermit, LinkError> {
        let part = if is_urgent { &self.small } else { &self.bulk };
        part.clone().acquire_many_owned(bytes as u32).await.map_err(|_| LinkError)
    }

    fn close(&self) {
        self.small.close();
        self.bulk.close();
    }
}

/// What a link's driver and its handles share.
pub(crate) struct LinkState {
    pub net: Arc<NetState>,
    pub id: u64,
    pub key: PublicKey,
    pub version: Version,
    pub closed: CancellationToken,
    /// The protocol has lifted the limits on a stranger.
    pub admitted: Flag,
    /// The peer has proved to be a member or a paired device.
    pub trusted: Flag,
    /// Wakes the writer.
    pub sendable: Notify,
    pub liveness: Mutex<Liveness>,
    /// What it runs on now.
    pub connection: Mutex<Arc<Connection>>,
    /// What it is about to run on.
    pub next_path: Mutex<Option<Path>>,
    outbox_budget: ByteBudget,
    request_budget: ByteBudget,
    /// One for each request that may be unanswered.
    slots: Arc<Semaphore>,
    requests_made: AtomicU64,
    exchanges: Mutex<Exchanges>,
}

#[derive(Default)]
struct Exchanges {
    asked: HashMap<u64, Asked>,
    /// Requests that stand for pings, which version 1 lacks, with their slots.
    pings: HashMap<u64, OwnedSemaphorePermit>,
    /// One counts until its `end` leaves the outbox, or a peer that never reads could pile up ends.
    answering: HashMap<u64, Answering>,
    answering_bytes: usize,
    outbox: Outbox,
    /// Held by an inbound link until it is admitted.
    stranger_slot: Option<StrangerSlot>,
}

struct Asked {
    /// `None` marks the end. A channel that closes without it has lost its link.
    replies: mpsc::Sender<Option<Reply>>,
    replied: ReplyCount,
    _slot: OwnedSemaphorePermit,
    _bytes: OwnedSemaphorePermit,
}

struct Answering {
    bytes: usize,
    cancelled: CancellationToken,
}

/// The replies to one request so far.
#[derive(Default)]
pub(crate) struct ReplyCount {
    count: usize,
    bytes: usize,
}

impl ReplyCount {
    fn add(&mut self, bytes: usize) -> Result<(), Violation> {
        if self.count == REPLIES_PER_REQUEST {
            return Err("REPLIES_PER_REQUEST");
        }
        if self.bytes + bytes > REPLY_BYTES_PER_REQUEST {
            return Err("REPLY_BYTES_PER_REQUEST");
        }
        self.count += 1;
        self.bytes += bytes;
        Ok(())
    }
}

fn request_bytes_in_flight(version: Version) -> usize {
    REQUEST_BYTES_IN_FLIGHT + if version == Version::One { 0 } else { SMALL_BUDGET_BYTES }
}

impl LinkState {
    pub fn new(
        net: Arc<NetState>,
        version: Version,
        connection: Arc<Connection>,
        slot: Option<StrangerSlot>,
    ) -> Arc<LinkState> {
        let window = Window::new(connection.is_loopback() && !net.is_limited());
        Arc::new(LinkState {
            id: net.links_made.fetch_add(1, Ordering::Relaxed),
            net,
            key: connection.key,
            version,
            closed: connection.evicted.child_token(),
            admitted: Flag::default(),
            trusted: Flag::default(),
            sendable: Notify::new(),
            liveness: Mutex::new(Liveness::new(window)),
            connection: connection.into(),
            next_path: Mutex::default(),
            outbox_budget: ByteBudget::new(OUTBOX_BYTES + SMALL_BUDGET_BYTES),
            request_budget: ByteBudget::new(request_bytes_in_flight(version)),
            slots: Arc::new(Semaphore::new(STRANGER_REQUESTS)),
            requests_made: AtomicU64::new(0),
            exchanges: Mutex::new(Exchanges { stranger_slot: slot, ..Exchanges::default() }),
        })
    }

    /// Ends the link, and fails all that waits on it. What is already in the outbox may still be written.
    pub fn close(&self) {
        self.closed.cancel();
        self.outbox_budget.close();
        self.request_budget.close();
        self.slots.close();
        let mut exchanges = self.exchanges.lock();
        exchanges.asked.clear();
        exchanges.stranger_slot = None;
        self.sendable.notify_one();
    }

    /// Frees what an ended link holds, since handles may outlive it.
    pub fn clear(&self) {
        self.close();
        self.exchanges.lock().outbox = Outbox::default();
        self.next_path.lock().take();
    }

    pub fn admit(&self) {
        let mut exchanges = self.exchanges.lock();
        if !self.admitted.is_set() {
            exchanges.stranger_slot = None;
            self.admitted.set();
            self.slots.add_permits(REQUESTS_IN_FLIGHT - STRANGER_REQUESTS);
        }
    }

    /// Sends a ping, unless one is unanswered.
    pub fn probe(&self) {
        let mut liveness = self.liveness.lock();
        if liveness.window.oldest_ping().is_none() {
            liveness.wants_ping = true;
            self.sendable.notify_one();
        }
    }

    /// Has `fill` move frames from the outbox to `batch`.
    pub fn take_frames<T>(&self, batch: &mut WriteBatch, fill: impl FnOnce(&mut Outbox, &mut WriteBatch) -> T) -> T {
        let exchanges = &mut *self.exchanges.lock();
        let result = fill(&mut exchanges.outbox, batch);
        for id in batch.answered.drain(..) {
            exchanges.answering_bytes -= exchanges.answering.remove(&id).map_or(0, |request| request.bytes);
        }
        result
    }

    /// An empty request, which version 1 refuses as soon as it has read it. `None` if there is no slot.
    pub fn request_as_ping(&self) -> Option<Bytes> {
        let slot = self.slots.clone().try_acquire_owned().ok()?;
        let id = self.requests_made.fetch_add(1, Ordering::Relaxed);
        let mut exchanges = self.exchanges.lock();
        // The peer is taken at its word, so it must not be able to answer a ping that was never counted.
        self.liveness.lock().window.ping(tokio::time::Instant::now()).then(|| exchanges.pings.insert(id, slot))?;
        Some(frame::encode(&Frame { id, body: Some(Body::Request(Request::default())) }).into())
    }

    /// How many of the peer's requests are unanswered.
    pub fn answering(&self) -> usize {
        self.exchanges.lock().answering.len()
    }

    /// Takes in a frame that was `bytes` long. A request is returned, to be passed on.
    pub fn receive(self: &Arc<Self>, frame: Frame, bytes: usize) -> Result<Option<Incoming>, Violation> {
        if let Some(limit) = frame::broken_limit(&frame) {
            return Err(limit);
        }
        let id = frame.id;
        let mut exchanges = self.exchanges.lock();
        match frame.body {
            Some(Body::Request(request)) => {
                if exchanges.answering.len() == REQUESTS_IN_FLIGHT {
                    return Err("REQUESTS_IN_FLIGHT");
                }
                if exchanges.answering_bytes + bytes > request_bytes_in_flight(self.version) {
                    return Err("REQUEST_BYTES_IN_FLIGHT");
                }
                let cancelled = self.closed.child_token();
                if exchanges.answering.insert(id, Answering { bytes, cancelled: cancelled.clone() }).is_some() {
                    return Err("a request id that is in use");
                }
                exchanges.answering_bytes += bytes;
                let responder = handle::responder(self, id, cancelled);
                return Ok(Some(Incoming { link: handle::link(self), request, responder }));
            }
            // Version 1 refuses a request that stands for a ping, and its `end` is the pong.
            Some(Body::Reply(_)) if exchanges.pings.contains_key(&id) => {}
            Some(Body::Reply(reply)) => {
                let asked = exchanges.asked.get_mut(&id).ok_or("a reply to no request")?;
                asked.replied.add(bytes)?;
                // There is always room, so this fails only if the asker has cancelled.
                let _ = asked.replies.try_send(Some(reply));
            }
            Some(Body::End(_)) if exchanges.pings.remove(&id).is_some() => _ = self.liveness.lock().pong(),
            Some(Body::End(_)) => {
                let _ = exchanges.asked.remove(&id).ok_or("an end to no request")?.replies.try_send(None);
            }
            Some(Body::Cancel(_)) => {
                // It may have crossed our `end`.
                exchanges.answering.get(&id).into_iter().for_each(|asked| asked.cancelled.cancel());
                exchanges.outbox.withdraw(Exchange::Answering(id));
            }
            // A frame of an unknown kind is left for later releases to give a meaning.
            Some(Body::Keepalive(_)) | None => {}
        }
        Ok(None)
    }

    pub async fn ask(self: &Arc<Self>, request: Request) -> Result<ReplyStream, LinkError> {
        let id = self.requests_made.fetch_add(1, Ordering::Relaxed);
        let frame = Frame { id, body: Some(Body::Request(request)) };
        let length = frame::checked_length(&frame).map_err(|limit| self.refuse_to_send(limit))?;
        let is_urgent = length <= SMALL_BYTES;
        // Bytes first, so that bulk requests which are only waiting take no slot from small ones.
        let bytes = self.request_budget.take(length, is_urgent).await?;
        let slot = self.slots.clone().acquire_owned().await.map_err(|_| LinkError)?;
        let (sender, replies) = mpsc::channel(REPLIES_PER_REQUEST + 1);
        let asked = Asked { replies: sender, replied: ReplyCount::default(), _slot: slot, _bytes: bytes };
        self.send(frame, length, is_urgent, |exchanges| drop(exchanges.asked.insert(id, asked))).await?;
        Ok(ReplyStream::new(self, id, replies))
    }

    pub async fn reply(&self, id: u64, reply: Reply, replied: &Mutex<ReplyCount>) -> Result<(), LinkError> {
        let frame = Frame { id, body: Some(Body::Reply(reply)) };
        let length = frame::checked_length(&frame).map_err(|limit| self.refuse_to_send(limit))?;
        let is_urgent = {
            let mut replied = replied.lock();
            replied.add(length).map_err(|limit| self.refuse_to_send(limit))?;
            replied.bytes <= SMALL_BYTES
        };
        self.send(frame, length, is_urgent, |_| ()).await
    }

    fn refuse_to_send(&self, limit: Violation) -> LinkError {
        tracing::error!(link = self.id, limit, "withheld a message that breaks a limit; this is a bug in skep");
        LinkError
    }

    /// Queues a request or a reply, and with it makes `entry` under the same lock.
    async fn send(
        &self,
        frame: Frame,
        length: usize,
        is_urgent: bool,
        entry: impl FnOnce(&mut Exchanges),
    ) -> Result<(), LinkError> {
        // The peer would take so large a frame from a stranger as a fault.
        if length > STRANGER_FRAME_BYTES {
            self.closed.run_until_cancelled(self.admitted.wait()).await.ok_or(LinkError)?;
        }
        let permit = Some(self.outbox_budget.take(HEADER_BYTES + length, is_urgent).await?);
        let is_request = matches!(frame.body, Some(Body::Request(_)));
        let exchange = if is_request { Exchange::Asking(frame.id) } else { Exchange::Answering(frame.id) };
        let queued = Queued { exchange, frame: frame::encode(&frame).into(), permit };
        let mut exchanges = self.exchanges.lock();
        if self.closed.is_cancelled() {
            return Err(LinkError);
        }
        entry(&mut exchanges);
        exchanges.outbox.push(queued, is_urgent);
        drop(exchanges);
        self.sendable.notify_one();
        Ok(())
    }

    /// Gives up one of our requests. The peer is told only if it may have seen it.
    pub fn cancel(&self, id: u64) {
        let mut exchanges = self.exchanges.lock();
        if exchanges.outbox.withdraw(Exchange::Asking(id)) {
            exchanges.asked.remove(&id);
        } else if exchanges.asked.contains_key(&id) {
            self.signal(&mut exchanges, Exchange::Asking(id), Frame { id, body: Some(Body::Cancel(Empty {})) });
        }
    }

    /// Says that one of the peer's requests has had all its replies.
    pub fn end(&self, id: u64) {
        self.signal(&mut self.exchanges.lock(), Exchange::Answering(id), Frame { id, body: Some(Body::End(Empty {})) });
    }

    fn signal(&self, exchanges: &mut Exchanges, exchange: Exchange, frame: Frame) {
        if !self.closed.is_cancelled() {
            exchanges.outbox.push(Queued { exchange, frame: frame::encode(&frame).into(), permit: None }, true);
            self.sendable.notify_one();
        }
    }
}
