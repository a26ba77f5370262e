//! The books of one link: what it has asked, what it is answering, and what it has yet to send.
//!
//! A request keeps its slot until the peer's `end`, even when cancelled. Both ends thus count alike, and every reply
//! that a well-behaved peer can send has a place waiting for it.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};

use async_trait::async_trait;
use futures::Stream;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_proto::limits::{
    FRAME_BYTES, REPLIES_PER_REQUEST, REPLY_BYTES_PER_REQUEST, REQUEST_BYTES_IN_FLIGHT, REQUESTS_IN_FLIGHT,
    STRANGER_FRAME_BYTES,
};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame, Reply, Request};
use skep_protocol::world::{Connection, Incoming, Link, LinkError, Replies, Responder};
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::frame::{self, PREFIX_BYTES};
use super::outbox::Outbox;
use super::strangers::Place;

/// The most unanswered requests in one direction of a link that is not admitted.
pub(super) const STRANGER_REQUESTS: usize = 16;
/// One of the largest frames being written, and the next one ready.
const OUTBOX_BYTES: usize = 2 * (PREFIX_BYTES + FRAME_BYTES);

/// The rule that a peer broke.
pub(super) type Violation = &'static str;

/// What a link's task and its handles share.
pub(super) struct Shared {
    pub id: u64,
    key: PublicKey,
    remote: Option<SocketAddr>,
    pub closed: CancellationToken,
    pub admitted: CancellationToken,
    /// Wakes the writer.
    pub sendable: Notify,
    /// Room in the outbox for requests and replies. The slots bound the other frames.
    pub outbox_bytes: Semaphore,
    slots: Arc<Semaphore>,
    slot_bytes: Arc<Semaphore>,
    requests_made: AtomicU64,
    pub progress: Mutex<Option<Instant>>,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    asked: HashMap<u64, Asked>,
    answering: HashMap<u64, Answering>,
    answering_bytes: usize,
    /// Those of `answering` whose `end` is in the outbox. They count until it leaves, or a peer that never reads could
    /// pile up ends.
    answered: Vec<u64>,
    outbox: Outbox,
    place: Option<Place>,
}

struct Asked {
    /// `None` marks the end. A channel that closes without it has lost its link.
    replies: mpsc::Sender<Option<Reply>>,
    tally: Tally,
    _slot: [OwnedSemaphorePermit; 2],
}

struct Answering {
    bytes: usize,
    cancelled: CancellationToken,
}

/// The replies to one request so far.
#[derive(Default)]
struct Tally {
    count: usize,
    bytes: usize,
}

impl Tally {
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

impl Shared {
    pub fn new(
        id: u64,
        key: PublicKey,
        remote: Option<SocketAddr>,
        closed: CancellationToken,
        place: Option<Place>,
    ) -> Arc<Shared> {
        Arc::new(Shared {
            id,
            key,
            remote,
            closed,
            admitted: CancellationToken::new(),
            sendable: Notify::new(),
            outbox_bytes: Semaphore::new(OUTBOX_BYTES),
            slots: Arc::new(Semaphore::new(STRANGER_REQUESTS)),
            slot_bytes: Arc::new(Semaphore::new(REQUEST_BYTES_IN_FLIGHT)),
            requests_made: AtomicU64::new(0),
            progress: Mutex::default(),
            books: Mutex::new(Books { place, ..Books::default() }),
        })
    }

    pub fn handle(self: &Arc<Self>) -> Link {
        Arc::new(Handle(self.clone()))
    }

    /// Ends the link, and fails all that waits on it. What is already in the outbox may still be written.
    pub fn close(&self) {
        self.closed.cancel();
        for semaphore in [&self.outbox_bytes, &self.slots, &self.slot_bytes] {
            semaphore.close();
        }
        let mut books = self.books.lock();
        books.asked.clear();
        books.place = None;
        self.sendable.notify_one();
    }

    /// Empties the outbox.
    pub fn take_outbox(&self) -> Outbox {
        let books = &mut *self.books.lock();
        for id in books.answered.drain(..) {
            books.answering_bytes -= books.answering.remove(&id).map_or(0, |request| request.bytes);
        }
        std::mem::take(&mut books.outbox)
    }

    /// How many of the peer's requests are unanswered.
    pub fn answering(&self) -> usize {
        self.books.lock().answering.len()
    }

    /// Takes in a frame that was `bytes` long. A request is returned, to be passed on.
    pub fn receive(self: &Arc<Self>, frame: Frame, bytes: usize) -> Result<Option<Incoming>, Violation> {
        if let Some(limit) = frame::broken_limit(&frame) {
            return Err(limit);
        }
        let id = frame.id;
        let mut books = self.books.lock();
        match frame.body {
            Some(Body::Request(request)) => {
                if books.answering.len() == REQUESTS_IN_FLIGHT {
                    return Err("REQUESTS_IN_FLIGHT");
                }
                if books.answering_bytes + bytes > REQUEST_BYTES_IN_FLIGHT {
                    return Err("REQUEST_BYTES_IN_FLIGHT");
                }
                let cancelled = self.closed.child_token();
                if books.answering.insert(id, Answering { bytes, cancelled: cancelled.clone() }).is_some() {
                    return Err("a request id that is in use");
                }
                books.answering_bytes += bytes;
                let responder = Box::new(Answer { link: self.clone(), id, cancelled, tally: Mutex::default() });
                return Ok(Some(Incoming { link: self.handle(), request, responder }));
            }
            Some(Body::Reply(reply)) => {
                let asked = books.asked.get_mut(&id).ok_or("a reply to no request")?;
                asked.tally.add(bytes)?;
                // There is always room, so this fails only if the asker has cancelled.
                let _ = asked.replies.try_send(Some(reply));
            }
            Some(Body::End(_)) => {
                let _ = books.asked.remove(&id).ok_or("an end to no request")?.replies.try_send(None);
            }
            // It may have crossed our `end`.
            Some(Body::Cancel(_)) => books.answering.get(&id).into_iter().for_each(|asked| asked.cancelled.cancel()),
            // A frame of an unknown kind is left for later releases to give a meaning.
            Some(Body::Keepalive(_)) | None => {}
        }
        Ok(None)
    }

