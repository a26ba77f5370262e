//! Writes a link's outbox as its window allows, with the pings and pongs.

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures::{AsyncWrite, AsyncWriteExt};
use skep_proto::wire::frame::Body;
use skep_proto::wire::{Empty, Frame};
use tokio::time::{Instant, timeout};

use super::connection::Connection;
use super::frame;
use super::link::{SMALL_BYTES, Shared};
use super::outbox::Burst;
use super::segment::{Segment, Version};

/// Small frames are followed by a ping only this seldom, so that a small request costs no extra packet.
const SMALL_STEP_BYTES: usize = 64 << 10;

/// Why writing stopped.
pub(super) enum Stop {
    Closed,
    Moved,
}

pub(super) struct Writer<'a> {
    pub link: &'a Shared,
    pub on: &'a Connection,
}

impl Writer<'_> {
    /// A peer that is heard may be slow to read. It is given up only after this long.
    fn patience(&self) -> Duration {
        self.link.hub.timing.silence * 4
    }

    /// Writes `burst`, and then whatever is due, until the link is closed or moves.
    pub async fn run(&self, output: &mut (impl AsyncWrite + Unpin), mut burst: Burst) -> io::Result<Stop> {
        let link = self.link;
        let mut serving = pin!(self.on.serving.cancelled());
        let mut has_welcomed = false;
        let mut wrote = Instant::now();
        loop {
            let is_last = link.closed.is_cancelled();
            if !is_last && link.next_path.lock().is_some() {
                burst.add_segment(Segment::Moved);
                return self.write(output, burst).await.map(|()| Stop::Moved);
            }
            self.gather(&mut burst, is_last)?;
            if burst.bytes > 0 {
                self.write(output, std::mem::take(&mut burst)).await?;
                wrote = Instant::now();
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
                    burst.add_segment(Segment::Welcome);
                }
                () = tokio::time::sleep_until(wrote + self.link.hub.timing.keepalive) => self.keep_alive(&mut burst),
            }
        }
    }

    fn keep_alive(&self, burst: &mut Burst) {
        if self.link.trusted.is_cancelled() {
            self.link.probe();
        }
        burst.add(frame::encode(&Frame { id: 0, body: Some(Body::Keepalive(Empty {})) }).into());
    }

    /// Adds what is due. A closing link has no window.
    fn gather(&self, burst: &mut Burst, is_last: bool) -> io::Result<()> {
        let link = self.link;
        let is_windowed = link.version == Version::Two;
        let now = Instant::now();
        let wants_ping = link.take(burst, |outbox, burst| {
            let pulse = &mut *link.pulse.lock();
            let window = &mut pulse.window;
            let waiting_since = window.oldest_ping().map(|sent| sent.max(pulse.progress.unwrap_or(sent)));
            if is_windowed && waiting_since.is_some_and(|since| now - since > self.patience()) {
                return Err(io::Error::from(io::ErrorKind::TimedOut));
            }
            if let Some(count) = pulse.pongs_owed.take() {
                burst.add_segment(Segment::Pong(count));
            }
            let before = burst.bytes;
            outbox.take_urgent(burst);
            let has_bulk = outbox.has_bulk();
            let is_blocked = has_bulk && is_windowed && !is_last && !window.admits_bulk(now);
            if has_bulk && !is_blocked {
                outbox.take_bulk(burst, window.step(), is_windowed);
            }
            window.count(burst.bytes - before);

            let step = match link.version {
                _ if !has_bulk => SMALL_STEP_BYTES.max(window.step()),
                Version::One => SMALL_BYTES,
                Version::Two => window.step(),
            };
            let is_stuck = is_blocked && window.oldest_ping().is_none();
            let wants_ping =
                (std::mem::take(&mut pulse.wants_ping) || is_stuck || window.unpinged() >= step) && !is_last;
            if wants_ping && is_windowed && window.ping(now) {
                burst.add_segment(Segment::Ping);
            }
            Ok(wants_ping)
        })?;
        if wants_ping && !is_windowed && link.trusted.is_cancelled() {
            link.request_as_ping().into_iter().for_each(|ping| burst.add(ping));
        }
        Ok(())
    }

    async fn write(&self, output: &mut (impl AsyncWrite + Unpin), burst: Burst) -> io::Result<()> {
        for piece in burst.into_pieces() {
            let mut rest = &piece[..];
            while !rest.is_empty() {
                match timeout(self.patience(), output.write(rest)).await?? {
                    0 => return Err(io::ErrorKind::WriteZero.into()),
                    count => rest = &rest[count..],
                }
                if piece.len() > SMALL_BYTES {
                    self.link.pulse.lock().progress = Some(Instant::now());
                }
            }
        }
        timeout(self.patience(), output.flush()).await?
    }
}
