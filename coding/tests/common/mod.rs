//! An in-memory store, with a writer and a reader of whole files.

#![allow(dead_code, reason = "each test binary uses a part")]

use std::collections::BTreeMap;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_coding::{Address, Chunk, Level, Node, Parent, Pieces, Reference, Splitter};

pub type Store = BTreeMap<Address, Chunk>;

/// All that a splitter gave for one file.
pub struct Upload {
    pub pieces: Pieces,
    pub root: Chunk,
    pub reference: Reference,
}

impl Upload {
    /// The tree's chunks, with no replicas.
    pub fn store(&self) -> Store {
        self.pieces.chunks.iter().chain([&self.root]).map(|chunk| (chunk.address(), chunk.clone())).collect()
    }

    pub fn root_parent(&self) -> Parent {
        match Node::parse(&self.root, self.reference.key.as_ref()).unwrap() {
            Node::Parent(parent) => parent,
            Node::Leaf(_) => panic!("the file is a single leaf"),
        }
    }
}

pub fn split<'a>(writes: impl IntoIterator<Item = &'a [u8]>, level: Level, seed: Option<[u8; 32]>) -> Upload {
    let mut splitter = Splitter::new(level, seed);
    let mut size = 0;
    let written = writes.into_iter().inspect(|data| size += data.len() as u64);
    let mut batches: Vec<Pieces> = written.map(|data| splitter.write(data).unwrap()).collect();
    let finished = splitter.finish().unwrap();
    assert_eq!(finished.size, size);
    batches.push(finished.pieces);
    let mut pieces = Pieces::default();
    for batch in batches {
        pieces.chunks.extend(batch.chunks);
        pieces.repeat_replicas.extend(batch.repeat_replicas);
    }
    Upload { pieces, root: finished.root, reference: finished.reference }
}

/// Reads a file. Given a seed, each group loses as many chunks as it has parities, a data chunk among them, and they
/// must be recovered byte for byte.
pub fn read(store: &Store, reference: &Reference, loss_seed: Option<u64>) -> Vec<u8> {
    let root = Node::parse(&store[&reference.address], reference.key.as_ref()).unwrap();
    let mut data = Vec::new();
    read_node(store, &root, &mut loss_seed.map(ChaCha8Rng::seed_from_u64), &mut data);
    data
}

fn read_node(store: &Store, node: &Node, losses: &mut Option<ChaCha8Rng>, data: &mut Vec<u8>) {
    let parent = match node {
        Node::Leaf(bytes) => return data.extend_from_slice(bytes),
        Node::Parent(parent) => parent,
    };
    let mut shards: Vec<Option<Chunk>> =
        parent.addresses().iter().map(|address| Some(store[address].clone())).collect();
    if let Some(rng) = losses {
        let mut lost: Vec<usize> = (0..shards.len()).collect();
        let lost_data = rng.next_u32() as usize % parent.data_count();
        lost.sort_by_cached_key(|&position| (position != lost_data, rng.next_u32()));
        lost.truncate(parent.parity_count());
        lost.iter().for_each(|&position| shards[position] = None);
        for (&position, chunk) in lost.iter().zip(parent.recover(&shards, &lost).unwrap()) {
            assert_eq!(chunk, store[&parent.addresses()[position]]);
            shards[position] = Some(chunk);
        }
    }
    let start = data.len() as u64;
    for (index, shard) in shards.iter().enumerate().take(parent.data_count()) {
        let child = parent.open_child(index, shard.as_ref().unwrap()).unwrap();
        assert_eq!(parent.child_is_leaf(index), matches!(child, Node::Leaf(_)));
        let before = data.len() as u64;
        read_node(store, &child, losses, data);
        assert_eq!(parent.child_range(index), before - start..data.len() as u64 - start);
    }
}

/// The first bytes of SplitMix64 from state 0.
pub fn mix(length: usize) -> Vec<u8> {
    let word = |step: u64| {
        let mut z = step.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        (z ^ (z >> 31)).to_le_bytes()
    };
    (1..).flat_map(word).take(length).collect()
}

pub fn content(span: u64, payload: &[u8]) -> Chunk {
    Chunk::content([&span.to_le_bytes(), payload].concat().into()).unwrap()
}
