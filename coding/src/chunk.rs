//! Chunks that are known to match their address.

use std::fmt;

use bytes::Bytes;

use crate::address::{content_addresses, single_owner_address};
use crate::replica_key::{self, CONTENT_KEY};
use crate::{Address, MAX_CHUNK_BYTES, Owner, SHARD_BYTES, SPAN_BYTES, SecretKey, Signature, keccak256};

/// The id and signature that precede the wrapped chunk in a single-owner chunk.
const HEADER_BYTES: usize = 32 + 65;
const _: () = assert!(HEADER_BYTES + SHARD_BYTES == MAX_CHUNK_BYTES);

/// Why bytes are not the chunk that they were said to be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ChunkError {
    /// The length is out of range.
    #[error("a chunk of this kind has {min} to {max} bytes, but this one has {found}")]
    Size {
        /// The length given.
        found: usize,
        /// The least allowed.
        min: usize,
        /// The most allowed.
        max: usize,
    },
    /// The bytes belong to another address.
    #[error("the chunk's bytes do not match the address {0}")]
    Mismatch(Address),
    /// No key can be recovered.
    #[error("the single-owner chunk's signature is not valid")]
    Signature,
    /// The replica key is public, so it may sign only under ids that are tied to the content.
    #[error("the chunk is signed with the replica key, but its id does not match the chunk that it wraps")]
    ReplicaId,
    /// Only a content-addressed chunk can be wrapped.
    #[error("a single-owner chunk cannot wrap another single-owner chunk")]
    Nested,
    /// The chunk does not wrap the original that was asked for.
    #[error("the chunk is not a replica of {0}")]
    NotReplica(Address),
}

/// A content-addressed or single-owner chunk. Making one computes or checks its address.
#[derive(Clone, PartialEq, Eq)]
pub struct Chunk {
    address: Address,
    bytes: Bytes,
    /// Present in a single-owner chunk, so that unwrapping needs no hashing.
    wrapped_address: Option<Address>,
}

impl Chunk {
    /// Makes a content-addressed chunk from `span ‖ payload`.
    pub fn content(bytes: Bytes) -> Result<Chunk, ChunkError> {
        check_size(&bytes, SPAN_BYTES, SHARD_BYTES)?;
        Ok(Chunk::hashed(content_addresses(&[&bytes])[0], bytes))
    }

    /// A content-addressed chunk whose address the caller has computed.
    pub(crate) fn hashed(address: Address, bytes: Bytes) -> Chunk {
        Chunk { address, bytes, wrapped_address: None }
    }

    /// Signs `wrapped` into the single-owner chunk that `key` has under `id`.
    pub fn single_owner(key: &SecretKey, id: &[u8; 32], wrapped: &Chunk) -> Result<Chunk, ChunkError> {
        if wrapped.is_single_owner() {
            return Err(ChunkError::Nested);
        }
        let owner = key.public().owner();
        check_replica_id(&owner, id, &wrapped.address)?;
        let signature = key.sign(&keccak256(&[id, wrapped.address.as_bytes()]));
        Ok(Chunk {
            address: single_owner_address(id, &owner),
            bytes: [&id[..], signature.as_bytes(), &wrapped.bytes].concat().into(),
            wrapped_address: Some(wrapped.address),
        })
    }

    /// Reads `id ‖ signature ‖ span ‖ payload`. The address follows from the owner that the signature yields.
    pub fn from_single_owner(bytes: Bytes) -> Result<Chunk, ChunkError> {
        check_size(&bytes, HEADER_BYTES + SPAN_BYTES, MAX_CHUNK_BYTES)?;
        let (id, signature) = bytes[..HEADER_BYTES].split_at(32);
        let wrapped_address = content_addresses(&[&bytes[HEADER_BYTES..]])[0];
        let message = keccak256(&[id, wrapped_address.as_bytes()]);
        let signer = Signature::try_from(signature).ok().and_then(|signature| signature.recover(&message));
        let owner = signer.ok_or(ChunkError::Signature)?.owner();
        check_replica_id(&owner, id, &wrapped_address)?;
        Ok(Chunk { address: single_owner_address(id, &owner), bytes, wrapped_address: Some(wrapped_address) })
    }

    /// Checks that `bytes` are a chunk of either kind at `address`.
    pub fn verify(address: Address, bytes: Bytes) -> Result<Chunk, ChunkError> {
        let content_address = is_content_sized(&bytes).then(|| content_addresses(&[&bytes])[0]);
        Chunk::verify_hashed(address, bytes, content_address)
    }

