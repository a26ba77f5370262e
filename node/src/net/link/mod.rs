//! The books of one link: what it has asked, what it is answering, and what it has yet to send.
//!
//! A request keeps its slot until the peer's `end`, even when cancelled. Both ends thus count alike, and every reply
//! that a well-behaved peer can send has a place waiting for it.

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

use super::Hub;
use super::connection::{Connection, Path};
use super::frame;
use super::handle::{self, Awaited};
use super::outbox::{Burst, Exchange, Outbox, Queued};
use super::pulse::Pulse;
use super::segment::{HEADER_BYTES, Version};
use super::strangers::Place;
use super::window::Window;

/// The most unanswered requests in one direction of a link that is not admitted.
pub(super) const STRANGER_REQUESTS: usize = 16;
/// A frame of up to this size does not wait for bulk data: a few chunks, or a batch of addresses.
pub(super) const SMALL_BYTES: usize = 32 << 10;
/// The room that small frames have to themselves, in the outbox and among the unanswered requests.
pub(super) const SMALL_ROOM_BYTES: usize = 1 << 20;
/// One of the largest frames being written, and the next one ready.
const OUTBOX_BYTES: usize = 2 * (HEADER_BYTES + FRAME_BYTES);

/// The rule that a peer broke.
pub(super) type Violation = &'static str;

/// A number of bytes to be shared out. Its queues are fair, so small frames need one of their own.
struct Room {
    small: Arc<Semaphore>,
    bulk: Arc<Semaphore>,
}

