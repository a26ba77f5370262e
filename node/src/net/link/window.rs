//! What pings tell of a link: its round trip, its rate, and how many bytes may be on their way. It is told the time.
//!
//! Sockets, yamux, QUIC and relays would between them take megabytes, which on a slow link is minutes. A small frame
//! cannot overtake those, and the sender cannot see them move. So the window keeps the queue short, whatever it is made of.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

/// The queue to aim for, beyond one spare round trip. A busy machine's pauses fit in it, and so cost no speed.
const QUEUE: Duration = Duration::from_millis(400);
/// One yamux frame.
const LEAST_BYTES: usize = 16 << 10;
const FIRST_BYTES: usize = 32 << 10;
/// Loopback has no slow wire to overrun while the window finds its size.
const FIRST_LOOPBACK_BYTES: usize = 1 << 20;
/// yamux and QUIC get receive windows of this size too.
pub(crate) const MOST_BYTES: usize = 8 << 20;
/// Pings to a window, so that it opens bit by bit and the link never runs dry.
const STEPS_PER_WINDOW: usize = 4;
const LARGEST_STEP_BYTES: usize = 512 << 10;
/// After this long without bulk data, the link may have become another.
const IDLE: Duration = Duration::from_secs(5);
/// Well over the `MOST_BYTES / LARGEST_STEP_BYTES` that a full window needs.
const MOST_PINGS: usize = 64;
/// A ping with less than this before it measures the route as it is now, and replaces the smoothed round trip.
const EMPTY_ROUTE_BYTES: usize = LEAST_BYTES / 4;
/// Any other counts as one of this many.
const ROUND_TRIP_SAMPLES: u32 = 4;
/// With less before it, a ping's time is mostly latency, and says little of the rate.
const RATE_SAMPLE_BYTES: usize = LEAST_BYTES;
/// Over one window's worth of pongs, the window goes this part of the way to the size that gives the wanted delay.
const DAMPING: f64 = 0.5;
/// In that time it at most doubles, as in TCP's slow start.
const MOST_GAIN: f64 = 1.0;

struct Ping {
    at: Instant,
    /// The bytes sent before it, ever.
    sent: u64,
    /// Those of them that were then unconfirmed.
    in_flight: usize,
}

#[derive(Default)]
pub(crate) struct Window {
    /// How many bytes may be unconfirmed.
    bytes: usize,
    first_bytes: usize,
    /// Bytes, ever: all that were sent, those before the last ping, and those before the last one that was answered.
    sent: u64,
    pinged: u64,
    confirmed: u64,
    pings: VecDeque<Ping>,
    last_bulk: Option<Instant>,
    least_round_trip: Option<Duration>,
    /// Smoothed, and so with the time spent in queues.
    pub round_trip: Option<Duration>,
    /// Bytes a second, smoothed.
    pub rate: Option<u64>,
}

impl Window {
    pub fn new(is_loopback: bool) -> Window {
        let first_bytes = if is_loopback { FIRST_LOOPBACK_BYTES } else { FIRST_BYTES };
        Window { bytes: first_bytes, first_bytes, ..Window::default() }
    }

    /// Forgets what was measured, because the link has taken another route.
    pub fn restart(&mut self) {
        self.bytes = self.first_bytes;
        self.least_round_trip = None;
        self.round_trip = None;
        self.rate = None;
    }

    pub fn in_flight(&self) -> usize {
        (self.sent - self.confirmed) as usize
    }

    /// The bytes sent since the last ping.
    pub fn unpinged(&self) -> usize {
        (self.sent - self.pinged) as usize
    }

    /// How much to send between pings.
    pub fn step(&self) -> usize {
        (self.bytes / STEPS_PER_WINDOW).min(LARGEST_STEP_BYTES)
    }

    /// Whether bulk data, which is waiting, may go now.
    pub fn admits_bulk(&mut self, now: Instant) -> bool {
        if self.last_bulk.replace(now).is_some_and(|last| now - last > IDLE) {
            self.bytes = self.bytes.min(self.first_bytes);
        }
        self.in_flight() < self.bytes
    }

    pub fn count(&mut self, bytes: usize) {
        self.sent += bytes as u64;
    }

    /// Returns false if too many are unanswered.
    pub fn ping(&mut self, now: Instant) -> bool {
        if self.pings.len() == MOST_PINGS {
            return false;
        }
        self.pings.push_back(Ping { at: now, sent: self.sent, in_flight: self.in_flight() });
        self.pinged = self.sent;
        true
    }

