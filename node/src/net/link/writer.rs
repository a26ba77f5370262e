//! Writes a link's outbox as its window allows, with the pings and pongs.

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures::{AsyncWrite, AsyncWriteExt};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame};
use tokio::time::{Instant, timeout};

use super::outbox::WriteBatch;
use super::segment::{Segment, Version};
use super::{LinkState, SMALL_BYTES, frame};
use crate::net::connection::Connection;

/// Small frames are followed by a ping only this seldom, so that a small request costs no extra packet.
const SMALL_STEP_BYTES: usize = 64 << 10;
/// A peer that is heard may be slow to read, so it gets this many times as long as a silent one.
const SILENCES_PER_WRITE: u32 = 4;

/// Why writing stopped.
pub(crate) enum Stop {
    Closed,
    Moved,
}

pub(crate) struct Writer<'a> {
    pub link: &'a LinkState,
    pub connection: &'a Connection,
}

impl Writer<'_> {
    fn write_deadline(&self) -> Duration {
        self.link.net.timing.silence * SILENCES_PER_WRITE
    }

    /// Writes `batch`, and then whatever is due, until the link is closed or moves.
    pub async fn run(&self, output: &mut (impl AsyncWrite + Unpin), mut batch: WriteBatch) -> io::Result<Stop> {
        let link = self.link;
        let mut serving = pin!(self.connection.serving.wait());
        let mut has_welcomed = false;
        let mut last_write = Instant::now();
        loop {
            let is_last = link.closed.is_cancelled();
            if !is_last && link.next_path.lock().is_some() {
                batch.add_segment(Segment::Moved);
                return self.write(output, batch).await.map(|()| Stop::Moved);
            }
            self.fill_batch(&mut batch, is_last)?;
            if batch.bytes > 0 {
                self.write(output, std::mem::take(&mut batch)).await?;
                last_write = Instant::now();
                continue;
            }
            if is_last {
                return output.close().await.map(|()| Stop::Closed);
            }
            tokio::select! {
                biased;
                () = link.sendable.notified() => {}
                () = &mut serving, if !has_welcomed => {
                    has_welcomed = true;
                    batch.add_segment(Segment::Welcome);
                }
                () = tokio::time::sleep_until(last_write + self.link.net.timing.keepalive) => self.keep_alive(&mut batch),
            }
        }
    }

    fn keep_alive(&self, batch: &mut WriteBatch) {
        if self.link.trusted.is_set() {
            self.link.probe();
        }
        batch.add(frame::encode(&Frame { id: 0, body: Some(Body::Keepalive(Empty {})) }).into());
    }

    /// Adds what is due. A closing link has no window.
    fn fill_batch(&self, batch: &mut WriteBatch, is_last: bool) -> io::Result<()> {
        let link = self.link;
        let is_windowed = link.version == Version::Two;
        let now = Instant::now();
        let wants_ping = link.take_frames(batch, |outbox, batch| {
            let liveness = &mut *link.liveness.lock();
            let window = &mut liveness.window;
            let waiting_since = window.oldest_ping().map(|sent| sent.max(liveness.progress.unwrap_or(sent)));
            if is_windowed && waiting_since.is_some_and(|since| now - since > self.write_deadline()) {
                return Err(io::Error::from(io::ErrorKind::TimedOut));
            }
            if let Some(count) = liveness.pongs_owed.take() {
                batch.add_segment(Segment::Pong(count));
            }
            let before = batch.bytes;
            outbox.take_urgent(batch);
            let has_bulk = outbox.has_bulk();
            let is_blocked = has_bulk && is_windowed && !is_last && !window.admits_bulk(now);
            if has_bulk && !is_blocked {
                outbox.take_bulk(batch, window.step(), is_windowed);
            }
            window.count(batch.bytes - before);

            let step = match link.version {
                _ if !has_bulk => SMALL_STEP_BYTES.max(window.step()),
                Version::One => SMALL_BYTES,
                Version::Two => window.step(),
            };
            // Only a pong opens the window, so a full one needs a ping under way.
            let is_stuck = is_blocked && window.oldest_ping().is_none();
            let wants_ping =
                (std::mem::take(&mut liveness.wants_ping) || is_stuck || window.unpinged() >= step) && !is_last;
            if wants_ping && is_windowed && window.ping(now) {
                batch.add_segment(Segment::Ping);
            }
            Ok(wants_ping)
        })?;
        if wants_ping && !is_windowed && link.trusted.is_set() {
            link.request_as_ping().into_iter().for_each(|ping| batch.add(ping));
        }
        Ok(())
    }

    async fn write(&self, output: &mut (impl AsyncWrite + Unpin), batch: WriteBatch) -> io::Result<()> {
        for piece in batch.into_pieces() {
            let mut rest = &piece[..];
            while !rest.is_empty() {
                match timeout(self.write_deadline(), output.write(rest)).await?? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    count => rest = &rest[count..],
                }
                if piece.len() > SMALL_BYTES {
                    self.link.liveness.lock().progress = Some(Instant::now());
                }
            }
        }
        timeout(self.write_deadline(), output.flush()).await?
    }
}
