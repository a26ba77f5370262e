//! Turns a link's incoming bytes into frames, and acts on the segments between them.

use std::sync::Arc;

use bytes::Bytes;
use futures::{AsyncRead, AsyncReadExt};
use skep_proto::limits::{FRAME_BYTES, STRANGER_FRAME_BYTES};
use skep_proto::wire::frame::Body;
use tokio::time::{Instant, timeout};

use super::driver::Ending;
use super::frame::{self, MEMBER_VARINTS, STRANGER_VARINTS};
use super::segment::{HEADER_BYTES, Segment};
use super::{LinkState, SMALL_BYTES, STRANGER_REQUESTS, Violation};
use crate::net::connection::{Connection, Path};

/// All that a stranger may send. It also keeps the receive window, which grows with use, small.
const STRANGER_BYTES: usize = 1 << 20;

pub(crate) struct Reader<'a> {
    link: &'a Arc<LinkState>,
    total_bytes: usize,
    /// The frame that is coming in parts.
    partial: Vec<u8>,
    /// How much of `partial` has come.
    filled: usize,
    /// The path that the link has left. The peer has read all of it once it speaks on the next.
    pub former_path: Option<Path>,
}

impl<'a> Reader<'a> {
    pub fn new(link: &'a Arc<LinkState>) -> Reader<'a> {
        Reader { link, total_bytes: 0, partial: Vec::new(), filled: 0, former_path: None }
    }

    /// Returns `Ok` when the peer has moved to another stream.
    pub async fn run(&mut self, input: &mut (impl AsyncRead + Unpin), connection: &Connection) -> Result<(), Ending> {
        loop {
            let mut header = [0; HEADER_BYTES];
            self.fill(input, &mut header, false).await?;
            self.former_path = None;
            let segment = Segment::decode(header, self.link.version).ok_or(Ending::BrokeRule("an unknown segment"))?;
            let length = if let Segment::Whole(length) | Segment::Begin(length) = segment { length } else { 0 };
            self.check_length(length).await?;
            match segment {
                Segment::Whole(_) => {
                    let mut bytes = vec![0; length];
                    self.fill(input, &mut bytes, length > SMALL_BYTES).await?;
                    self.deliver(bytes.into()).await?;
                }
                Segment::Begin(_) if self.partial.is_empty() => self.partial = vec![0; length],
                Segment::Begin(_) => return Err(Ending::BrokeRule("a frame begun inside another")),
                Segment::Part(length) => self.read_part(input, length).await?,
                Segment::Ping => {
                    self.link.liveness.lock().owe_pongs(1);
                    self.link.sendable.notify_one();
                }
                Segment::Pong(0) => self.link.liveness.lock().progress = Some(Instant::now()),
                Segment::Pong(count) => {
                    let mut liveness = self.link.liveness.lock();
                    if !(0..count).all(|_| liveness.pong()) {
                        return Err(Ending::BrokeRule("a pong to no ping"));
                    }
                    self.link.sendable.notify_one();
                }
                Segment::Welcome => connection.welcomed.set(),
                Segment::Name(name) => connection.name_link(name, self.link),
                Segment::Moved if connection.is_relayed() => return Ok(()),
                Segment::Moved => return Err(Ending::BrokeRule("a move from a direct connection")),
            }
        }
    }

    async fn check_length(&mut self, length: usize) -> Result<(), Ending> {
        if length > FRAME_BYTES {
            return Err(Ending::BrokeRule("FRAME_BYTES"));
        }
        self.total_bytes = self.total_bytes.saturating_add(HEADER_BYTES + length);
        if self.is_stranger() && (length > STRANGER_FRAME_BYTES || self.total_bytes > STRANGER_BYTES) {
            self.await_admission("too many bytes from a stranger").await?;
        }
        Ok(())
    }

    async fn read_part(&mut self, input: &mut (impl AsyncRead + Unpin), length: usize) -> Result<(), Ending> {
        let mut bytes = std::mem::take(&mut self.partial);
        let part = bytes.get_mut(self.filled..self.filled + length).filter(|part| !part.is_empty());
        self.fill(input, part.ok_or(Ending::BrokeRule("a part of no frame"))?, true).await?;
        self.filled += length;
        if self.filled < bytes.len() {
            self.partial = bytes;
            return Ok(());
        }
        self.filled = 0;
        self.deliver(bytes.into()).await
    }

    fn is_stranger(&self) -> bool {
        !self.link.admitted.is_set()
    }

    /// A peer that has admitted us may act on it just before we admit it, so reading pauses before it counts as a fault.
    async fn await_admission(&mut self, limit: Violation) -> Result<(), Ending> {
        timeout(self.link.net.timing.admission_lag, self.link.admitted.wait())
            .await
            .map_err(|_| Ending::BrokeRule(limit))
    }

    async fn deliver(&mut self, bytes: Bytes) -> Result<(), Ending> {
        let length = bytes.len();
        let varints = if self.is_stranger() { STRANGER_VARINTS } else { MEMBER_VARINTS };
        let mut frame = frame::decode(bytes.clone(), varints);
        if frame.is_none() && varints == STRANGER_VARINTS {
            self.await_admission("a malformed or crowded frame from a stranger").await?;
            frame = frame::decode(bytes, MEMBER_VARINTS);
        }
        let frame = frame.ok_or(Ending::BrokeRule("a malformed or crowded frame"))?;
        let is_request = matches!(frame.body, Some(Body::Request(_)));
        if is_request && self.is_stranger() && self.link.answering() >= STRANGER_REQUESTS {
            self.await_admission("too many requests from a stranger").await?;
        }
        if let Some(incoming) = self.link.receive(frame, length).map_err(Ending::BrokeRule)? {
            let permit = self.link.net.inbox_bytes.clone().acquire_many_owned(length as u32).await;
            let permit = permit.map_err(|_| Ending::ClosedHere)?;
            self.link.net.inbox.send((incoming, permit)).await.map_err(|_| Ending::ClosedHere)?;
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
            match timeout(self.link.net.timing.silence, input.read(buffer)).await.map_err(|_| Ending::Silent)? {
                Ok(0) | Err(_) => return Err(Ending::ClosedThere),
                Ok(count) => buffer = &mut buffer[count..],
            }
            let mut liveness = self.link.liveness.lock();
            liveness.heard = Instant::now();
            if is_bulk && liveness.note_bulk(self.link.version) {
                self.link.sendable.notify_one();
            }
        }
        Ok(())
    }
}
