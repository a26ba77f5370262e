//! The sending end of a session. It does no I/O and is told the time.
//!
//! Each block's pieces go first as they are. Whatever the reports then say is lacking, and is not still under way, is
//! made up for with random combinations.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::linear;
use skep_coding::seal::{ContentKey, HopKey, Origin};
use tokio::time::Instant;

use super::congestion::Congestion;
use super::packet::{self, BLOCK_BYTES, Body, Header, Mix, PIECE_BYTES, Piece, Report, SEALED_BYTES, span_of};
use super::receiver::LAST_NUMBER;

/// All the transfers that wait or are under way.
const QUEUE_BYTES: usize = 32 << 20;
/// A datagram is taken for lost once this many later ones have come, or one that was sent well after it.
const REORDERING: u32 = 3;
/// Timers are coarse, so what has become due during this long may go together.
const BURST: Duration = Duration::from_millis(2);
const PING_BEFORE_PROOF: Duration = Duration::from_millis(25);
const LONGEST_PING_PAUSE: Duration = Duration::from_millis(200);
const PINGS_BEFORE_CUT: u32 = 4;
/// Silence for this long, on a path that never worked and on one that did, sends the transfers another way.
const PROOF_DEADLINE: Duration = Duration::from_millis(400);
const SILENCE_DEADLINE: Duration = Duration::from_millis(1500);
/// A block that is still lacking after this many times its pieces is not going to arrive.
const MOST_EFFORT: usize = 8;

struct Block {
    /// The first block of its transfer.
    transfer: u32,
    origin: Origin,
    data: Bytes,
    /// Made when the block's turn comes.
    sealed: Bytes,
    pieces: usize,
    sent: usize,
    needed: usize,
    in_flight: usize,
}

impl Block {
    fn lacks(&self) -> bool {
        self.needed > self.in_flight
    }
}

struct Sent {
    number: u32,
    at: Instant,
    block: Option<u32>,
}

pub(super) struct Sender {
    keys: (HopKey, ContentKey),
    session: u32,
    rng: ChaCha8Rng,
    blocks: BTreeMap<u32, Block>,
    /// Those that need more than is under way. The oldest goes first.
    lacking: BTreeSet<u32>,
    queued_bytes: usize,
    serials: u32,
    latest: u32,
    flight: VecDeque<Sent>,
    /// The number, the highest and the count of the last report.
    reported: (u32, u32, u32),
    pub congestion: Congestion,
    next_send: Instant,
    /// Since when a report is awaited, when the last datagram went, and how many pings have gone unanswered.
    waiting: Option<(Instant, Instant, u32)>,
    is_proven: bool,
    /// Transfers that have ended, and whether they arrived.
    pub ended: Vec<(u32, bool)>,
    /// The combinations that it has sent.
    pub repairs: u64,
}

impl Sender {
    pub fn new(keys: (HopKey, ContentKey), session: u32, seed: [u8; 32], now: Instant) -> Sender {
        Sender {
            keys,
            session,
            rng: ChaCha8Rng::from_seed(seed),
            blocks: BTreeMap::new(),
            lacking: BTreeSet::new(),
            queued_bytes: 0,
            serials: 0,
            latest: 0,
            flight: VecDeque::new(),
            reported: (0, 0, 0),
            congestion: Congestion::new(now),
            next_send: now,
            waiting: None,
            is_proven: false,
            ended: Vec::new(),
            repairs: 0,
        }
    }

    /// Queues a transfer under the blocks from `first` on, unless there is no room or those are taken.
    pub fn push(&mut self, first: u32, data: Bytes) -> bool {
        let count = data.len().div_ceil(BLOCK_BYTES) as u32;
        let is_free = first.checked_add(count).is_some_and(|end| self.blocks.range(first..end).next().is_none());
        if !is_free
            || data.is_empty()
            || self.queued_bytes + data.len() > QUEUE_BYTES
            || self.latest.max(self.serials) >= LAST_NUMBER + (1 << 30)
        {
            return false;
        }
        (self.queued_bytes, self.serials) = (self.queued_bytes + data.len(), self.serials + 1);
        for number in first..first + count {
            let origin = Origin { serial: self.serials, block: number, piece: 0, transfer_bytes: data.len() as u32 };
            let data = data.slice(span_of((number - first) as usize, data.len()));
            let pieces = data.len().div_ceil(PIECE_BYTES);
            self.blocks.insert(
                number,
                Block {
                    transfer: first,
                    origin,
                    data,
                    sealed: Bytes::new(),
                    pieces,
                    sent: 0,
                    needed: pieces,
                    in_flight: 0,
                },
            );
            self.lacking.insert(number);
        }
        true
    }

