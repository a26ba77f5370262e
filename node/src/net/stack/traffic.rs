//! All of a node's peer traffic in one direction: its present rate, and the limit on it.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::net::link::segment::HEADER_BYTES;

/// The rate is that of the last one to two of these.
const PERIOD: Duration = Duration::from_millis(500);
/// What Ethernet, IP, TCP or QUIC, and encryption add to a stream's bytes.
const PACKET_OVERHEAD: f64 = 1.06;
/// How much unused time may be made up for. Timers are late by a millisecond or more.
const BURST: Duration = Duration::from_millis(50);
/// A stream's turn is this part of a second's bytes, so that a ping waits little for other streams.
const TURNS_PER_SECOND: u64 = 50;
const LEAST_TURN_BYTES: u64 = 1 << 10;
const MOST_TURN_BYTES: u64 = 1 << 20;

struct State {
    period_began: Instant,
    bytes: u64,
    previous_bytes: u64,
    /// When, at the limit, the bytes counted so far will have gone.
    paid_until: Instant,
}

impl State {
    fn advance(&mut self, now: Instant) {
        let age = now - self.period_began;
        if age >= PERIOD {
            let is_adjacent = age < 2 * PERIOD;
            let bytes = std::mem::take(&mut self.bytes);
            self.previous_bytes = if is_adjacent { bytes } else { 0 };
            self.period_began = if is_adjacent { self.period_began + PERIOD } else { now };
        }
    }
}

pub(crate) struct Traffic {
    /// Bytes a second.
    pub limit: Option<u64>,
    state: Mutex<State>,
}

impl Traffic {
    pub fn new(limit: Option<u64>) -> Traffic {
        let now = Instant::now();
        let state = State { period_began: now, bytes: 0, previous_bytes: 0, paid_until: now };
        Traffic { limit: limit.filter(|limit| *limit > 0), state: state.into() }
    }

    /// The most that a stream may move at once.
    pub fn turn_bytes(&self) -> usize {
        self.limit
            .map_or(usize::MAX, |limit| (limit / TURNS_PER_SECOND).clamp(LEAST_TURN_BYTES, MOST_TURN_BYTES) as usize)
    }

    /// Counts bytes that a stream has moved. If it must pause, returns until when.
    pub fn count(&self, bytes: usize) -> Option<Instant> {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.advance(now);
        state.bytes += bytes as u64;
        let cost = Duration::from_secs_f64(bytes as f64 * PACKET_OVERHEAD / self.limit? as f64);
        state.paid_until = state.paid_until.max(now.checked_sub(BURST).unwrap_or(now)) + cost;
        // A header is read by itself, and must not cost its stream a turn. The debt stays for the next to pay.
        Some(state.paid_until).filter(|until| *until > now && bytes > HEADER_BYTES)
    }

    /// Bytes a second.
    pub fn rate(&self) -> u64 {
        let now = Instant::now();
        let mut state = self.state.lock();
        state.advance(now);
        ((state.previous_bytes + state.bytes) as f64 / (PERIOD + (now - state.period_began)).as_secs_f64()) as u64
    }
}