    fn encode(&self, id: u64, body: Body) -> Result<Vec<u8>, LinkError> {
        let frame = Frame { id, body: Some(body) };
        frame::checked_length(&frame).map_err(|limit| self.withhold(limit))?;
        Ok(frame::encode(&frame))
    }

    fn withhold(&self, limit: Violation) -> LinkError {
        tracing::error!(link = self.id, limit, "withheld a message that breaks a limit; this is a bug in skep");
        LinkError
    }

    /// Queues a request or a reply, and with it makes `entry` in the books.
    async fn send(&self, bytes: Vec<u8>, entry: impl FnOnce(&mut Books)) -> Result<(), LinkError> {
        if bytes.len() > PREFIX_BYTES + STRANGER_FRAME_BYTES {
            self.closed.run_until_cancelled(self.admitted.cancelled()).await.ok_or(LinkError)?;
        }
        // The writer gives the room back.
        self.outbox_bytes.acquire_many(bytes.len() as u32).await.map_err(|_| LinkError)?.forget();
        let mut books = self.books.lock();
        if self.closed.is_cancelled() {
            return Err(LinkError);
        }
        entry(&mut books);
        books.outbox.reserved_bytes += bytes.len();
        books.outbox.push(bytes);
        drop(books);
        self.sendable.notify_one();
        Ok(())
    }

    /// Queues an `end` or a `cancel`, if `needed` says so.
    fn signal(&self, id: u64, body: Body, needed: impl FnOnce(&mut Books) -> bool) {
        let mut books = self.books.lock();
        if !self.closed.is_cancelled() && needed(&mut books) {
            books.outbox.push(frame::encode(&Frame { id, body: Some(body) }));
            drop(books);
            self.sendable.notify_one();
        }
    }
}

struct Handle(Arc<Shared>);

#[async_trait]
impl Connection for Handle {
    fn id(&self) -> u64 {
        self.0.id
    }

    fn remote_key(&self) -> PublicKey {
        self.0.key
    }

    fn remote_socket(&self) -> Option<SocketAddr> {
        self.0.remote
    }

    fn last_progress(&self) -> Option<Instant> {
        *self.0.progress.lock()
    }

    fn admit(&self) {
        let mut books = self.0.books.lock();
        if !self.0.admitted.is_cancelled() {
            books.place = None;
            self.0.admitted.cancel();
            self.0.slots.add_permits(REQUESTS_IN_FLIGHT - STRANGER_REQUESTS);
        }
    }

    async fn request(&self, request: Request) -> Result<Replies, LinkError> {
        let link = &self.0;
        let slot = link.slots.clone().acquire_owned().await.map_err(|_| LinkError)?;
        let id = link.requests_made.fetch_add(1, Ordering::Relaxed);
        let bytes = link.encode(id, Body::Request(request))?;
        let length = (bytes.len() - PREFIX_BYTES) as u32;
        let slot_bytes = link.slot_bytes.clone().acquire_many_owned(length).await.map_err(|_| LinkError)?;
        let (sender, replies) = mpsc::channel(REPLIES_PER_REQUEST + 1);
        let asked = Asked { replies: sender, tally: Tally::default(), _slot: [slot, slot_bytes] };
        link.send(bytes, |books| drop(books.asked.insert(id, asked))).await?;
        Ok(Box::pin(Awaited { link: link.clone(), id, replies, finished: false }))
    }

    fn close(&self) {
        self.0.close();
    }

    async fn closed(&self) {
        self.0.closed.cancelled().await;
    }
}

/// The replies to one of our requests.
struct Awaited {
    link: Arc<Shared>,
    id: u64,
    replies: mpsc::Receiver<Option<Reply>>,
    finished: bool,
}

impl Stream for Awaited {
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

impl Drop for Awaited {
    fn drop(&mut self) {
        if !self.finished {
            self.link.signal(self.id, Body::Cancel(Empty {}), |books| books.asked.contains_key(&self.id));
        }
    }
}

/// Our side of one of the peer's requests.
struct Answer {
    link: Arc<Shared>,
    id: u64,
    cancelled: CancellationToken,
    tally: Mutex<Tally>,
}

#[async_trait]
impl Responder for Answer {
    async fn send(&self, reply: Reply) -> Result<(), LinkError> {
        if self.cancelled.is_cancelled() {
            return if self.link.closed.is_cancelled() { Err(LinkError) } else { Ok(()) };
        }
        let bytes = self.link.encode(self.id, Body::Reply(reply))?;
        self.tally.lock().add(bytes.len() - PREFIX_BYTES).map_err(|limit| self.link.withhold(limit))?;
        self.link.send(bytes, |_| ()).await
    }

    async fn cancelled(&self) {
        self.cancelled.cancelled().await;
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.link.signal(self.id, Body::End(Empty {}), |books| {
            books.answered.push(self.id);
            true
        });
    }
}
