//! Turns a link's incoming bytes into frames, and acts on the segments between them.

use std::sync::Arc;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt};
use skep_proto::limits::{FRAME_BYTES, STRANGER_FRAME_BYTES};
use skep_proto::wire::frame::Body;
use tokio::time::{Instant, timeout};

use super::connection::{Connection, Path};
use super::driver::Ending;
use super::frame::{self, MEMBER_VARINTS, STRANGER_VARINTS};
use super::link::{SMALL_BYTES, STRANGER_REQUESTS, Shared, Violation};
use super::segment::{HEADER_BYTES, Segment};

/// All that a stranger may send. It also keeps the receive window, which grows with use, small.
const STRANGER_BYTES: usize = 1 << 20;

pub(super) struct Reader<'a> {
    link: &'a Arc<Shared>,
    total_bytes: usize,
    /// The frame that is coming in parts.
    partial: Vec<u8>,
    filled: usize,
    /// The path that the link has left. The peer has read all of it once it speaks on the next.
    pub former: Option<Path>,
}

impl<'a> Reader<'a> {
    pub fn new(link: &'a Arc<Shared>) -> Reader<'a> {
        Reader { link, total_bytes: 0, partial: Vec::new(), filled: 0, former: None }
    }

    /// Returns `Ok` when the peer has moved to another stream.
    pub async fn run(&mut self, input: &mut (impl AsyncRead + Unpin), on: &Connection) -> Result<(), Ending> {
        loop {
            let mut header = [0; HEADER_BYTES];
            self.fill(input, &mut header, false).await?;
            self.former = None;
            let segment = Segment::decode(header, self.link.version).ok_or(Ending::Broke("an unknown segment"))?;
            let length = if let Segment::Whole(length) | Segment::Begin(length) = segment { length } else { 0 };
            self.count(length).await?;
            match segment {
                Segment::Whole(_) => {
                    let mut bytes = vec![0; length];
                    self.fill(input, &mut bytes, length > SMALL_BYTES).await?;
                    self.deliver(bytes.into()).await?;
                }
                Segment::Begin(_) if self.partial.is_empty() => self.partial = vec![0; length],
                Segment::Begin(_) => return Err(Ending::Broke("a frame begun inside another")),
                Segment::Part(length) => self.read_part(input, length).await?,
                Segment::Ping => {
                    self.link.pulse.lock().owe_pongs(1);
                    self.link.sendable.notify_one();
                }
                Segment::Pong(0) => self.link.pulse.lock().progress = Some(Instant::now()),
                Segment::Pong(count) => {
                    let mut pulse = self.link.pulse.lock();
                    if !(0..count).all(|_| pulse.pong()) {
                        return Err(Ending::Broke("a pong to no ping"));
                    }
                    self.link.sendable.notify_one();
                }
                Segment::Welcome => on.welcomed.cancel(),
                Segment::Name(name) => on.name_link(name, self.link),
                Segment::Moved if on.is_relayed() => return Ok(()),
                Segment::Moved => return Err(Ending::Broke("a move from a direct connection")),
            }
        }
    }

    async fn count(&mut self, length: usize) -> Result<(), Ending> {
        if length > FRAME_BYTES {
            return Err(Ending::Broke("FRAME_BYTES"));
        }
        self.total_bytes = self.total_bytes.saturating_add(HEADER_BYTES + length);
        if self.is_stranger() && (length > STRANGER_FRAME_BYTES || self.total_bytes > STRANGER_BYTES) {
            self.admission("too many bytes from a stranger").await?;
        }
        Ok(())
    }

    async fn read_part(&mut self, input: &mut (impl AsyncRead + Unpin), length: usize) -> Result<(), Ending> {
        let mut bytes = std::mem::take(&mut self.partial);
        let part = bytes.get_mut(self.filled..self.filled + length).filter(|part| !part.is_empty());
        self.fill(input, part.ok_or(Ending::Broke("a part of no frame"))?, true).await?;
        self.filled += length;
        if self.filled < bytes.len() {
            self.partial = bytes;
            return Ok(());
        }
        self.filled = 0;
        self.deliver(bytes.into()).await
    }

    fn is_stranger(&self) -> bool {
        !self.link.admitted.is_cancelled()
    }

    /// A peer that has admitted us may act on it just before we admit it, so reading pauses before it counts as a fault.
    async fn admission(&mut self, limit: Violation) -> Result<(), Ending> {
        timeout(self.link.hub.timing.admission_lag, self.link.admitted.cancelled())
            .await
            .map_err(|_| Ending::Broke(limit))
    }

    async fn deliver(&mut self, bytes: Bytes) -> Result<(), Ending> {
        let length = bytes.len();
        let varints = if self.is_stranger() { STRANGER_VARINTS } else { MEMBER_VARINTS };
        let mut frame = frame::decode(bytes.clone(), varints);
        if frame.is_none() && varints == STRANGER_VARINTS {
            self.admission("a malformed or crowded frame from a stranger").await?;
            frame = frame::decode(bytes, MEMBER_VARINTS);
        }
        let frame = frame.ok_or(Ending::Broke("a malformed or crowded frame"))?;
        let is_request = matches!(frame.body, Some(Body::Request(_)));
        if is_request && self.is_stranger() && self.link.answering() >= STRANGER_REQUESTS {
            self.admission("too many requests from a stranger").await?;
        }
        if let Some(incoming) = self.link.receive(frame, length).map_err(Ending::Broke)? {
            let room = self.link.hub.inbox_bytes.clone().acquire_many_owned(length as u32).await;
            let room = room.map_err(|_| Ending::ClosedHere)?;
            self.link.hub.inbox.send((incoming, room)).await.map_err(|_| Ending::ClosedHere)?;
        }
        Ok(())
    }

    async fn fill(
        &mut self,
        input: &mut (impl AsyncRead + Unpin),
        mut buffer: &mut [u8],
        is_bulk: bool,
    ) -> Result<(), Ending> {
        while !buffer.is_empty() {
            match timeout(self.link.hub.timing.silence, input.read(buffer)).await.map_err(|_| Ending::Silent)? {
                Ok(0) | Err(_) => return Err(Ending::ClosedThere),
                Ok(count) => buffer = &mut buffer[count..],
            }
            let mut pulse = self.link.pulse.lock();
            pulse.heard = Instant::now();
            if is_bulk && pulse.note_bulk(self.link.version) {
                self.link.sendable.notify_one();
            }
        }
        Ok(())
    }
}