    fn blocks_of(&self, first: u32) -> impl Iterator<Item = u32> {
        self.blocks.range(first..).take_while(move |(_, block)| block.transfer == first).map(|(number, _)| *number)
    }

    fn drop_block(&mut self, number: u32) -> Option<u32> {
        let block = self.blocks.remove(&number)?;
        self.lacking.remove(&number);
        self.queued_bytes -= block.data.len();
        Some(block.transfer)
    }

    pub fn cancel(&mut self, first: u32) {
        self.blocks_of(first).collect::<Vec<_>>().into_iter().for_each(|number| _ = self.drop_block(number));
    }

    /// Of every transfer, since what stops one would stop the next.
    fn give_up(&mut self) {
        while let Some(first) = self.blocks.first_key_value().map(|(_, block)| block.transfer) {
            self.cancel(first);
            self.ended.push((first, false));
        }
    }

    /// Adds the datagrams that may go now, up to `most`, and returns when there may be more without any other event.
    pub fn poll(&mut self, now: Instant, most: usize, out: &mut Vec<Vec<u8>>) -> Option<Instant> {
        if self.blocks.is_empty() {
            self.waiting = None;
            return None;
        }
        let deadline =
            if self.is_proven { SILENCE_DEADLINE.max(4 * self.congestion.round_trip) } else { PROOF_DEADLINE };
        if self.waiting.is_some_and(|(since, ..)| now >= since + deadline) {
            self.give_up();
            (self.is_proven, self.waiting) = (false, None);
            self.flight.clear();
            return None;
        }
        self.next_send = self.next_send.max(now.checked_sub(BURST).unwrap_or(now));
        while self.is_proven
            && !self.lacking.is_empty()
            && self.congestion.allows((self.latest - self.reported.1) as usize)
        {
            if self.next_send > now || out.len() >= most {
                return Some(self.next_send.max(now));
            }
            let Some(piece) = self.next_piece() else { continue };
            self.next_send += self.congestion.gap();
            out.push(self.send(Body::Piece(piece), now));
        }
        let pause = |pings: u32| {
            if self.is_proven {
                (self.congestion.patience() * (1 << (pings / 2).min(8)))
                    .min(LONGEST_PING_PAUSE.max(self.congestion.patience()))
            } else {
                PING_BEFORE_PROOF
            }
        };
        match self.waiting {
            Some((_, last, pings)) if now < last + pause(pings) => Some(last + pause(pings)),
            _ => {
                out.push(self.send(Body::Ping, now));
                let pings = self.waiting.as_mut().map_or(0, |(_, _, pings)| {
                    *pings += 1;
                    *pings
                });
                if pings >= PINGS_BEFORE_CUT && self.is_proven {
                    self.congestion.on_silence(self.latest);
                }
                Some(now)
            }
        }
    }

