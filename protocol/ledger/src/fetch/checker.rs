//! Checks the stream block by block as it goes past, holding no more of it than the ledger's rule does.

use std::sync::Arc;

use bytes::Bytes;
use skep_host::world::Compute;

use crate::chain::{Charter, Header, Position, Rule};
use crate::gossip::report_fork;
use crate::local::IndexEntry;
use crate::{Ledger, LedgerError, Result};

pub(crate) struct StreamChecker {
    charter: Charter,
    /// The end of the last block that passed.
    checked: Position,
    /// The stream offset of the next byte to take.
    next: u64,
    /// As much of the next header as has come.
    header: Vec<u8>,
    /// The block under way, once its header is whole.
    block: Option<(Header, Box<dyn Rule>)>,
}

#[derive(Debug, PartialEq)]
enum Fault {
    /// The owner has signed a block that follows another one than was here before it.
    Fork,
    Invalid(String),
}

/// Whether a block that `rule` has taken is the one that `header` promises.
pub(super) fn check_block(rule: Box<dyn Rule>, header: &Header) -> Result<(), String> {
    let (hash, _) = rule.follows(&header.previous)?;
    if hash == header.hash { Ok(()) } else { Err(format!("its hash is {hash}, but its owner signed {}", header.hash)) }
}

impl StreamChecker {
    pub fn new(charter: Charter, checked: Position) -> StreamChecker {
        StreamChecker { charter, checked, next: checked.offset, header: Vec::new(), block: None }
    }

    pub fn checked(&self) -> Position {
        self.checked
    }

    /// Takes the bytes that start at group `group`, skipping those it has had, and returns the blocks that they end.
    pub async fn feed(&mut self, ledger: &Arc<Ledger>, group: u64, bytes: Bytes) -> Result<Vec<IndexEntry>> {
        let seen = self.charter.bytes_before(group, self.next).min(bytes.len());
        let compute = ledger.host.compute.clone();
        // It goes to another thread, and comes back only if the bytes pass.
        let mut checker = std::mem::replace(self, StreamChecker::new(self.charter, self.checked));
        let job = ledger.host.offload(move || {
            let outcome = checker.take(&*compute, &bytes[seen..]);
            (checker, outcome)
        });
        let (checker, outcome) = job.await;
        let index = checker.checked.blocks;
        match outcome {
            Ok(entries) => {
                *self = checker;
                Ok(entries)
            }
            Err(Fault::Fork) => Err(report_fork(ledger, index, Some(ledger.state.latest())).await),
            Err(Fault::Invalid(fault)) => {
                Err(LedgerError::Invalid { height: self.charter.first_height + index, fault })
            }
        }
    }

    fn take(&mut self, compute: &dyn Compute, mut bytes: &[u8]) -> Result<Vec<IndexEntry>, Fault> {
        let mut entries = Vec::new();
        loop {
            let wanted = match &self.block {
                Some((header, _)) => self.checked.after(header).offset - self.next,
                None => (Header::BYTES - self.header.len()) as u64,
            };
            let (part, rest) = bytes.split_at(wanted.min(bytes.len() as u64) as usize);
            bytes = rest;
            self.next += part.len() as u64;
            match &mut self.block {
                Some((_, rule)) => rule.take(part),
                None => self.header.extend_from_slice(part),
            }
            if (part.len() as u64) < wanted {
                return Ok(entries);
            }
            match self.block.take() {
                Some((header, rule)) => {
                    check_block(rule, &header).map_err(Fault::Invalid)?;
                    entries.push(IndexEntry::of(&header, self.checked.offset));
                    self.checked = self.checked.after(&header);
                }
                None => self.block = Some((self.read_header(compute)?, self.charter.kind.rule())),
            }
        }
    }

    fn read_header(&mut self, compute: &dyn Compute) -> Result<Header, Fault> {
        let Position { blocks, offset, tip } = self.checked;
        match Header::verify(&self.charter, compute, blocks, offset, &std::mem::take(&mut self.header)) {
            Some(header) if header.previous == tip => Ok(header),
            Some(_) => Err(Fault::Fork),
            // The owner sealed these bytes, so in their history a block ends somewhere else.
            None if blocks > 0 => Err(Fault::Fork),
            None => Err(Fault::Invalid("its owner did not sign it".into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chain::testing::{Inline, charter, key};

    /// A block as it stands in the stream at `at`, which is moved past it.
    fn block(at: &mut Position, body: &[u8], signer: u8) -> Vec<u8> {
        let mut rule = charter().kind.rule();
        rule.take(body);
        let (hash, _) = rule.follows(&at.tip).unwrap();
        let header = Header { length: body.len() as u64, unix_secs: 0, previous: at.tip, hash };
        let signed = header.sign(&charter(), &key(signer), at.blocks, at.offset);
        *at = at.after(&header);
        [&signed, body].concat()
    }

    fn checker() -> StreamChecker {
        StreamChecker::new(charter(), Position::start(&charter()))
    }

    #[test]
    fn blocks_pass_wherever_the_stream_is_cut() {
        let mut end = Position::start(&charter());
        let stream = [&b"one"[..], b"", b"three"].map(|body| block(&mut end, body, 1)).concat();
        for size in [1, Header::BYTES, Header::BYTES + 3, stream.len()] {
            let mut checker = checker();
            let entries = stream.chunks(size).flat_map(|piece| checker.take(&Inline, piece).unwrap());
            assert_eq!(Vec::from_iter(entries.map(|entry| entry.offset)), [0, 144, 285], "pieces of {size}");
            assert_eq!(checker.checked(), end);
        }
    }

    #[test]
    fn a_fork_is_told_from_an_invalid_block() {
        let start = Position::start(&charter());
        let mut second = start;
        let first = block(&mut second, b"one", 1);
        let then = |mut at: Position| [first.clone(), block(&mut at, b"two", 1)].concat();
        let mut altered = then(second);
        *altered.last_mut().unwrap() ^= 1;
        for (case, stream, is_fork, blocks_passed) in [
            ("after another block", then(Position { tip: [9; 32].into(), ..second }), true, 1),
            ("signed for another place", then(Position { offset: 999, ..second }), true, 1),
            ("not the block that was signed", altered, false, 1),
            ("a first block from a stranger", block(&mut { start }, b"one", 2), false, 0),
        ] {
            let mut checker = checker();
            let fault = checker.take(&Inline, &stream).err().expect(case);
            assert_eq!(fault == Fault::Fork, is_fork, "{case}");
            assert_eq!(checker.checked().blocks, blocks_passed, "{case}");
        }
    }
}
