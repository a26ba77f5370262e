//! A bottleneck with a drop-tail queue, a delay and random loss, and a TCP flow that may share it.

use std::collections::{BTreeMap, VecDeque};

use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const TRANSFER_BYTES: usize = 1_000_000;
const TRANSFERS_AT_ONCE: usize = 4;
const ONE_WAY: Duration = Duration::from_millis(5);
const SEGMENT_BYTES: usize = 1200;

pub fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes.into()
}

#[derive(Clone, Copy)]
pub struct Link {
    pub bytes_per_sec: f64,
    pub buffer: Duration,
    /// In each direction, past the bottleneck.
    pub loss: f64,
    pub jitter: Duration,
    pub repeats: f64,
    pub has_tcp: bool,
}

impl Default for Link {
    fn default() -> Link {
        Link { bytes_per_sec: 5e6, buffer: 50 * MS, loss: 0.0, jitter: Duration::ZERO, repeats: 0.0, has_tcp: false }
    }
}

enum Arrival {
    Piece(Bytes),
    Report(Bytes),
    /// What Reno learns of a segment that was sent at this time.
    Segment(Instant, bool),
}

struct Reno {
    window: f64,
    in_flight: usize,
    halved_at: Instant,
}

pub struct Run {
    pub link: Link,
    pub sender: Sender,
    receiver: Receiver,
    rng: ChaCha8Rng,
    began: Instant,
    pub now: Instant,
    arrivals: BTreeMap<(Instant, u64), Arrival>,
    free_at: Instant,
    tcp: Reno,
    tcp_bytes: usize,
    carried_bytes: usize,
    sent_bytes: usize,
    overflowed: usize,
    pub datagrams: usize,
    pub ignored: usize,
    pub longest: usize,
    pub longest_queue: Duration,
}

impl Run {
    pub fn new(link: Link, seed: u64) -> Run {
        let now = Instant::now();
        Run {
            link,
            sender: Sender::new(keys(b"hop"), 7, [seed as u8; 32], now),
            receiver: Receiver::new(keys(b"hop"), 7, now),
            rng: ChaCha8Rng::seed_from_u64(seed),
            began: now,
            now,
            arrivals: BTreeMap::new(),
            free_at: now,
            tcp: Reno { window: 10.0, in_flight: 0, halved_at: now },
            tcp_bytes: 0,
            carried_bytes: 0,
            sent_bytes: 0,
            overflowed: 0,
            datagrams: 0,
            ignored: 0,
            longest: 0,
            longest_queue: Duration::ZERO,
        }
    }

    /// UDP payload both ways, against the data.
    pub fn overhead(&self) -> f64 {
        self.sent_bytes as f64 / self.carried_bytes as f64
    }

    pub fn utilisation(&self) -> f64 {
        self.carried_bytes as f64 / self.capacity()
    }

    pub fn tcp_share(&self) -> f64 {
        self.tcp_bytes as f64 / self.capacity()
    }

    pub fn overflow(&self) -> f64 {
        self.overflowed as f64 / self.datagrams as f64
    }

    fn capacity(&self) -> f64 {
        (self.now - self.began).as_secs_f64() * self.link.bytes_per_sec
    }

    /// When `bytes` are through the bottleneck, if its queue has room.
    fn enqueue(&mut self, bytes: usize) -> Option<Instant> {
        let queue = self.free_at.duration_since(self.now);
        self.longest_queue = self.longest_queue.max(queue);
        (queue <= self.link.buffer).then(|| {
            self.free_at = self.now + queue + Duration::from_secs_f64(bytes as f64 / self.link.bytes_per_sec);
            self.free_at
        })
    }

    fn schedule(&mut self, at: Instant, arrival: Arrival) {
        let order = self.arrivals.range((at, 0)..=(at, u64::MAX)).count() as u64 + self.datagrams as u64 * 1000;
        self.arrivals.insert((at, order), arrival);
    }

