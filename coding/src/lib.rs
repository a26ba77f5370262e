//! Swarm's storage format: chunks, file trees, parity, replicas and encryption.
//!
//! Bytes go in and bytes come out. Nothing here does I/O, reads a clock or draws randomness of its own.
//! A [`Splitter`] turns a file into [`Chunk`]s, and [`Node`] reads the tree back, one chunk at a time.
//! [`manifest`] names many files under one reference, and [`linear`] is the random linear code of ledgers and the
//! drive.
//!
//! ```
//! use skep_coding::{Level, Node, Splitter};
//!
//! let file: Vec<u8> = (0..10_000u32).flat_map(u32::to_le_bytes).collect();
//! let mut splitter = Splitter::new(Level::Medium, None);
//! let mut chunks = splitter.write(&file)?.chunks;
//! let finished = splitter.finish()?;
//! chunks.extend(finished.pieces.chunks);
//!
//! // Lose the first leaf, and make it again from the others and the parities.
//! let Node::Parent(root) = Node::parse(&finished.root, None)? else { panic!("the file has ten leaves") };
//! let find = |address| chunks.iter().find(|chunk| chunk.address() == address).cloned();
//! let mut group: Vec<_> = root.addresses().iter().copied().map(find).collect();
//! group[0] = None;
//! let recovered = root.recover(&group, &[0])?;
//! assert!(matches!(root.open_child(0, &recovered[0])?, Node::Leaf(bytes) if bytes == file[..4096]));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! `examples/recover.rs` does so for a whole file.

mod address;
mod chunk;
mod cipher;
mod erasure;
mod feed;
mod group;
mod kernel;
mod key;
mod level;
pub mod linear;
pub mod manifest;
mod pool;
mod record;
pub mod replica;
mod replica_key;
#[doc(hidden)]
pub mod seal;
mod shape;
mod split;
mod tree;

pub use address::{Address, Overlay, Owner, ParseError, Reference};
pub use chunk::{Chunk, ChunkError};
pub use feed::Feed;
pub use kernel::{KernelError, Kernels, keccak256, kernels};
pub use key::{KeyError, PublicKey, SecretKey, Signature};
pub use level::{Level, LevelError};
pub use record::{PeerRecord, RecordError};
pub use split::{Finished, Pieces, SplitError, Splitter};
pub use tree::{Node, Parent, TreeError};

/// Inner steps that the benchmarks time. They are no part of the API.
#[doc(hidden)]
pub mod bench {
    pub use crate::erasure::{encode, interpolate};
}

/// The most data that one chunk carries.
pub const MAX_PAYLOAD_BYTES: usize = 4096;
/// The size of the largest chunk: a single-owner chunk with a full payload.
pub const MAX_CHUNK_BYTES: usize = 4201;

const SPAN_BYTES: usize = 8;
/// A full content-addressed chunk, which is also the unit of erasure coding.
const SHARD_BYTES: usize = SPAN_BYTES + MAX_PAYLOAD_BYTES;
