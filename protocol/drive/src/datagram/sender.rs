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
use skep_coding::seal::Origin;
use tokio::time::Instant;

use super::congestion::Congestion;
use super::packet::{
    self, BLOCK_BYTES, Body, Encoding, Header, Keys, PIECE_BYTES, Piece, Report, SEALED_BYTES, span_of,
};
use super::receiver::LAST_NUMBER;

/// All the transfers that wait or are under way.
const QUEUE_BYTES: usize = 32 << 20;
/// A datagram is taken for lost once this many later ones have come, or one that was sent well after it.
const REORDERING: u32 = 3;
/// "Well after" is by this part of a round trip.
const REORDERING_PARTS: u32 = 4;
/// Timers are coarse, so what has become due during this long may go together.
const BURST: Duration = Duration::from_millis(2);
/// Until a first report proves that UDP gets through, only pings are sent, this far apart.
const PING_BEFORE_PROOF: Duration = Duration::from_millis(25);
/// Later, the pause doubles after every so many unanswered pings, so many times at most, and up to a limit.
const PINGS_PER_DOUBLING: u32 = 2;
const MOST_DOUBLINGS: u32 = 8;
const LONGEST_PING_PAUSE: Duration = Duration::from_millis(200);
/// On a lossy link, fewer go unanswered by chance.
const PINGS_BEFORE_CUT: u32 = 4;
/// Silence for this long, on a path that never worked and on one that did, sends the transfers another way.
const PROOF_DEADLINE: Duration = Duration::from_millis(400);
const SILENCE_DEADLINE: Duration = Duration::from_millis(1500);
/// On a slow path the silence must also last this many round trips.
const SILENT_ROUND_TRIPS: u32 = 4;
/// A block that is still lacking after this many times its pieces is not going to arrive. A short one, with which bad
/// luck counts for more, is allowed for by a few extra pieces.
const MOST_EFFORT: usize = 8;
const EXTRA_PIECES: usize = 4;
/// Well past where the receiver replaces the session, and well short of where the numbers would wrap.
const LAST_SENT_NUMBER: u32 = LAST_NUMBER + (1 << 30);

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

/// The last report.
#[derive(Clone, Copy, Default)]
struct Reported {
    number: u32,
    highest: u32,
    received: u32,
}

/// The wait for a report.
#[derive(Clone, Copy)]
struct Waiting {
    since: Instant,
    last_sent: Instant,
    /// Those that have gone unanswered.
    pings: u32,
}

impl Waiting {
    fn new(now: Instant) -> Waiting {
        Waiting { since: now, last_sent: now, pings: 0 }
    }
}

pub(super) struct Sender {
    keys: Keys,
    session: u32,
    rng: ChaCha8Rng,
    blocks: BTreeMap<u32, Block>,
    /// Those that need more than is under way. The oldest goes first.
    lacking: BTreeSet<u32>,
    queued_bytes: usize,
    serials: u32,
    latest: u32,
    flight: VecDeque<Sent>,
    reported: Reported,
    pub congestion: Congestion,
    next_send: Instant,
    waiting: Option<Waiting>,
    /// Whether a report has shown that the path works.
    is_proven: bool,
    /// Transfers that have ended, and whether they arrived.
    pub ended: Vec<(u32, bool)>,
    /// The combinations that it has sent.
    pub repairs: u64,
}