    fn next_piece(&mut self) -> Option<Piece> {
        let number = *self.lacking.first()?;
        let block = self.blocks.get_mut(&number)?;
        if block.sent >= MOST_EFFORT * (block.pieces + 4) {
            self.give_up();
            return None;
        }
        if block.sealed.is_empty() {
            let mut sealed = vec![0; block.pieces * SEALED_BYTES];
            for ((piece, text), place) in (0..).zip(block.data.chunks(PIECE_BYTES)).zip(sealed.chunks_mut(SEALED_BYTES))
            {
                place[..text.len()].copy_from_slice(text);
                self.keys.1.seal(Origin { piece, ..block.origin }, place);
            }
            block.sealed = sealed.into();
        }
        let (mix, sealed) = if block.sent < block.pieces {
            (
                Mix::Plain { index: block.sent as u8, pieces: block.pieces as u8 },
                block.sealed.slice(block.sent * SEALED_BYTES..(block.sent + 1) * SEALED_BYTES),
            )
        } else {
            let mut coefficients = vec![0; block.pieces];
            self.rng.fill_bytes(&mut coefficients);
            self.repairs += 1;
            let combined = linear::encode(&block.sealed, block.pieces, &coefficients);
            (Mix::Coded(coefficients), combined.into())
        };
        (block.sent, block.in_flight) = (block.sent + 1, block.in_flight + 1);
        if !block.lacks() {
            self.lacking.remove(&number);
        }
        Some(Piece { serial: block.origin.serial, block: number, mix, sealed })
    }

    fn send(&mut self, body: Body, now: Instant) -> Vec<u8> {
        self.latest += 1;
        let block = if let Body::Piece(piece) = &body { Some(piece.block) } else { None };
        self.flight.push_back(Sent { number: self.latest, at: now, block });
        self.waiting = Some(self.waiting.map_or((now, now, 0), |(since, _, pings)| (since, now, pings)));
        packet::encode(&self.keys.0, self.session, self.latest, &body)
    }

    /// Returns whether it was a genuine report, newer than the last.
    pub fn receive(&mut self, header: Header, datagram: &Bytes, now: Instant) -> bool {
        let is_new = header.is_report() && header.number > self.reported.0;
        let Some(Body::Report(report)) = is_new.then(|| packet::decode(&self.keys.0, datagram)).flatten() else {
            return false;
        };
        let (_, highest, received) = self.reported;
        if report.highest > self.latest || report.highest < highest {
            return false;
        }
        (self.reported, self.is_proven) = ((header.number, report.highest, report.received), true);
        if report.highest > highest {
            self.waiting = Some((now, now, 0));
        }
        self.land(&report, report.highest > highest, now);
        let sent = report.highest - highest;
        self.congestion.on_report(
            report.highest,
            sent,
            i64::from(sent) - i64::from(report.received.wrapping_sub(received)),
            self.latest,
        );
        self.take_needs(&report);
        true
    }

    /// Takes the datagrams whose fate is known out of flight.
    fn land(&mut self, report: &Report, is_news: bool, now: Instant) {
        let Ok(place) = self.flight.binary_search_by_key(&report.highest, |sent| sent.number) else { return };
        let sent_at = self.flight[place].at;
        if is_news {
            self.congestion.on_round_trip(
                now.duration_since(sent_at).saturating_sub(Duration::from_micros(report.held_micros.into())),
                now,
            );
        }
        let is_landed = |sent: &mut Sent| {
            sent.number + REORDERING <= report.highest
                || (sent.number < report.highest && sent.at + self.congestion.round_trip / 4 + BURST < sent_at)
        };
        while let Some(sent) = self.flight.pop_front_if(is_landed) {
            if let Some(block) = sent.block.and_then(|number| self.blocks.get_mut(&number)) {
                block.in_flight = block.in_flight.saturating_sub(1);
            }
        }
    }

    fn take_needs(&mut self, report: &Report) {
        let needs = |number: u32| {
            let run = report.runs[..report.runs.partition_point(|run| run.first <= number)].last();
            run.filter(|run| number - run.first < u32::from(run.blocks)).map_or(0, |run| usize::from(run.needed))
        };
        let mut complete = Vec::new();
        for (number, block) in self.blocks.range_mut(..report.horizon) {
            block.needed = needs(*number).min(block.pieces);
            if block.needed == 0 {
                complete.push(*number);
            } else if block.lacks() {
                self.lacking.insert(*number);
            } else {
                self.lacking.remove(number);
            }
        }
        for number in complete {
            if let Some(first) = self.drop_block(number).filter(|first| self.blocks_of(*first).next().is_none()) {
                self.ended.push((first, true));
            }
        }
    }
}
