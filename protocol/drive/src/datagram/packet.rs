//! Datagrams as bytes: kind (1), session (4), number (4), a body, and the hop's MAC (16).

use bytes::Bytes;
use skep_coding::linear::Row;
use skep_coding::seal::{ContentKey, HopKey, TAG_BYTES};
use skep_host::fields::Fields;

/// What fits the smallest IPv6 MTU, 1,280 bytes, after the IP and UDP headers.
pub const DATAGRAM_BYTES: usize = 1232;
/// The pieces of a full block. Each costs a byte in every combination, and a block's repairs take rounds of their own.
pub(super) const BLOCK_PIECES: usize = 64;
const HEADER_BYTES: usize = 9;
/// The serial, the block and the number of pieces.
const PIECE_HEADER_BYTES: usize = 9;
/// The four numbers before a report's runs, and each run.
const REPORT_HEADER_BYTES: usize = 16;
const RUN_BYTES: usize = 6;
/// A sealed piece leaves room for the coefficients, so that a combination fits too.
pub(super) const SEALED_BYTES: usize = DATAGRAM_BYTES - HEADER_BYTES - PIECE_HEADER_BYTES - BLOCK_PIECES - TAG_BYTES;
pub(super) const PIECE_BYTES: usize = SEALED_BYTES - TAG_BYTES;
pub(super) const BLOCK_BYTES: usize = BLOCK_PIECES * PIECE_BYTES;
pub(super) const MOST_RUNS: usize = (DATAGRAM_BYTES - HEADER_BYTES - REPORT_HEADER_BYTES - TAG_BYTES) / RUN_BYTES;

const PLAIN: u8 = 1;
const CODED: u8 = 2;
const PING: u8 = 3;
const REPORT: u8 = 4;

/// The keys of a session.
pub(super) struct Keys {
    /// Vouches for each datagram between two neighbours.
    pub hop: HopKey,
    /// Seals the pieces from end to end.
    pub content: ContentKey,
}

impl Keys {
    pub fn new(secret: &[u8]) -> Keys {
        Keys { hop: HopKey::new(secret), content: ContentKey::new(secret) }
    }
}

/// Consecutive blocks that each lack so many pieces, or all that they have if that is fewer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Run {
    pub first: u32,
    pub blocks: u8,
    pub needed: u8,
}

