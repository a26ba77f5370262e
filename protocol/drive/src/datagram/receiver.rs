//! The receiving end of a session. It does no I/O and is told the time.
//!
//! It takes pieces only of transfers that it has asked for, so a sender cannot make it use memory.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use skep_coding::linear::Decoder;
use skep_coding::seal::Origin;
use tokio::time::Instant;

use super::packet::{
    self, BLOCK_BYTES, BLOCK_PIECES, Body, Encoding, Header, Keys, MOST_RUNS, PIECE_BYTES, Piece, Report, Run,
    SEALED_BYTES, span_of,
};

/// A report follows this many datagrams, or this long after the first of fewer. They cost under 1% on a fast link.
const DATAGRAMS_PER_REPORT: u32 = 16;
pub(super) const REPORT_DELAY: Duration = Duration::from_millis(2);
/// How far behind the highest number a datagram may come.
const REPLAY_WINDOW: usize = 4096;
/// Blocks of one transfer that may decode to something that is not genuine, before it is given up.
const SPOILED_BLOCKS: u32 = 3;
/// Leaves room to count on. A session that gets there is replaced.
pub(super) const LAST_NUMBER: u32 = 1 << 31;

struct Block {
    decoder: Decoder,
    /// A bit for each piece that is in the output already.
    opened: u64,
}

struct Transfer {
    length: usize,
    /// That of its first genuine datagram.
    serial: Option<u32>,
    output: Vec<u8>,
    /// The incomplete blocks, by their place in the transfer. `None` until something of one has come.
    blocks: BTreeMap<usize, Option<Block>>,
    spoiled: u32,
}

/// What a datagram has led to.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// It was not genuine, or not new. Nothing has changed, and nothing will be sent.
    Ignored,
    Taken,
    /// With the transfer's first block, and its bytes unless it was given up.
    Ended(u32, Option<Bytes>),
}

pub(super) struct Receiver {
    keys: Keys,
    session: u32,
    transfers: BTreeMap<u32, Transfer>,
    next_block: u32,
    /// The last number that was seen in each slot.
    seen: Vec<u32>,
    /// The highest number that has come, and when.
    highest: u32,
    highest_at: Instant,
    received: u32,
    reports: u32,
    unreported: u32,
    report_due: Option<Instant>,
}

impl Receiver {
    pub fn new(keys: Keys, session: u32, now: Instant) -> Receiver {
        Receiver {
            keys,
            session,
            transfers: BTreeMap::new(),
            next_block: 0,
            seen: vec![0; REPLAY_WINDOW],
            highest: 0,
            highest_at: now,
            received: 0,
            reports: 0,
            unreported: 0,
            report_due: None,
        }
    }

    pub fn is_spent(&self) -> bool {
        self.next_block.max(self.reports).max(self.highest) >= LAST_NUMBER
    }

    /// Sets blocks aside for a transfer of `length` bytes, and returns the first, which names it.
    pub fn expect(&mut self, length: usize) -> u32 {
        let first = self.next_block;
        let count = length.div_ceil(BLOCK_BYTES);
        self.next_block += count as u32;
        let blocks = (0..count).map(|place| (place, None)).collect();
        self.transfers.insert(first, Transfer { length, serial: None, output: Vec::new(), blocks, spoiled: 0 });
        first
    }

    pub fn cancel(&mut self, first: u32) {
        self.transfers.remove(&first);
    }

    pub fn receive(&mut self, header: Header, datagram: &Bytes, now: Instant) -> Outcome {
        let slot = header.number as usize % REPLAY_WINDOW;
        let is_new =
            header.number > self.seen[slot] && self.highest.saturating_sub(header.number) < REPLAY_WINDOW as u32;
        let body = (is_new && !header.is_report()).then(|| packet::decode(&self.keys.hop, datagram)).flatten();
        let Some(body) = body else { return Outcome::Ignored };
        self.seen[slot] = header.number;
        if header.number > self.highest {
            self.highest = header.number;
            self.highest_at = now;
        }
        self.received = self.received.wrapping_add(1);
        self.unreported += 1;
        let outcome = if let Body::Piece(piece) = &body { self.take(piece) } else { None };
        let is_urgent = outcome.is_some() || body == Body::Ping || self.unreported >= DATAGRAMS_PER_REPORT;
        self.report_due = Some(if is_urgent { now } else { self.report_due.unwrap_or(now + REPORT_DELAY) });
        outcome.unwrap_or(Outcome::Taken)
    }

