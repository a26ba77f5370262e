//! The body of a framed download: its data in the API's [`framing`](crate::api::framing), then a line of JSON.

use bytes::{Buf, Bytes};

use crate::api::framing::{Decoded, Decoder};

/// As much as a trailer could hold.
const MAX_OUTCOME_BYTES: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Data(Bytes),
    Outcome(Vec<u8>),
}

/// Takes the body in pieces cut anywhere.
#[derive(Default)]
pub(crate) struct Frames {
    unread: Bytes,
    decoder: Decoder,
    state: State,
}

#[derive(Default)]
enum State {
    #[default]
    Data,
    Outcome(Vec<u8>),
    Ended,
}

impl Frames {
    /// Only once [`Frames::next`] has returned `None`.
    pub(crate) fn feed(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }

    /// `None` if it needs more of the body.
    pub(crate) fn next(&mut self) -> Result<Option<Part>, &'static str> {
        while !self.unread.is_empty() {
            match &mut self.state {
                State::Data => match self.decoder.decode(&mut self.unread) {
                    Some(Decoded::Data(data)) => return Ok(Some(Part::Data(data))),
                    Some(Decoded::End) => self.state = State::Outcome(Vec::new()),
                    None => {}
                },
                State::Outcome(line) if line.len() > MAX_OUTCOME_BYTES => return Err("its outcome is too long"),
                State::Outcome(line) => match self.unread.get_u8() {
                    b'\n' => {
                        let outcome = Part::Outcome(std::mem::take(line));
                        self.state = State::Ended;
                        return Ok(Some(outcome));
                    }
                    byte => line.push(byte),
                },
                State::Ended => return Err("it went on after its outcome"),
            }
        }
        Ok(None)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(body: &[u8], piece_bytes: usize) -> Result<Vec<Part>, &'static str> {
        let mut frames = Frames::default();
        let mut parts = Vec::new();
        for piece in body.chunks(piece_bytes) {
            frames.feed(Bytes::copy_from_slice(piece));
            while let Some(part) = frames.next()? {
                parts.push(part);
            }
        }
        Ok(parts)
    }

    #[test]
    fn a_body_may_be_cut_anywhere() {
        let body = b"\0\0\0\x03a\n\0\0\0\0\x02de\0\0\0\0{}\n";
        for piece_bytes in 1..=body.len() {
            let mut parts = parts(body, piece_bytes).unwrap();
            assert_eq!(parts.pop(), Some(Part::Outcome(b"{}".into())));
            let data = parts.into_iter().flat_map(|part| match part {
                Part::Data(data) => data,
                Part::Outcome(_) => panic!("a second outcome"),
            });
            assert_eq!(Vec::from_iter(data), b"a\n\0de");
        }
    }

    #[test]
    fn an_outcome_is_short_and_last() {
        assert!(parts(&vec![0; 2 * MAX_OUTCOME_BYTES], 1000).is_err());
        assert!(parts(b"\0\0\0\0{}\nx", 1000).is_err());
    }
}
