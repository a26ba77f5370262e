//! The units of a link's stream: four bytes, of a kind and a 24-bit number, and for two kinds that many bytes more.
//!
//! Version 1 has only [`Segment::Whole`].

use skep_proto::limits::{FRAME_BYTES, PROTOCOL_ID};

pub(crate) const HEADER_BYTES: usize = 4;
const _: () = assert!(FRAME_BYTES < 1 << 24);

/// Which link protocol a stream speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Version {
    One,
    Two,
}

impl Version {
    pub const fn protocol(self) -> &'static str {
        match self {
            Version::One => PROTOCOL_ID,
            Version::Two => "/skep/link/2",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    /// A frame of this length follows.
    Whole(usize),
    /// The next parts make up a frame of this length.
    Begin(usize),
    /// This many bytes of that frame follow.
    Part(usize),
    Ping,
    /// Answers this many pings. With none, it says that bulk data is still coming in.
    Pong(usize),
    /// The sender trusts the receiver, and now takes identify, relay and DCUtR streams on this connection.
    Welcome,
    /// What the dialler will call this relayed link when it moves it.
    Name(usize),
    /// The rest comes on the stream that the link has moved to.
    Moved,
}

impl Segment {
    pub const LARGEST_NUMBER: usize = (1 << 24) - 1;

    pub fn encode(self) -> [u8; HEADER_BYTES] {
        let header = |kind: u32, number: usize| (kind << 24 | number as u32).to_be_bytes();
        match self {
            Segment::Whole(length) => header(0, length),
            Segment::Begin(length) => header(1, length),
            Segment::Part(length) => header(2, length),
            Segment::Ping => header(3, 0),
            Segment::Pong(count) => header(4, count),
            Segment::Welcome => header(5, 0),
            Segment::Name(name) => header(6, name),
            Segment::Moved => header(7, 0),
        }
    }

    pub fn decode(header: [u8; HEADER_BYTES], version: Version) -> Option<Segment> {
        let number = u32::from_be_bytes(header) as usize & Segment::LARGEST_NUMBER;
        Some(match header[0] {
            0 => Segment::Whole(number),
            _ if version == Version::One => return None,
            1 => Segment::Begin(number),
            2 => Segment::Part(number),
            3 => Segment::Ping,
            4 => Segment::Pong(number),
            5 => Segment::Welcome,
            6 => Segment::Name(number),
            7 => Segment::Moved,
            _ => return None,
        })
    }
}