    /// Does [`Chunk::verify`] for each claim, in order, hashing them together on the calling thread.
    pub fn verify_batch(claims: Vec<(Address, Bytes)>) -> Vec<Result<Chunk, ChunkError>> {
        let contents: Vec<&[u8]> =
            claims.iter().map(|(_, bytes)| &bytes[..]).filter(|bytes| is_content_sized(bytes)).collect();
        let mut hashes = content_addresses(&contents).into_iter();
        let verify = |(address, bytes): (Address, Bytes)| {
            let content_address = if is_content_sized(&bytes) { hashes.next() } else { None };
            Chunk::verify_hashed(address, bytes, content_address)
        };
        claims.into_iter().map(verify).collect()
    }

    /// Nothing tags a chunk's kind, so bytes that do not hash to the address get a second try as a single-owner chunk.
    fn verify_hashed(address: Address, bytes: Bytes, content_address: Option<Address>) -> Result<Chunk, ChunkError> {
        if content_address == Some(address) {
            return Ok(Chunk::hashed(address, bytes));
        }
        check_size(&bytes, SPAN_BYTES, MAX_CHUNK_BYTES)?;
        if let Some(replica) = Chunk::sign_again(&address, &bytes).filter(|replica| replica.bytes == bytes) {
            return Ok(replica);
        }
        Chunk::from_single_owner(bytes)
            .ok()
            .filter(|chunk| chunk.address == address)
            .ok_or(ChunkError::Mismatch(address))
    }

    /// A replica's key is known and signing is deterministic, and to sign takes a third of the time of a recovery.
    fn sign_again(address: &Address, bytes: &Bytes) -> Option<Chunk> {
        let id = bytes.first_chunk().filter(|_| bytes.len() > HEADER_BYTES)?;
        let key = replica_key::key_at(address, id)?;
        Chunk::single_owner(key, id, &Chunk::content(bytes.slice(HEADER_BYTES..)).ok()?).ok()
    }

    /// Where `owner`'s single-owner chunk with this `id` is stored.
    pub fn single_owner_address(id: &[u8; 32], owner: &Owner) -> Address {
        single_owner_address(id, owner)
    }

    /// Where the chunk is stored.
    pub fn address(&self) -> Address {
        self.address
    }

    /// The chunk as it is stored and sent.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Whether the address comes from an owner and an id, not from the content.
    pub fn is_single_owner(&self) -> bool {
        self.wrapped_address.is_some()
    }

    /// The content-addressed chunk inside a single-owner chunk.
    pub fn wrapped(&self) -> Option<Chunk> {
        self.wrapped_address.map(|address| Chunk::hashed(address, self.bytes.slice(HEADER_BYTES..)))
    }

    /// A copy with bytes of its own, so that keeping it does not keep a large shared buffer alive.
    pub fn detached(&self) -> Chunk {
        Chunk { bytes: Bytes::copy_from_slice(&self.bytes), ..*self }
    }
}

impl fmt::Debug for Chunk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = if self.is_single_owner() { "single-owner" } else { "content" };
        write!(f, "Chunk({}, {kind}, {} bytes)", self.address, self.bytes.len())
    }
}

/// The first `length` bytes, with zeros for any that are missing. Trailing zeros do not count towards an address.
pub(crate) fn zero_extended(bytes: &Bytes, length: usize) -> Bytes {
    if bytes.len() >= length {
        return bytes.slice(..length);
    }
    let mut extended = vec![0; length];
    extended[..bytes.len()].copy_from_slice(bytes);
    extended.into()
}

fn is_content_sized(bytes: &[u8]) -> bool {
    (SPAN_BYTES..=SHARD_BYTES).contains(&bytes.len())
}

fn check_size(bytes: &[u8], min: usize, max: usize) -> Result<(), ChunkError> {
    let found = bytes.len();
    if (min..=max).contains(&found) { Ok(()) } else { Err(ChunkError::Size { found, min, max }) }
}

fn check_replica_id(owner: &Owner, id: &[u8], wrapped: &Address) -> Result<(), ChunkError> {
    // The first byte of a replica's id is its nonce.
    let is_misnamed = *owner == CONTENT_KEY.public().owner() && id[1..] != wrapped.as_bytes()[1..];
    if is_misnamed { Err(ChunkError::ReplicaId) } else { Ok(()) }
}
