//! Checks the stream block by block as it goes past, holding no more of it than the ledger's rule does.

use std::sync::Arc;

use bytes::Bytes;
use skep_host::world::Compute;

use crate::LedgerError;
use crate::archive::Entry;
use crate::charter::Charter;
use crate::error::Result;
use crate::kind::Rule;
use crate::signed::{Header, Position};
use crate::state::Ledger;

pub(crate) struct Intake {
    charter: Charter,
    /// The end of the last block that passed.
    pub checked: Position,
    /// The stream offset of the next byte to take.
    next: u64,
    header: Vec<u8>,
    block: Option<(Header, Box<dyn Rule>)>,
}

enum Fault {
    /// The owner has signed a block that follows another one than was here before it.
    Fork,
    Invalid(String),
}

/// Whether a block that `rule` has taken is the one that `header` promises.
pub(crate) fn check_block(rule: Box<dyn Rule>, header: &Header) -> Result<(), String> {
    let (hash, _) = rule.follows(&header.previous)?;
    if hash == header.hash { Ok(()) } else { Err(format!("its hash is {hash}, but its owner signed {}", header.hash)) }
}

impl Intake {
    pub fn new(charter: Charter, checked: Position) -> Intake {
        Intake { charter, checked, next: checked.offset, header: Vec::new(), block: None }
    }

    /// Takes the bytes that start at group `group`, skipping those it has had, and returns the blocks that they end.
    pub async fn feed(&mut self, ledger: &Arc<Ledger>, group: u64, bytes: Bytes) -> Result<Vec<Entry>> {
        let seen = self.next.saturating_sub(self.charter.start_of(group)).min(bytes.len() as u64) as usize;
        let (mut intake, compute) =
            (std::mem::replace(self, Intake::new(self.charter, self.checked)), ledger.host.compute.clone());
        let job = ledger.host.offload(move || {
            let outcome = intake.take(&*compute, &bytes[seen..]);
            (intake, outcome)
        });
        let (intake, outcome) = job.await;
        let index = intake.checked.blocks;
        match outcome {
            Ok(entries) => {
                *self = intake;
                Ok(entries)
            }
            Err(Fault::Fork) => Err(ledger.note_fork(index.saturating_sub(1), Some(ledger.latest())).await),
            Err(Fault::Invalid(fault)) => {
                Err(LedgerError::Invalid { height: self.charter.first_height + index, fault })
            }
        }
    }

    fn take(&mut self, compute: &dyn Compute, mut bytes: &[u8]) -> Result<Vec<Entry>, Fault> {
        let mut entries = Vec::new();
        loop {
            let wanted = match &self.block {
                Some((header, _)) => self.checked.after(header).offset - self.next,
                None => (Header::BYTES - self.header.len()) as u64,
            };
            let (part, rest) = bytes.split_at(wanted.min(bytes.len() as u64) as usize);
            (bytes, self.next) = (rest, self.next + part.len() as u64);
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
                    entries.push(Entry::of(&header, self.checked.offset));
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
