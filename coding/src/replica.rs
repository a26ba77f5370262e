//! Dispersed replicas: a chunk that no parity protects, wrapped in single-owner chunks spread over the address space.

use crate::address::single_owner_address;
use crate::chunk::zero_extended;
use crate::replica_key::{CONTENT_KEY, SINGLE_OWNER_KEY, key_at};
use crate::{Address, Chunk, ChunkError, Level, MAX_PAYLOAD_BYTES, Node, SHARD_BYTES, SecretKey};

/// Where the replicas of the content chunk at `original` are, in Bee's order: each level's list begins the next
/// level's.
///
/// Very rarely the nonces run out, and the list is shorter than [`Level::replicas`].
pub fn addresses(original: &Address, level: Level) -> Vec<Address> {
    placements(original, level, &CONTENT_KEY).into_iter().map(|placement| placement.address).collect()
}

/// Like [`addresses`], for the single-owner chunk at `original`.
pub fn single_owner_addresses(original: &Address, level: Level) -> Vec<Address> {
    placements(original, level, &SINGLE_OWNER_KEY).into_iter().map(|placement| placement.address).collect()
}

/// The replicas of `original`, in the order of their addresses above. A single-owner chunk has them only if all of it
/// fits in a payload.
pub fn make(original: &Chunk, level: Level) -> Vec<Chunk> {
    let bytes = original.bytes();
    if level == Level::None || (original.is_single_owner() && bytes.len() > MAX_PAYLOAD_BYTES) {
        return Vec::new();
    }
    let (key, content) = if original.is_single_owner() {
        let leaf = Chunk::content([&(bytes.len() as u64).to_le_bytes()[..], bytes].concat().into());
        (&*SINGLE_OWNER_KEY, leaf.expect("its length was checked"))
    } else {
        // Bee wraps the chunk padded to full length.
        (&*CONTENT_KEY, Chunk::hashed(original.address(), zero_extended(bytes, SHARD_BYTES)))
    };
    let sign = |placement: Placement| {
        Chunk::single_owner(key, &placement.id, &content).expect("the id is derived from a content-addressed chunk")
    };
    placements(&original.address(), level, key).into_iter().map(sign).collect()
}

/// Whether `chunk` is signed with a replica key.
pub fn is_replica(chunk: &Chunk) -> bool {
    chunk.is_single_owner() && key_at(&chunk.address(), &chunk.bytes()[..32]).is_some()
}

/// The chunk that `replica` stands for. A content chunk is still padded.
pub fn original(replica: &Chunk) -> Option<Chunk> {
    let content = replica.wrapped()?;
    if key_at(&replica.address(), &replica.bytes()[..32])?.public() == CONTENT_KEY.public() {
        return Some(content);
    }
    let Node::Leaf(bytes) = Node::parse(&content, None).ok()? else { return None };
    Chunk::from_single_owner(bytes).ok()
}

/// The chunk that `replica` stands for, provided that it is the one at `address`.
pub fn unwrap(replica: &Chunk, address: &Address) -> Result<Chunk, ChunkError> {
    original(replica).filter(|chunk| chunk.address() == *address).ok_or(ChunkError::NotReplica(*address))
}

struct Placement {
    /// The length of the shortest address prefix that no lower nonce has.
    rank: u8,
    id: [u8; 32],
    address: Address,
}

/// For each prefix of as many bits as the level's number, the lowest nonce whose address starts with it.
fn placements(original: &Address, level: Level, key: &SecretKey) -> Vec<Placement> {
    let mut found: Vec<Placement> = Vec::with_capacity(level.replicas());
    // Bee never tries nonce 255.
    for nonce in 0..u8::MAX {
        if found.len() == level.replicas() {
            break;
        }
        let mut id = *original.as_bytes();
        id[0] = nonce;
        let address = single_owner_address(&id, &key.public().owner());
        let shared_bits =
            |other: &Placement| (other.address.as_bytes()[0] ^ address.as_bytes()[0]).leading_zeros() as u8;
        let rank = found.iter().map(shared_bits).max().unwrap_or(0) + 1;
        if rank <= level.number() {
            found.push(Placement { rank, id, address });
        }
    }
    found.sort_by_key(|placement| (placement.rank, placement.id[0]));
    found
}
