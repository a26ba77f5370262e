//! What a ledger's owner signs: each block's header, each full group, and the head after every change.
//!
//! The blocks form one stream of `header ‖ block`, which is cut into groups wherever the boundaries fall.

use skep_coding::{SecretKey, Signature};
use skep_host::fields::Fields;
use skep_host::world::Compute;

use crate::BlockHash;
use crate::charter::{Charter, LARGEST_COUNT};

fn message(charter: &Charter, purpose: &str, parts: &[&[u8]]) -> Vec<u8> {
    [purpose.as_bytes(), charter.id.as_bytes(), &parts.concat()].concat()
}

fn is_owners(charter: &Charter, compute: &dyn Compute, message: &[u8], signature: &Signature) -> bool {
    compute.recover(message, signature) == Some(charter.owner)
}

/// A point of the chain between two blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub blocks: u64,
    pub offset: u64,
    /// The hash of the block before it.
    pub tip: BlockHash,
}

impl Position {
    pub fn start(charter: &Charter) -> Position {
        Position { blocks: 0, offset: 0, tip: charter.anchor }
    }

    pub fn after(&self, header: &Header) -> Position {
        Position {
            blocks: self.blocks + 1,
            offset: self.offset + Header::BYTES as u64 + header.length,
            tip: header.hash,
        }
    }

    /// The height of the block before it.
    pub fn height(&self, charter: &Charter) -> Option<u64> {
        self.blocks.checked_sub(1).map(|index| charter.first_height + index)
    }

    /// The size of the blocks before it, without their headers.
    pub fn chain_bytes(&self) -> u64 {
        self.offset.saturating_sub(self.blocks.saturating_mul(Header::BYTES as u64))
    }
}

/// The end of the chain at some time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Head {
    pub end: Position,
    /// Of the bytes after the last full group.
    pub tail_digest: [u8; 32],
    signature: Signature,
}

impl Head {
    fn fields(end: &Position, tail_digest: &[u8; 32]) -> Vec<u8> {
        [&end.blocks.to_be_bytes()[..], &end.offset.to_be_bytes(), end.tip.as_bytes(), tail_digest].concat()
    }

    pub fn sign(charter: &Charter, key: &SecretKey, end: Position, tail_digest: [u8; 32]) -> Head {
        Head {
            end,
            tail_digest,
            signature: key.sign(&message(charter, "skep-head-", &[&Head::fields(&end, &tail_digest)])),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&Head::fields(&self.end, &self.tail_digest)[..], self.signature.as_bytes()].concat()
    }

    pub fn verify(charter: &Charter, compute: &dyn Compute, bytes: &[u8]) -> Option<Head> {
        let mut fields = Fields(bytes);
        let end = Position { blocks: fields.u64()?, offset: fields.u64()?, tip: fields.take()?.into() };
        let head = Head { end, tail_digest: fields.take()?, signature: fields.take()?.into() };
        let signed = message(charter, "skep-head-", &[&Head::fields(&end, &head.tail_digest)]);
        let is_sane = end.blocks.max(end.offset) < LARGEST_COUNT;
        fields.end(head).filter(|_| is_sane && is_owners(charter, compute, &signed, &head.signature))
    }
}

/// The hash that a group must have once it is decoded.
#[derive(Clone, Copy)]
pub(crate) struct Seal {
    pub digest: [u8; 32],
    signature: Signature,
}

impl Seal {
    pub const BYTES: usize = 32 + 65;

    fn message(charter: &Charter, group: u64, digest: &[u8; 32]) -> Vec<u8> {
        message(charter, "skep-seal-", &[&group.to_be_bytes(), digest])
    }

    pub fn sign(charter: &Charter, key: &SecretKey, group: u64, digest: [u8; 32]) -> Seal {
        Seal { digest, signature: key.sign(&Seal::message(charter, group, &digest)) }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.digest[..], self.signature.as_bytes()].concat()
    }

    pub fn verify(charter: &Charter, compute: &dyn Compute, group: u64, bytes: &[u8]) -> Option<Seal> {
        let mut fields = Fields(bytes);
        let seal = Seal { digest: fields.take()?, signature: fields.take()?.into() };
        fields
            .end(seal)
            .filter(|_| is_owners(charter, compute, &Seal::message(charter, group, &seal.digest), &seal.signature))
    }
}

/// What stands before a block in the stream. Its signature covers its place, so a reader need not trust whoever told
/// it where to look.
#[derive(Clone, Copy)]
pub(crate) struct Header {
    pub length: u64,
    pub unix_secs: u32,
    pub previous: BlockHash,
    pub hash: BlockHash,
}

impl Header {
    pub const BYTES: usize = 8 + 4 + 32 + 32 + 65;

    fn fields(&self) -> Vec<u8> {
        [&self.length.to_be_bytes()[..], &self.unix_secs.to_be_bytes(), self.previous.as_bytes(), self.hash.as_bytes()]
            .concat()
    }

    fn message(&self, charter: &Charter, index: u64, offset: u64) -> Vec<u8> {
        message(charter, "skep-block-", &[&index.to_be_bytes(), &offset.to_be_bytes(), &self.fields()])
    }

    pub fn sign(&self, charter: &Charter, key: &SecretKey, index: u64, offset: u64) -> Vec<u8> {
        [&self.fields()[..], key.sign(&self.message(charter, index, offset)).as_bytes()].concat()
    }

    pub fn verify(charter: &Charter, compute: &dyn Compute, index: u64, offset: u64, bytes: &[u8]) -> Option<Header> {
        let mut fields = Fields(bytes);
        let (length, unix_secs) = (fields.u64().filter(|length| *length < LARGEST_COUNT)?, fields.u32()?);
        let header = Header { length, unix_secs, previous: fields.take()?.into(), hash: fields.take()?.into() };
        let signature = fields.take()?.into();
        fields.end(header).filter(|_| is_owners(charter, compute, &header.message(charter, index, offset), &signature))
    }
}
