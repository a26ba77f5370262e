//! Dispersed replicas: a chunk that no parity protects, wrapped in single-owner chunks spread over the address space.

use std::sync::LazyLock;

use crate::chunk::{single_owner_address, zero_extended};
use crate::{Address, Chunk, ChunkError, Level, Owner, SHARD_BYTES, SecretKey};

/// Everyone knows this key, so anyone can make replicas and work out where they are.
static KEY: LazyLock<SecretKey> = LazyLock::new(|| {
    let mut bytes = [0; 32];
    bytes[0] = 1;
    SecretKey::from_bytes(&bytes).expect("2^248 is a valid scalar")
});

pub(crate) fn owner() -> Owner {
    KEY.public().owner()
}

/// Where the replicas of `original` are, in Bee's order: each level's list begins the next level's.
///
/// Very rarely the nonces run out, and the list is shorter than [`Level::replicas`].
pub fn addresses(original: &Address, level: Level) -> Vec<Address> {
    placements(original, level).into_iter().map(|placement| placement.address).collect()
}

/// The replicas of `original`, in the order of [`addresses`]. A single-owner chunk has none.
pub fn make(original: &Chunk, level: Level) -> Vec<Chunk> {
    if original.is_single_owner() {
        return Vec::new();
    }
    // Bee wraps the chunk padded to full length.
    let padded = Chunk::hashed(original.address(), zero_extended(original.bytes(), SHARD_BYTES));
    let sign = |placement: Placement| {
        Chunk::single_owner(&KEY, &placement.id, &padded).expect("the id is derived from a content-addressed chunk")
    };
    placements(&original.address(), level).into_iter().map(sign).collect()
}

/// The chunk inside `replica`, still padded, provided that it is the one at `original`.
pub fn unwrap(replica: &Chunk, original: &Address) -> Result<Chunk, ChunkError> {
    replica.wrapped().filter(|chunk| chunk.address() == *original).ok_or(ChunkError::NotReplica(*original))
}

struct Placement {
    /// The length of the shortest address prefix that no lower nonce has.
    rank: u8,
    id: [u8; 32],
    address: Address,
}

/// For each prefix of as many bits as the level's number, the lowest nonce whose address starts with it.
fn placements(original: &Address, level: Level) -> Vec<Placement> {
    let mut found: Vec<Placement> = Vec::with_capacity(level.replicas());
    // Bee never tries nonce 255.
    for nonce in 0..u8::MAX {
        if found.len() == level.replicas() {
            break;
        }
        let mut id = *original.as_bytes();
        id[0] = nonce;
        let address = single_owner_address(&id, &owner());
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