    pub fn oldest_ping(&self) -> Option<Instant> {
        self.pings.front().map(|ping| ping.at)
    }

    /// Takes in the answer to the oldest ping, and returns the bytes that it confirms, or `None` if there is no such ping.
    pub fn pong(&mut self, now: Instant) -> Option<usize> {
        let ping = self.pings.pop_front()?;
        let confirmed = (ping.sent - self.confirmed) as usize;
        self.confirmed = ping.sent;

        // Never zero, since it is divided by.
        let took = (now - ping.at).max(Duration::from_micros(1));
        let least = *self.least_round_trip.insert(self.least_round_trip.map_or(took, |least| least.min(took)));
        let usual = self.round_trip.filter(|_| ping.in_flight >= EMPTY_ROUTE_BYTES);
        self.round_trip =
            Some(usual.map_or(took, |usual| (usual * (ROUND_TRIP_SAMPLES - 1) + took) / ROUND_TRIP_SAMPLES));
        if ping.in_flight >= RATE_SAMPLE_BYTES {
            let rate = (ping.in_flight as f64 / took.as_secs_f64()) as u64;
            self.rate = Some(self.rate.map_or(rate, |usual| usual / 2 + rate / 2));
        }

        // The delay grows with the window, so `wanted / took` is the factor by which the window is off.
        let wanted = least * 2 + QUEUE;
        let gain = ((wanted.div_duration_f64(took) - 1.0) * DAMPING).min(MOST_GAIN);
        // A window that is not half used has not shown that a larger one would be safe.
        if gain < 0.0 || ping.in_flight >= self.bytes / 2 {
            let change = (confirmed as f64 * gain) as isize;
            self.bytes = self.bytes.saturating_add_signed(change).clamp(LEAST_BYTES, MOST_BYTES);
        }
        Some(confirmed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Outcome {
        share_of_link: f64,
        longest_late_wait: Duration,
        rate: u64,
    }

    /// A minute of sending without pause, through a queue that never drops.
    fn saturate(bytes_per_sec: f64, round_trip: Duration) -> Outcome {
        let start = Instant::now();
        let end = start + Duration::from_secs(60);
        let mut window = Window::new(false);
        let mut now = start;
        let mut queue_empty_at = start;
        let mut pongs = VecDeque::new();
        let mut longest_late_wait = Duration::ZERO;
        while now < end {
            while window.admits_bulk(now) {
                let step = window.step();
                window.count(step);
                assert!(window.ping(now));
                queue_empty_at = queue_empty_at.max(now) + Duration::from_secs_f64(step as f64 / bytes_per_sec);
                pongs.push_back(queue_empty_at + round_trip);
            }
            if now > start + Duration::from_secs(10) {
                longest_late_wait = longest_late_wait.max(queue_empty_at - now);
            }
            now = pongs.pop_front().unwrap();
            window.pong(now).unwrap();
        }
        let share_of_link = window.confirmed as f64 / (now - start).as_secs_f64() / bytes_per_sec;
        Outcome { share_of_link, longest_late_wait, rate: window.rate.unwrap() }
    }

    #[test]
    fn every_link_is_filled_with_a_short_queue() {
        for bytes_per_sec in [62_500.0, 250_000.0, 1_250_000.0, 10_000_000.0] {
            for round_trip in [1, 20, 150, 300].map(Duration::from_millis) {
                let outcome = saturate(bytes_per_sec, round_trip);
                let case = format!("{bytes_per_sec} B/s at {round_trip:?}");
                assert!(outcome.share_of_link > 0.93, "{case}: {}", outcome.share_of_link);
                assert!(
                    outcome.longest_late_wait < Duration::from_millis(1200),
                    "{case}: {:?}",
                    outcome.longest_late_wait
                );
                assert!((outcome.rate as f64 / bytes_per_sec - 1.0).abs() < 0.2, "{case}: {}", outcome.rate);
            }
        }
    }

    #[test]
    fn an_unasked_pong_is_refused_and_pings_are_bounded() {
        let mut window = Window::new(false);
        assert_eq!(window.pong(Instant::now()), None);
        assert_eq!((0..1000).filter(|_| window.ping(Instant::now())).count(), MOST_PINGS);
    }
}
