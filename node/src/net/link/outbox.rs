//! Encoded frames that wait to be written. Small ones overtake bulk data, even in the middle of a frame.

use std::collections::VecDeque;

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;

use super::segment::{HEADER_BYTES, Segment};

/// Pieces are joined up to this size, which yamux sends as one. Larger ones are not worth copying.
const JOIN_BYTES: usize = 16 << 10;

/// What a frame is about. The frames of one exchange keep their order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Exchange {
    Asking(u64),
    Answering(u64),
}

pub(crate) struct Queued {
    pub exchange: Exchange,
    /// With its header.
    pub frame: Bytes,
    /// Its share of the outbox's bytes. An `end` or a `cancel` has none: the slots bound those.
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Queued {
    /// Whether it is an `end` or a `cancel`.
    fn is_signal(&self) -> bool {
        self.permit.is_none()
    }
}

/// What is written in one go.
#[derive(Default)]
pub(crate) struct WriteBatch {
    pieces: Vec<Bytes>,
    joined: Vec<u8>,
    pub bytes: usize,
    /// The peer's requests whose `end` is in it.
    pub answered: Vec<u64>,
}

impl WriteBatch {
    pub fn add_segment(&mut self, segment: Segment) {
        self.joined.extend_from_slice(&segment.encode());
        self.bytes += HEADER_BYTES;
    }

    pub fn add(&mut self, piece: Bytes) {
        self.bytes += piece.len();
        if piece.len() <= JOIN_BYTES {
            self.joined.extend_from_slice(&piece);
        } else {
            self.seal();
            self.pieces.push(piece);
        }
    }

    fn add_frame(&mut self, queued: Queued) {
        if let Exchange::Answering(id) = queued.exchange
            && queued.is_signal()
        {
            self.answered.push(id);
        }
        self.add(queued.frame);
    }

    fn seal(&mut self) {
        if !self.joined.is_empty() {
            self.pieces.push(std::mem::take(&mut self.joined).into());
        }
    }

    pub fn into_pieces(mut self) -> Vec<Bytes> {
        self.seal();
        self.pieces
    }
}

#[derive(Default)]
pub(crate) struct Outbox {
    urgent: Vec<Queued>,
    bulk: VecDeque<Queued>,
    /// How far into the first bulk frame the parts have come, or 0 if it has not begun.
    offset: usize,
}

impl Outbox {
    pub fn push(&mut self, queued: Queued, is_urgent: bool) {
        if is_urgent && !self.bulk.iter().any(|earlier| earlier.exchange == queued.exchange) {
            self.urgent.push(queued);
        } else {
            self.bulk.push_back(queued);
        }
    }

    /// Drops the bulk requests or replies of `exchange` that have not begun, and returns whether there were any.
    pub fn withdraw(&mut self, exchange: Exchange) -> bool {
        let before = self.bulk.len();
        // Only the first frame can have begun.
        let mut has_begun = self.offset > 0;
        let is_withdrawn = |queued: &Queued| queued.exchange == exchange && !queued.is_signal();
        self.bulk.retain(|queued| std::mem::take(&mut has_begun) || !is_withdrawn(queued));
        self.bulk.len() < before
    }

    pub fn has_bulk(&self) -> bool {
        !self.bulk.is_empty()
    }

    pub fn take_urgent(&mut self, batch: &mut WriteBatch) {
        self.urgent.drain(..).for_each(|queued| batch.add_frame(queued));
    }

    /// Takes about `bytes` of bulk data. Unless it `may_split` a frame, that can be much more.
    pub fn take_bulk(&mut self, batch: &mut WriteBatch, bytes: usize, may_split: bool) {
        let goal = batch.bytes + bytes;
        while let Some(first) = self.bulk.front() {
            let length = first.frame.len();
            // The `end` of a reply goes with it.
            if batch.bytes >= goal && !first.is_signal() {
                break;
            }
            if self.offset == 0 {
                if !may_split || length <= bytes || first.is_signal() {
                    self.bulk.pop_front().into_iter().for_each(|queued| batch.add_frame(queued));
                    continue;
                }
                batch.add_segment(Segment::Begin(length - HEADER_BYTES));
                self.offset = HEADER_BYTES;
            }
            // A short remainder is not worth a segment of its own.
            let end = if length - self.offset <= bytes + bytes / 4 { length } else { self.offset + bytes };
            batch.add_segment(Segment::Part(end - self.offset));
            batch.add(first.frame.slice(self.offset..end));
            self.offset = end;
            if end == length {
                self.offset = 0;
                self.bulk.pop_front();
            }
        }
    }
}