impl Sender {
    pub fn new(keys: Keys, session: u32, seed: [u8; 32], now: Instant) -> Sender {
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
            reported: Reported::default(),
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
            || self.latest.max(self.serials) >= LAST_SENT_NUMBER
        {
            return false;
        }
        self.queued_bytes += data.len();
        self.serials += 1;
        for number in first..first + count {
            let origin = Origin { serial: self.serials, block: number, piece: 0, transfer_bytes: data.len() as u32 };
            let data = data.slice(span_of((number - first) as usize, data.len()));
            let pieces = data.len().div_ceil(PIECE_BYTES);
            let sealed = Bytes::new();
            let block = Block { transfer: first, origin, data, sealed, pieces, sent: 0, needed: pieces, in_flight: 0 };
            self.blocks.insert(number, block);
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
        let silence = SILENCE_DEADLINE.max(SILENT_ROUND_TRIPS * self.congestion.round_trip());
        let deadline = if self.is_proven { silence } else { PROOF_DEADLINE };
        if self.waiting.is_some_and(|waiting| now >= waiting.since + deadline) {
            self.give_up();
            self.is_proven = false;
            self.waiting = None;
            self.flight.clear();
            return None;
        }
        self.next_send = self.next_send.max(now.checked_sub(BURST).unwrap_or(now));
        while self.is_proven
            && !self.lacking.is_empty()
            && self.congestion.allows((self.latest - self.reported.highest) as usize)
        {
            if self.next_send > now || out.len() >= most {
                return Some(self.next_send.max(now));
            }
            let Some(piece) = self.next_piece() else { continue };
            self.next_send += self.congestion.gap();
            out.push(self.send(Body::Piece(piece), now));
        }
        let next_ping = self.waiting.map(|waiting| waiting.last_sent + self.ping_pause(waiting.pings));
        if next_ping > Some(now) {
            return next_ping;
        }
        out.push(self.send(Body::Ping, now));
        if let Some(waiting) = &mut self.waiting {
            waiting.pings += 1;
            if waiting.pings >= PINGS_BEFORE_CUT && self.is_proven {
                self.congestion.on_silence(self.latest);
            }
        }
        Some(now)
    }

    fn ping_pause(&self, pings: u32) -> Duration {
        let first = self.congestion.report_timeout();
        let doubled = first * (1 << (pings / PINGS_PER_DOUBLING).min(MOST_DOUBLINGS));
        if self.is_proven { doubled.min(LONGEST_PING_PAUSE.max(first)) } else { PING_BEFORE_PROOF }
    }

    fn next_piece(&mut self) -> Option<Piece> {
        let number = *self.lacking.first()?;
        let block = self.blocks.get_mut(&number)?;
        if block.sent >= MOST_EFFORT * (block.pieces + EXTRA_PIECES) {
            self.give_up();
            return None;
        }
        if block.sealed.is_empty() {
            let mut sealed = vec![0; block.pieces * SEALED_BYTES];
            for ((piece, text), place) in (0..).zip(block.data.chunks(PIECE_BYTES)).zip(sealed.chunks_mut(SEALED_BYTES))
            {
                place[..text.len()].copy_from_slice(text);
                self.keys.content.seal(Origin { piece, ..block.origin }, place);
            }
            block.sealed = sealed.into();
        }
        let (encoding, sealed) = if block.sent < block.pieces {
            (
                Encoding::Plain { index: block.sent as u8, pieces: block.pieces as u8 },
                block.sealed.slice(block.sent * SEALED_BYTES..(block.sent + 1) * SEALED_BYTES),
            )
        } else {
            let mut coefficients = vec![0; block.pieces];
            self.rng.fill_bytes(&mut coefficients);
            self.repairs += 1;
            let combined = linear::encode(&block.sealed, block.pieces, &coefficients);
            (Encoding::Coded(coefficients), combined.into())
        };
        block.sent += 1;
        block.in_flight += 1;
        if !block.lacks() {
            self.lacking.remove(&number);
        }
        Some(Piece { serial: block.origin.serial, block: number, encoding, sealed })
    }

    fn send(&mut self, body: Body, now: Instant) -> Vec<u8> {
        self.latest += 1;
        let block = if let Body::Piece(piece) = &body { Some(piece.block) } else { None };
        self.flight.push_back(Sent { number: self.latest, at: now, block });
        self.waiting.get_or_insert(Waiting::new(now)).last_sent = now;
        packet::encode(&self.keys.hop, self.session, self.latest, &body)
    }

    /// Returns whether it was a genuine report, newer than the last.
    pub fn receive(&mut self, header: Header, datagram: &Bytes, now: Instant) -> bool {
        let is_new = header.is_report() && header.number > self.reported.number;
        let Some(Body::Report(report)) = is_new.then(|| packet::decode(&self.keys.hop, datagram)).flatten() else {
            return false;
        };
        let last = self.reported;
        if report.highest > self.latest || report.highest < last.highest {
            return false;
        }
        self.reported = Reported { number: header.number, highest: report.highest, received: report.received };
        self.is_proven = true;
        let sent = report.highest - last.highest;
        if sent > 0 {
            self.waiting = Some(Waiting::new(now));
        }
        self.update_flight(&report, sent > 0, now);
        // It is negative when datagrams that were taken for lost have come after all.
        let lost = i64::from(sent) - i64::from(report.received.wrapping_sub(last.received));
        self.congestion.on_report(report.highest, sent, lost, self.latest);
        self.take_needs(&report);
        true
    }

    /// Takes the datagrams whose fate is known out of flight.
    fn update_flight(&mut self, report: &Report, is_news: bool, now: Instant) {
        let Ok(place) = self.flight.binary_search_by_key(&report.highest, |sent| sent.number) else { return };
        let sent_at = self.flight[place].at;
        if is_news {
            let held = Duration::from_micros(report.held_micros.into());
            self.congestion.on_round_trip(now.duration_since(sent_at).saturating_sub(held), now);
        }
        let is_decided = |sent: &mut Sent| {
            sent.number + REORDERING <= report.highest
                || (sent.number < report.highest
                    && sent.at + self.congestion.round_trip() / REORDERING_PARTS + BURST < sent_at)
        };
        while let Some(sent) = self.flight.pop_front_if(is_decided) {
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