impl Room {
    fn new(bytes: usize) -> Room {
        Room { small: Semaphore::new(SMALL_ROOM_BYTES).into(), bulk: Semaphore::new(bytes - SMALL_ROOM_BYTES).into() }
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
pub(super) struct Shared {
    pub hub: Arc<Hub>,
    pub id: u64,
    pub key: PublicKey,
    pub version: Version,
    pub closed: CancellationToken,
    pub admitted: CancellationToken,
    /// The peer has proved to be a member or a paired device.
    pub trusted: CancellationToken,
    /// Wakes the writer.
    pub sendable: Notify,
    pub pulse: Mutex<Pulse>,
    /// What it runs on now.
    pub connection: Mutex<Arc<Connection>>,
    /// What it is about to run on.
    pub next_path: Mutex<Option<Path>>,
    outbox_room: Room,
    request_room: Room,
    slots: Arc<Semaphore>,
    requests_made: AtomicU64,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    asked: HashMap<u64, Asked>,
    /// Requests that stand for pings, which version 1 lacks, with their slots.
    pings: HashMap<u64, OwnedSemaphorePermit>,
    /// One counts until its `end` leaves the outbox, or a peer that never reads could pile up ends.
    answering: HashMap<u64, Answering>,
    answering_bytes: usize,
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
pub(super) struct Tally {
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

fn request_bytes_in_flight(version: Version) -> usize {
    REQUEST_BYTES_IN_FLIGHT + if version == Version::One { 0 } else { SMALL_ROOM_BYTES }
}

impl Shared {
    pub fn new(hub: Arc<Hub>, version: Version, connection: Arc<Connection>, place: Option<Place>) -> Arc<Shared> {
        let window = Window::new(connection.is_loopback() && !hub.is_limited());
        Arc::new(Shared {
            id: hub.next_link_id(),
            hub,
            key: connection.key,
            version,
            closed: connection.evicted.child_token(),
            admitted: CancellationToken::new(),
            trusted: CancellationToken::new(),
            sendable: Notify::new(),
            pulse: Mutex::new(Pulse::new(window)),
            connection: connection.into(),
            next_path: Mutex::default(),
            outbox_room: Room::new(OUTBOX_BYTES + SMALL_ROOM_BYTES),
            request_room: Room::new(request_bytes_in_flight(version)),
            slots: Arc::new(Semaphore::new(STRANGER_REQUESTS)),
            requests_made: AtomicU64::new(0),
            books: Mutex::new(Books { place, ..Books::default() }),
        })
    }

    /// Ends the link, and fails all that waits on it. What is already in the outbox may still be written.
    pub fn close(&self) {
        self.closed.cancel();
        self.outbox_room.close();
        self.request_room.close();
        self.slots.close();
        let mut books = self.books.lock();
        books.asked.clear();
        books.place = None;
        self.sendable.notify_one();
    }

    /// Frees what an ended link holds, since handles may outlive it.
    pub fn clear(&self) {
        self.close();
        self.books.lock().outbox = Outbox::default();
        self.next_path.lock().take();
    }

    pub fn admit(&self) {
        let mut books = self.books.lock();
        if !self.admitted.is_cancelled() {
            books.place = None;
            self.admitted.cancel();
            self.slots.add_permits(REQUESTS_IN_FLIGHT - STRANGER_REQUESTS);
        }
    }

    /// Sends a ping, unless one is unanswered.
    pub fn probe(&self) {
        let mut pulse = self.pulse.lock();
        if pulse.window.oldest_ping().is_none() {
            pulse.wants_ping = true;
            self.sendable.notify_one();
        }
    }

    /// Has `fill` move frames from the outbox to `burst`.
    pub fn take<T>(&self, burst: &mut Burst, fill: impl FnOnce(&mut Outbox, &mut Burst) -> T) -> T {
        let books = &mut *self.books.lock();
        let result = fill(&mut books.outbox, burst);
        for id in burst.answered.drain(..) {
            books.answering_bytes -= books.answering.remove(&id).map_or(0, |request| request.bytes);
        }
        result
    }

    /// An empty request, which version 1 refuses as soon as it has read it. `None` if there is no slot.
    pub fn request_as_ping(&self) -> Option<Bytes> {
        let slot = self.slots.clone().try_acquire_owned().ok()?;
        let id = self.requests_made.fetch_add(1, Ordering::Relaxed);
        let mut books = self.books.lock();
        // The peer is taken at its word, so it must not be able to answer a ping that was never counted.
        self.pulse.lock().window.ping(tokio::time::Instant::now()).then(|| books.pings.insert(id, slot))?;
        Some(frame::encode(&Frame { id, body: Some(Body::Request(Request::default())) }).into())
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
                if books.answering_bytes + bytes > request_bytes_in_flight(self.version) {
                    return Err("REQUEST_BYTES_IN_FLIGHT");
                }
                let cancelled = self.closed.child_token();
                if books.answering.insert(id, Answering { bytes, cancelled: cancelled.clone() }).is_some() {
                    return Err("a request id that is in use");
                }
                books.answering_bytes += bytes;
                let responder = handle::responder(self, id, cancelled);
                return Ok(Some(Incoming { link: handle::link(self), request, responder }));
            }
            Some(Body::Reply(_)) if books.pings.contains_key(&id) => {}
            Some(Body::Reply(reply)) => {
                let asked = books.asked.get_mut(&id).ok_or("a reply to no request")?;
                asked.tally.add(bytes)?;
                // There is always room, so this fails only if the asker has cancelled.
                let _ = asked.replies.try_send(Some(reply));
            }
            Some(Body::End(_)) if books.pings.remove(&id).is_some() => _ = self.pulse.lock().pong(),
            Some(Body::End(_)) => {
                let _ = books.asked.remove(&id).ok_or("an end to no request")?.replies.try_send(None);
            }
            Some(Body::Cancel(_)) => {
                // It may have crossed our `end`.
                books.answering.get(&id).into_iter().for_each(|asked| asked.cancelled.cancel());
                books.outbox.withdraw(Exchange::Answering(id));
            }
            // A frame of an unknown kind is left for later releases to give a meaning.
            Some(Body::Keepalive(_)) | None => {}
        }
        Ok(None)
    }

    pub async fn ask(self: &Arc<Self>, request: Request) -> Result<Awaited, LinkError> {
        let frame =
            Frame { id: self.requests_made.fetch_add(1, Ordering::Relaxed), body: Some(Body::Request(request)) };
        let id = frame.id;
        let length = frame::checked_length(&frame).map_err(|limit| self.withhold(limit))?;
        let is_urgent = length <= SMALL_BYTES;
        // Bytes first, so that bulk requests which are only waiting take no slot from small ones.
        let slot_bytes = self.request_room.take(length, is_urgent).await?;
        let slot = self.slots.clone().acquire_owned().await.map_err(|_| LinkError)?;
        let (sender, replies) = mpsc::channel(REPLIES_PER_REQUEST + 1);
        let asked = Asked { replies: sender, tally: Tally::default(), _slot: [slot, slot_bytes] };
        self.send(frame, length, is_urgent, |books| drop(books.asked.insert(id, asked))).await?;
        Ok(Awaited::new(self, id, replies))
    }

    pub async fn reply(&self, id: u64, reply: Reply, tally: &Mutex<Tally>) -> Result<(), LinkError> {
        let frame = Frame { id, body: Some(Body::Reply(reply)) };
        let length = frame::checked_length(&frame).map_err(|limit| self.withhold(limit))?;
        let is_urgent = {
            let mut tally = tally.lock();
            tally.add(length).map_err(|limit| self.withhold(limit))?;
            tally.bytes <= SMALL_BYTES
        };
        self.send(frame, length, is_urgent, |_| ()).await
    }

    fn withhold(&self, limit: Violation) -> LinkError {
        tracing::error!(link = self.id, limit, "withheld a message that breaks a limit; this is a bug in skep");
        LinkError
    }

    /// Queues a request or a reply, and with it makes `entry` in the books.
    async fn send(
        &self,
        frame: Frame,
        length: usize,
        is_urgent: bool,
        entry: impl FnOnce(&mut Books),
    ) -> Result<(), LinkError> {
        if length > STRANGER_FRAME_BYTES {
            self.closed.run_until_cancelled(self.admitted.cancelled()).await.ok_or(LinkError)?;
        }
        let room = Some(self.outbox_room.take(HEADER_BYTES + length, is_urgent).await?);
        let is_request = matches!(frame.body, Some(Body::Request(_)));
        let exchange = if is_request { Exchange::Asking(frame.id) } else { Exchange::Answering(frame.id) };
        let queued = Queued { exchange, frame: frame::encode(&frame).into(), room };
        let mut books = self.books.lock();
        if self.closed.is_cancelled() {
            return Err(LinkError);
        }
        entry(&mut books);
        books.outbox.push(queued, is_urgent);
        drop(books);
        self.sendable.notify_one();
        Ok(())
    }

    pub fn cancel(&self, id: u64) {
        let mut books = self.books.lock();
        if books.outbox.withdraw(Exchange::Asking(id)) {
            books.asked.remove(&id);
        } else if books.asked.contains_key(&id) {
            self.signal(&mut books, Exchange::Asking(id), Frame { id, body: Some(Body::Cancel(Empty {})) });
        }
    }

    pub fn end(&self, id: u64) {
        self.signal(&mut self.books.lock(), Exchange::Answering(id), Frame { id, body: Some(Body::End(Empty {})) });
    }

    fn signal(&self, books: &mut Books, exchange: Exchange, frame: Frame) {
        if !self.closed.is_cancelled() {
            books.outbox.push(Queued { exchange, frame: frame::encode(&frame).into(), room: None }, true);
            self.sendable.notify_one();
        }
    }
}
