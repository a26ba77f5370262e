//! Gathers the children of one parent in a single buffer, where they are encrypted, coded and hashed together.

use bytes::Bytes;
use rand::Rng;
use rand_chacha::ChaCha20Rng;

use crate::address::content_addresses;
use crate::pool::{Buffer, Pool};
use crate::shape::{Scheme, repeated_positions};
use crate::{Address, Chunk, SHARD_BYTES, SPAN_BYTES, cipher, erasure};

/// A node of the tree that is not yet encrypted or hashed. That waits for its group, or until it proves to be the root.
pub(crate) struct Draft {
    /// The file bytes under the node.
    pub size: u64,
    pub payload: Vec<u8>,
}

/// The chunks of a finished group.
#[derive(Default)]
pub(crate) struct Shards {
    /// Data, then parities.
    pub chunks: Vec<Chunk>,
    /// The positions of those that need repeat replicas.
    pub repeated: Vec<usize>,
}

struct Child {
    size: u64,
    payload_bytes: usize,
}

/// The data children that a parent has so far.
pub(crate) struct Group {
    scheme: Scheme,
    /// A zero-padded shard for each child, in the clear.
    buffer: Buffer,
    children: Vec<Child>,
}

impl Group {
    /// An empty group that grows as children come.
    pub fn new(scheme: Scheme) -> Group {
        Group { scheme, buffer: Buffer::default(), children: Vec::new() }
    }

    /// An empty group with room for `data_count` children and their parities.
    pub fn with_capacity(scheme: Scheme, data_count: usize, pool: &Pool) -> Group {
        let buffer = pool.take((data_count + scheme.parities(data_count)) * SHARD_BYTES);
        Group { scheme, buffer, children: Vec::with_capacity(data_count) }
    }

    /// Adds the node with this payload, which lies over `size` file bytes.
    pub fn push(&mut self, size: u64, payload: &[u8]) {
        self.children.push(Child { size, payload_bytes: payload.len() });
        self.buffer.bytes.extend_from_slice(&self.scheme.span(size));
        self.buffer.bytes.extend_from_slice(payload);
        self.buffer.bytes.resize(self.children.len() * SHARD_BYTES, 0);
    }

    pub fn is_full(&self) -> bool {
        self.children.len() == self.scheme.max_data()
    }

    /// Finishes the group, giving its chunks and the node that moves up a layer.
    ///
    /// That node is the parent, except that an only child gets no parent and moves up itself.
    pub fn close(self, rng: Option<&mut ChaCha20Rng>) -> (Shards, Option<Draft>) {
        match self.children[..] {
            [] => (Shards::default(), None),
            [Child { size, payload_bytes }] => {
                let payload = self.buffer.bytes[SPAN_BYTES..][..payload_bytes].to_vec();
                (Shards::default(), Some(Draft { size, payload }))
            }
            _ => {
                let (shards, parent) = self.make_parent(rng);
                (shards, Some(parent))
            }
        }
    }

    fn make_parent(mut self, rng: Option<&mut ChaCha20Rng>) -> (Shards, Draft) {
        let data_count = self.children.len();
        let parity_count = self.scheme.parities(data_count);
        let keys: Vec<[u8; 32]> = rng.map_or_else(Vec::new, |rng| {
            let shards = self.buffer.bytes.chunks_exact_mut(SHARD_BYTES).zip(&self.children);
            shards.map(|(shard, child)| encrypt(shard, child.payload_bytes, rng)).collect()
        });

        self.buffer.bytes.resize((data_count + parity_count) * SHARD_BYTES, 0);
        let (data, parities) = self.buffer.bytes.split_at_mut(data_count * SHARD_BYTES);
        let data: Vec<&[u8]> = data.chunks_exact(SHARD_BYTES).collect();
        erasure::encode(self.scheme.level, self.scheme.encrypted, &data, parities);

        let buffer = Bytes::from(self.buffer);
        let addresses = content_addresses(&buffer.chunks_exact(SHARD_BYTES).collect::<Vec<_>>());
        let chunk = |(position, &address): (usize, &Address)| {
            let length = match self.children.get(position) {
                Some(child) if !self.scheme.encrypted => SPAN_BYTES + child.payload_bytes,
                _ => SHARD_BYTES,
            };
            let start = position * SHARD_BYTES;
            Chunk::hashed(address, buffer.slice(start..start + length))
        };
        let shards = Shards {
            chunks: addresses.iter().enumerate().map(chunk).collect(),
            repeated: repeated_positions(&addresses, parity_count),
        };

        let size = self.children.iter().map(|child| child.size).sum();
        let mut payload = Vec::with_capacity(self.scheme.payload_bytes(size));
        for (position, address) in addresses.iter().enumerate() {
            payload.extend_from_slice(address.as_bytes());
            payload.extend(keys.get(position).into_iter().flatten());
        }
        (shards, Draft { size, payload })
    }
}

impl Draft {
    /// The chunk and key of a node that belongs to no group.
    pub fn into_root(self, scheme: Scheme, rng: Option<&mut ChaCha20Rng>) -> (Chunk, Option<[u8; 32]>) {
        let mut bytes = [&scheme.span(self.size)[..], &self.payload].concat();
        let key = rng.map(|rng| {
            bytes.resize(SHARD_BYTES, 0);
            encrypt(&mut bytes, self.payload.len(), rng)
        });
        (Chunk::hashed(content_addresses(&[&bytes])[0], bytes.into()), key)
    }
}

/// Encrypts a shard under a fresh key, which it returns, and hides the payload's length with random filler.
fn encrypt(shard: &mut [u8], payload_bytes: usize, rng: &mut ChaCha20Rng) -> [u8; 32] {
    let mut key = [0; 32];
    rng.fill_bytes(&mut key);
    let (span, rest) = shard.split_at_mut(SPAN_BYTES);
    let (payload, filler) = rest.split_at_mut(payload_bytes);
    cipher::apply_to_span(&key, span);
    cipher::apply_to_payload(&key, payload);
    rng.fill_bytes(filler);
    key
}