/// How many more pieces are needed, and never which.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Report {
    /// The highest number that has come, how many have come in all, and for how long that one has waited here.
    pub highest: u32,
    pub received: u32,
    pub held_micros: u32,
    /// Every block before this one that is not in `runs` is complete, or no longer wanted.
    pub horizon: u32,
    pub runs: Vec<Run>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Encoding {
    /// One of so many pieces, as it is.
    Plain { index: u8, pieces: u8 },
    /// In the clear, so that a relay can recombine without the content's key.
    Coded(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Piece {
    pub serial: u32,
    pub block: u32,
    pub encoding: Encoding,
    pub sealed: Bytes,
}

impl Piece {
    pub fn row(&self) -> Row {
        match &self.encoding {
            Encoding::Plain { index, pieces } => Row::plain((*pieces).into(), (*index).into(), self.sealed.clone()),
            Encoding::Coded(coefficients) => Row { coefficients: coefficients.clone(), fragment: self.sealed.clone() },
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Body {
    Piece(Piece),
    /// Asks for a report, when the last pieces may have been lost.
    Ping,
    Report(Report),
}

/// What can be read of a datagram before its MAC is checked.
#[derive(Clone, Copy)]
pub(super) struct Header {
    kind: u8,
    pub session: u32,
    pub number: u32,
}

impl Header {
    pub fn read(datagram: &[u8]) -> Option<Header> {
        let mut fields = Fields(datagram);
        let [kind] = fields.take()?;
        let session = fields.u32()?;
        let number = fields.u32()?;
        (datagram.len() <= DATAGRAM_BYTES).then_some(Header { kind, session, number })
    }

    pub fn is_report(self) -> bool {
        self.kind == REPORT
    }

    /// Reports and the rest go opposite ways, and are numbered apart.
    pub fn nonce(self) -> [u8; 12] {
        let mut nonce = [0; 12];
        nonce[0] = self.is_report().into();
        nonce[8..].copy_from_slice(&self.number.to_be_bytes());
        nonce
    }
}

pub(super) fn encode(key: &HopKey, session: u32, number: u32, body: &Body) -> Vec<u8> {
    let kind = match body {
        Body::Piece(Piece { encoding: Encoding::Plain { .. }, .. }) => PLAIN,
        Body::Piece(_) => CODED,
        Body::Ping => PING,
        Body::Report(_) => REPORT,
    };
    let mut out = Vec::with_capacity(DATAGRAM_BYTES);
    out.push(kind);
    out.extend([session, number].map(u32::to_be_bytes).as_flattened());
    match body {
        Body::Piece(Piece { serial, block, encoding, sealed }) => {
            out.extend([*serial, *block].map(u32::to_be_bytes).as_flattened());
            match encoding {
                Encoding::Plain { index, pieces } => out.extend([pieces, index]),
                Encoding::Coded(coefficients) => out.extend([coefficients.len() as u8].iter().chain(coefficients)),
            }
            out.extend_from_slice(sealed);
        }
        Body::Ping => {}
        Body::Report(Report { highest, received, held_micros, horizon, runs }) => {
            out.extend([*highest, *received, *held_micros, *horizon].map(u32::to_be_bytes).as_flattened());
            runs.iter().for_each(|run| out.extend(run.first.to_be_bytes().into_iter().chain([run.blocks, run.needed])));
        }
    }
    let tag = key.tag(Header { kind, session, number }.nonce(), &out);
    out.extend(tag);
    out
}

/// Nothing of the body is looked at unless the MAC is right.
pub(super) fn decode(key: &HopKey, datagram: &Bytes) -> Option<Body> {
    let header = Header::read(datagram)?;
    let (bytes, tag) = datagram.split_last_chunk()?;
    key.vouches(header.nonce(), bytes, tag)
        .then(|| read_body(header.kind, datagram.slice_ref(bytes.get(HEADER_BYTES..)?)))?
}

pub(super) fn read_body(kind: u8, body: Bytes) -> Option<Body> {
    let mut fields = Fields(&body);
    match kind {
        PLAIN | CODED => {
            let serial = fields.u32()?;
            let block = fields.u32()?;
            let [pieces] = fields.take()?;
            let encoding = match kind {
                PLAIN => Encoding::Plain { index: fields.take::<1>().filter(|[index]| *index < pieces)?[0], pieces },
                _ => Encoding::Coded(fields.0.split_off(..usize::from(pieces))?.into()),
            };
            (fields.0.len() == SEALED_BYTES)
                .then(|| Body::Piece(Piece { serial, block, encoding, sealed: body.slice_ref(fields.0) }))
        }
        PING => fields.end(Body::Ping),
        REPORT => {
            let highest = fields.u32()?;
            let received = fields.u32()?;
            let held_micros = fields.u32()?;
            let horizon = fields.u32()?;
            let run = |&[first @ .., blocks, needed]: &[u8; RUN_BYTES]| Run {
                first: u32::from_be_bytes(first),
                blocks,
                needed,
            };
            let (runs, rest) = fields.0.as_chunks();
            rest.is_empty().then(|| {
                Body::Report(Report { highest, received, held_micros, horizon, runs: runs.iter().map(run).collect() })
            })
        }
        _ => None,
    }
}

/// The bytes of a transfer that one of its blocks carries.
pub(super) fn span_of(block: usize, transfer_bytes: usize) -> std::ops::Range<usize> {
    block * BLOCK_BYTES..transfer_bytes.min((block + 1) * BLOCK_BYTES)
}