    /// Returns the outcome if the piece ends a transfer.
    fn take(&mut self, piece: &Piece) -> Option<Outcome> {
        let (&first, transfer) = self.transfers.range_mut(..=piece.block).next_back()?;
        let place = (piece.block - first) as usize;
        let slot = transfer.blocks.get_mut(&place)?;
        if *transfer.serial.get_or_insert(piece.serial) != piece.serial {
            return None;
        }
        if transfer.output.is_empty() {
            transfer.output = vec![0; transfer.length];
        }
        let output = &mut transfer.output[span_of(place, transfer.length)];
        let pieces = output.len().div_ceil(PIECE_BYTES);
        let block = slot.get_or_insert_with(|| Block { decoder: Decoder::new(pieces, SEALED_BYTES), opened: 0 });
        let key = &self.keys.content;
        let transfer_bytes = transfer.length as u32;
        let mut open = |index: usize, sealed: &[u8]| {
            let origin = Origin { serial: piece.serial, block: piece.block, piece: index as u8, transfer_bytes };
            key.open(origin, sealed, output.chunks_mut(PIECE_BYTES).nth(index)?)
        };
        if let Encoding::Plain { index, .. } = piece.encoding {
            open(index.into(), &piece.sealed)?;
            block.opened |= 1 << index;
        }
        block.decoder.add(piece.row()).ok()?;
        if block.decoder.missing() > 0 {
            return None;
        }
        let Block { decoder, opened } = slot.take()?;
        let is_good = |(index, sealed): (usize, &[u8])| opened >> index & 1 == 1 || open(index, sealed).is_some();
        let is_genuine = opened.count_ones() as usize == pieces
            || decoder.finish().is_ok_and(|sealed| sealed.chunks(SEALED_BYTES).enumerate().all(is_good));
        if is_genuine {
            transfer.blocks.remove(&place);
        } else {
            transfer.spoiled += 1;
        }
        if !transfer.blocks.is_empty() && transfer.spoiled < SPOILED_BLOCKS {
            return None;
        }
        let ended = self.transfers.remove(&first)?;
        Some(Outcome::Ended(first, ended.blocks.is_empty().then(|| ended.output.into())))
    }

    pub fn report_due(&self) -> Option<Instant> {
        self.report_due
    }

    /// The report, if one is due.
    pub fn report(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.report_due.take_if(|due| *due <= now)?;
        self.unreported = 0;
        self.reports = self.reports.checked_add(1)?;
        let mut runs = Vec::<Run>::new();
        let mut horizon = self.next_block;
        let incomplete = self.transfers.iter().flat_map(|(first, transfer)| {
            transfer.blocks.iter().map(move |(place, block)| (first + *place as u32, block))
        });
        for (number, block) in incomplete {
            let needed = block.as_ref().map_or(BLOCK_PIECES, |block| block.decoder.missing()) as u8;
            let is_full = runs.len() == MOST_RUNS;
            let goes_on = |run: &Run| run.needed == needed && run.first + u32::from(run.blocks) == number;
            match runs.last_mut() {
                Some(run) if goes_on(run) && run.blocks < u8::MAX => run.blocks += 1,
                _ if is_full => {
                    horizon = number;
                    break;
                }
                _ => runs.push(Run { first: number, blocks: 1, needed }),
            }
        }
        let held_micros = now.duration_since(self.highest_at).as_micros().min(u32::MAX.into()) as u32;
        let report = Report { highest: self.highest, received: self.received, held_micros, horizon, runs };
        Some(packet::encode(&self.keys.hop, self.session, self.reports, &Body::Report(report)))
    }
}
