//! A link's pings and signs of life, and what it says about them to the protocol.

use std::time::Duration;

use skep_protocol::world::Gauge;
use tokio::time::Instant;

use super::segment::{Segment, Version};
use super::window::Window;

/// Version 1 confirms only whole frames. In between, all that comes is a keepalive, a little less often than the
/// protocol's deadline.
const KEEPALIVE_SLACK: Duration = Duration::from_secs(5);
/// A pong for fewer bytes than this says that the peer is there, but not that a request is getting anywhere.
const PROGRESS_BYTES: usize = 2 << 10;
/// How often a peer is told that its bulk data is still coming in.
const REPORT_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Liveness {
    pub window: Window,
    /// When any byte last came.
    pub heard: Instant,
    /// When bulk data last moved, either way.
    pub progress: Option<Instant>,
    /// `Some(0)` is only word of progress.
    pub pongs_owed: Option<usize>,
    /// When the peer was last owed a pong.
    reported: Instant,
    pub wants_ping: bool,
}

impl Liveness {
    pub fn new(window: Window) -> Liveness {
        let now = Instant::now();
        Liveness { window, heard: now, progress: None, pongs_owed: None, reported: now, wants_ping: false }
    }

    pub fn owe_pongs(&mut self, count: usize) {
        self.pongs_owed = Some((self.pongs_owed.unwrap_or(0) + count).min(Segment::LARGEST_NUMBER));
        self.reported = self.heard;
    }

    /// Notes bulk data that has just come. Returns whether the peer is now owed word of it: if the link has slowed, its
    /// next ping may be far behind.
    pub fn note_bulk(&mut self, version: Version) -> bool {
        self.progress = Some(self.heard);
        let is_due = version == Version::Two && self.heard - self.reported > REPORT_PAUSE;
        if is_due {
            self.owe_pongs(0);
        }
        is_due
    }

    /// Returns false if no ping was unanswered.
    pub fn pong(&mut self) -> bool {
        let now = Instant::now();
        let confirmed = self.window.pong(now);
        if confirmed >= Some(PROGRESS_BYTES) {
            self.progress = Some(now);
        }
        confirmed.is_some()
    }

    /// Whether an unanswered ping has bulk data before it.
    fn awaits_bulk(&self) -> bool {
        self.window.in_flight() - self.window.unpinged() >= super::SMALL_BYTES
    }

    pub fn last_progress(&self, version: Version) -> Option<Instant> {
        if version == Version::One && self.awaits_bulk() {
            return self.progress.max(Some(Instant::now().min(self.heard + KEEPALIVE_SLACK)));
        }
        self.progress
    }

    pub fn gauge(&self, version: Version) -> Gauge {
        let mut gauge = Gauge::new(self.heard);
        gauge.round_trip = self.window.round_trip;
        gauge.send_rate = self.window.rate;
        gauge.unanswered_since = self.window.oldest_ping().map(|sent| sent.max(self.heard));
        if version == Version::One && self.awaits_bulk() {
            // It answers a ping only after the frames before it, so allow twice the time that those should take.
            let wait = |rate: u64| Duration::from_secs_f64(2.0 * self.window.in_flight() as f64 / rate.max(1) as f64);
            gauge.unanswered_since = gauge.unanswered_since.zip(self.window.rate).map(|(at, rate)| at + wait(rate));
        }
        gauge
    }
}