    fn transmit(&mut self, datagram: Vec<u8>, is_report: bool) {
        self.datagrams += 1;
        self.sent_bytes += datagram.len();
        self.longest = self.longest.max(datagram.len());
        let Some(out) = (if is_report { Some(self.now) } else { self.enqueue(datagram.len()) }) else {
            return self.overflowed += 1;
        };
        let datagram = Bytes::from(datagram);
        let kind = if is_report { Arrival::Report } else { Arrival::Piece };
        for _ in
            0..usize::from(!self.rng.random_bool(self.link.loss)) + usize::from(self.rng.random_bool(self.link.repeats))
        {
            let jitter = self.link.jitter.mul_f64(self.rng.random());
            self.schedule(out + ONE_WAY + jitter, kind(datagram.clone()));
        }
    }

    fn step_tcp(&mut self) {
        while self.link.has_tcp && (self.tcp.in_flight as f64) < self.tcp.window {
            self.tcp.in_flight += 1;
            let out = self.enqueue(SEGMENT_BYTES);
            self.schedule(out.unwrap_or(self.free_at) + 2 * ONE_WAY, Arrival::Segment(self.now, out.is_some()));
        }
    }

    pub fn carry(mut self, megabytes: usize) -> Run {
        assert!(self.try_carry(megabytes));
        self
    }

    /// Returns whether all arrived. It panics if any arrived changed.
    pub fn try_carry(&mut self, megabytes: usize) -> bool {
        let mut waiting: VecDeque<Bytes> = (0..megabytes).map(|seed| noise(seed as u64, TRANSFER_BYTES)).collect();
        let mut expected = BTreeMap::new();
        while !waiting.is_empty() || !expected.is_empty() {
            while expected.len() < TRANSFERS_AT_ONCE
                && let Some(data) = waiting.pop_front()
            {
                let first = self.receiver.expect(data.len());
                assert!(self.sender.push(first, data.clone()));
                expected.insert(first, data);
            }
            let mut out = Vec::new();
            let due = self.sender.poll(self.now, 32, &mut out);
            out.into_iter().for_each(|datagram| self.transmit(datagram, false));
            self.receiver.report(self.now).into_iter().for_each(|report| self.transmit(report, true));
            self.step_tcp();
            if self.sender.ended.drain(..).any(|(_, has_arrived)| !has_arrived) {
                return false;
            }
            // Timers fire on whole milliseconds, as tokio's do.
            let tick = |at: Instant| {
                if at <= self.now {
                    at
                } else {
                    self.began
                        + MS * (at - self.began).as_micros().div_ceil(1000).max((self.now - self.began).as_millis() + 1)
                            as u32
                }
            };
            let timer = due.into_iter().chain(self.receiver.report_due()).min().map(tick);
            self.now = self.now.max(
                timer.into_iter().chain(self.arrivals.keys().next().map(|(at, _)| *at)).min().expect("it is stuck"),
            );
            match self.arrivals.first_entry().filter(|first| first.key().0 <= self.now).map(|first| first.remove()) {
                Some(Arrival::Piece(datagram)) => match deliver(&mut self.receiver, &datagram, self.now) {
                    Outcome::Ended(first, bytes) => {
                        assert!(bytes == expected.remove(&first));
                        self.carried_bytes += TRANSFER_BYTES;
                    }
                    outcome => self.ignored += usize::from(outcome == Outcome::Ignored),
                },
                Some(Arrival::Report(datagram)) => {
                    _ = self.sender.receive(Header::read(&datagram).unwrap(), &datagram, self.now)
                }
                Some(Arrival::Segment(_, true)) => {
                    self.tcp.window += 1.0 / self.tcp.window;
                    self.tcp.in_flight -= 1;
                    self.tcp_bytes += SEGMENT_BYTES;
                }
                Some(Arrival::Segment(sent, false)) if sent >= self.tcp.halved_at => {
                    self.tcp.window = (self.tcp.window / 2.0).max(2.0);
                    self.tcp.in_flight -= 1;
                    self.tcp.halved_at = self.now;
                }
                Some(Arrival::Segment(..)) => self.tcp.in_flight -= 1,
                None => {}
            }
        }
        true
    }
}
