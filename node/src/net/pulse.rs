//! A link's pings and signs of life, and what it says about them to the protocol.

use std::time::Duration;

use skep_protocol::world::Gauge;
use tokio::time::Instant;

use super::segment::Version;
use super::window::Window;

/// Version 1 confirms only whole frames. In between, all that comes is a keepalive, a little less often than the
/// protocol's deadline.
const KEEPALIVE_SLACK: Duration = Duration::from_secs(5);
/// A pong for fewer bytes than this says that the peer is there, but not that a request is getting anywhere.
const PROGRESS_BYTES: usize = 2 << 10;

pub(super) struct Pulse {
    pub window: Window,
    pub heard: Instant,
    /// When bulk data last moved, either way.
    pub progress: Option<Instant>,
    pub pongs_owed: usize,
    pub wants_ping: bool,
}

impl Pulse {
    pub fn new(window: Window) -> Pulse {
        Pulse { window, heard: Instant::now(), progress: None, pongs_owed: 0, wants_ping: false }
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

    fn awaits_bulk(&self) -> bool {
        self.window.in_flight() - self.window.unpinged() >= super::link::SMALL_BYTES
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
            let wait = |rate: u64| Duration::from_secs_f64(2.0 * self.window.in_flight() as f64 / rate.max(1) as f64);
            gauge.unanswered_since = gauge.unanswered_since.zip(self.window.rate).map(|(at, rate)| at + wait(rate));
        }
        gauge
    }
}
