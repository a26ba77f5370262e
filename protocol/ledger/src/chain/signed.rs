//! What a ledger's owner signs: each block's header, each full group, and the head after every change.
//!
//! The blocks form one stream of `header ‖ block`, which is cut into groups wherever the boundaries fall.

use bytes::Bytes;
use skep_coding::{SecretKey, Signature};
use skep_host::fields::Fields;
use skep_host::world::Compute;

use super::{Charter, LARGEST_COUNT};
use crate::BlockHash;

const SIGNATURE_BYTES: usize = size_of::<Signature>();

fn message(charter: &Charter, purpose: &str, parts: &[&[u8]]) -> Vec<u8> {
    [purpose.as_bytes(), charter.id.as_bytes(), &parts.concat()].concat()
}

fn is_signed_by_owner(charter: &Charter, compute: &dyn Compute, message: &[u8], signature: &Signature) -> bool {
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
        Position { blocks: self.blocks + 1, offset: self.offset + header.stream_bytes(), tip: header.hash }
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
        let signature = key.sign(&message(charter, "skep-head-", &[&Head::fields(&end, &tail_digest)]));
        Head { end, tail_digest, signature }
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
        fields.end(head).filter(|_| is_sane && is_signed_by_owner(charter, compute, &signed, &head.signature))
    }
}

/// The hash that a group must have once it is decoded.
#[derive(Clone, Copy)]
pub(crate) struct Seal {
    pub digest: [u8; 32],
    signature: Signature,
}

impl Seal {
    pub const BYTES: usize = 32 + SIGNATURE_BYTES;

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
        let signed = Seal::message(charter, group, &seal.digest);
        fields.end(seal).filter(|_| is_signed_by_owner(charter, compute, &signed, &seal.signature))
    }
}

/// A full group that matches its seal.
pub(crate) struct Group {
    pub bytes: Bytes,
    pub seal: Seal,
    /// Whether it was rebuilt from coded fragments.
    pub decoded: bool,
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
    pub const BYTES: usize = 8 + 4 + 32 + 32 + SIGNATURE_BYTES;

    /// Of the header and its block together.
    pub fn stream_bytes(&self) -> u64 {
        Header::BYTES as u64 + self.length
    }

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
        let length = fields.u64().filter(|length| *length < LARGEST_COUNT)?;
        let unix_secs = fields.u32()?;
        let header = Header { length, unix_secs, previous: fields.take()?.into(), hash: fields.take()?.into() };
        let signature = fields.take()?.into();
        let signed = header.message(charter, index, offset);
        fields.end(header).filter(|_| is_signed_by_owner(charter, compute, &signed, &signature))
    }
}
