//! Reads the nodes of a file tree, and recovers the missing children of a parent.

use std::{fmt, ops::Range, sync::Arc};

use bytes::Bytes;

use crate::address::content_addresses;
use crate::chunk::zero_extended;
use crate::shape::{LEAF_SIZE, Scheme, Shape, repeated_positions};
use crate::{Address, Chunk, Level, SHARD_BYTES, SPAN_BYTES, cipher, erasure};

/// An encrypted chunk is written at full length. It stays valid when stripped of trailing zeros, but ciphertext does
/// not end in more zeros than this allows.
const MIN_ENCRYPTED_BYTES: usize = SHARD_BYTES - 32;

/// Why a tree cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TreeError {
    /// The chunk is valid, but is neither a leaf nor a parent.
    #[error("chunk {0} is not part of a file, or it is encrypted and the reference lacks its key")]
    NotANode(Address),
    /// The chunk does not decrypt to a leaf or a parent.
    #[error("the key does not open chunk {0}: check the second half of the reference")]
    WrongKey(Address),
    /// A child's size or level is not the one that its parent implies.
    #[error("the file is malformed: the size or redundancy level of chunk {0} does not fit its parent")]
    Misfit(Address),
    /// The caller named a position that the parent does not have.
    #[error("the parent has no such child at position {0}")]
    NoSuchPosition(usize),
    /// The caller gave a chunk that the parent does not list at that position.
    #[error("chunk {0} is not the one that its parent lists at that position")]
    WrongChunk(Address),
    /// More of the group must be fetched.
    #[error("only {present} chunks of a group are at hand, and recovery needs {needed}")]
    TooFewShards {
        /// The positions that are filled.
        present: usize,
        /// The group's data count.
        needed: usize,
    },
    /// The parities were not made from the data. Every shard matched its address, so the fault is the uploader's.
    #[error("the file is malformed: its parities do not yield chunk {0}")]
    BadParity(Address),
}

/// A chunk of a file tree, decrypted and understood.
#[derive(Clone, Debug)]
pub enum Node {
    /// File bytes.
    Leaf(Bytes),
    /// References to further nodes, and to their parities.
    Parent(Parent),
}

impl Node {
    /// Reads a chunk, after decrypting it if there is a key.
    ///
    /// Lengths come from the span, so zeros added to or stripped from the chunk's end make no difference. The format
    /// has no authentication: a wrong or missing key is usually noticed here, and otherwise names children that do
    /// not exist.
    pub fn parse(chunk: &Chunk, key: Option<&[u8; 32]>) -> Result<Node, TreeError> {
        let address = chunk.address();
        if chunk.is_single_owner() {
            return Err(TreeError::NotANode(address));
        }
        let error = if key.is_some() { TreeError::WrongKey(address) } else { TreeError::NotANode(address) };
        Node::decode(chunk.bytes(), key).ok_or(error)
    }

    fn decode(bytes: &Bytes, key: Option<&[u8; 32]>) -> Option<Node> {
        let mut span = *bytes.first_chunk::<SPAN_BYTES>()?;
        if let Some(key) = key {
            if bytes.len() < MIN_ENCRYPTED_BYTES {
                return None;
            }
            cipher::apply_to_span(key, &mut span);
        }
        let (scheme, size) = Scheme::from_span(span, key.is_some())?;
        let mut payload = zero_extended(&bytes.slice(SPAN_BYTES..), scheme.payload_bytes(size));
        if let Some(key) = key {
            let mut clear = payload.to_vec();
            cipher::apply_to_payload(key, &mut clear);
            payload = clear.into();
        }
        if size <= LEAF_SIZE {
            Some(Node::Leaf(payload))
        } else {
            Parent::decode(scheme, size, &payload).map(Node::Parent)
        }
    }

    /// The number of file bytes under this node.
    pub fn size(&self) -> u64 {
        match self {
            Node::Leaf(data) => data.len() as u64,
            Node::Parent(parent) => parent.size(),
        }
    }
}

/// An inner node, with its group of data children and parities. Clones share their memory.
#[derive(Clone)]
pub struct Parent(Arc<Contents>);

struct Contents {
    scheme: Scheme,
    size: u64,
    shape: Shape,
    addresses: Vec<Address>,
    /// One for each data child, or none in a plain tree.
    keys: Vec<[u8; 32]>,
}

impl Parent {
    fn decode(scheme: Scheme, size: u64, payload: &[u8]) -> Option<Parent> {
        let shape = scheme.shape(size);
        let mut words = payload.as_chunks::<32>().0.iter().copied();
        let mut addresses = Vec::with_capacity(shape.data_count + shape.parity_count);
        let mut keys = Vec::new();
        for position in 0..shape.data_count + shape.parity_count {
            // An address of zeros is padding: the span promises more children than the chunk lists.
            addresses.push(words.next().filter(|word| *word != [0; 32])?.into());
            if scheme.encrypted && position < shape.data_count {
                keys.push(words.next()?);
            }
        }
        Some(Parent(Arc::new(Contents { scheme, size, shape, addresses, keys })))
    }

    /// The redundancy level of the upload.
    pub fn level(&self) -> Level {
        self.0.scheme.level
    }

    /// The number of file bytes under this parent.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// The number of data children, which is also the number of shards that recovery needs.
    pub fn data_count(&self) -> usize {
        self.0.shape.data_count
    }

    /// The number of parities.
    pub fn parity_count(&self) -> usize {
        self.0.shape.parity_count
    }

    /// The group by position: data children, then parities. An address may occur more than once.
    pub fn addresses(&self) -> &[Address] {
        &self.0.addresses
    }

    /// The bytes under a data child, counted from this parent's first. The range is empty at any other position.
    pub fn child_range(&self, index: usize) -> Range<u64> {
        let offset = |index: usize| self.0.shape.child_size.saturating_mul(index as u64).min(self.size());
        offset(index)..offset(index.saturating_add(1))
    }

    /// Whether the position holds a leaf, rather than a parent or a parity.
    pub fn child_is_leaf(&self, index: usize) -> bool {
        (1..=LEAF_SIZE).contains(&self.child_size(index))
    }

    fn child_size(&self, index: usize) -> u64 {
        let range = self.child_range(index);
        range.end - range.start
    }

    /// Reads a data child. It must have the size and level that this parent implies, which bounds a tree's depth.
    pub fn open_child(&self, index: usize, chunk: &Chunk) -> Result<Node, TreeError> {
        if index >= self.data_count() {
            return Err(TreeError::NoSuchPosition(index));
        }
        self.check_position(index, chunk)?;
        let misfit = TreeError::Misfit(chunk.address());
        match Node::parse(chunk, self.0.keys.get(index)) {
            Ok(Node::Parent(parent)) if parent.level() != self.level() => Err(misfit),
            Ok(node) if node.size() == self.child_size(index) => Ok(node),
            _ => Err(misfit),
        }
    }

    fn check_position(&self, position: usize, chunk: &Chunk) -> Result<(), TreeError> {
        match self.addresses().get(position) {
            None => Err(TreeError::NoSuchPosition(position)),
            Some(&address) if address != chunk.address() => Err(TreeError::WrongChunk(chunk.address())),
            Some(_) if chunk.is_single_owner() => Err(TreeError::Misfit(chunk.address())),
            Some(_) => Ok(()),
        }
    }

    /// The chunks that fill more positions than the group has parities, and so get replicas of their own.
    pub fn repeated(&self) -> Vec<Address> {
        let positions = repeated_positions(self.addresses(), self.parity_count());
        positions.into_iter().map(|position| self.addresses()[position]).collect()
    }

    /// The chunks at the `wanted` positions, data or parity, each checked and at the length it was first written.
    ///
    /// `shards` holds the chunks at hand by position. One chunk counts for every position that has its address.
    pub fn recover(&self, shards: &[Option<Chunk>], wanted: &[usize]) -> Result<Vec<Chunk>, TreeError> {
        let addresses = self.addresses();
        if let Some(&position) = wanted.iter().find(|&&position| position >= addresses.len()) {
            return Err(TreeError::NoSuchPosition(position));
        }
        for (position, shard) in shards.iter().enumerate() {
            shard.as_ref().map_or(Ok(()), |chunk| self.check_position(position, chunk))?;
        }
        let shard_at = |(position, address): (usize, &Address)| {
            let in_place = shards.get(position).and_then(Option::as_ref);
            let chunk = in_place.or_else(|| shards.iter().flatten().find(|chunk| chunk.address() == *address));
            chunk.map(|chunk| zero_extended(chunk.bytes(), SHARD_BYTES))
        };
        let mut group: Vec<Option<Bytes>> = addresses.iter().enumerate().map(shard_at).collect();
        self.solve(&mut group, wanted)?;
        let chunk = |&position: &usize| {
            let shard = group[position].as_ref().expect("every wanted position is solved");
            Chunk::hashed(addresses[position], self.as_written(position, shard))
        };
        Ok(wanted.iter().map(chunk).collect())
    }

    /// Fills the wanted positions of `group` that are empty.
    fn solve(&self, group: &mut [Option<Bytes>], wanted: &[usize]) -> Result<(), TreeError> {
        let missing: Vec<usize> = (0..group.len()).filter(|at| group[*at].is_none() && wanted.contains(at)).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let present = group.iter().enumerate().filter_map(|(position, shard)| Some((position, shard.as_deref()?)));
        let (known, inputs): (Vec<usize>, Vec<&[u8]>) = present.take(self.data_count()).unzip();
        if known.len() < self.data_count() {
            return Err(TreeError::TooFewShards { present: known.len(), needed: self.data_count() });
        }
        let mut outputs = vec![0; missing.len() * SHARD_BYTES];
        erasure::interpolate(&known, &inputs, &missing, &mut outputs);
        let outputs = Bytes::from(outputs);
        let solved: Vec<&[u8]> = outputs.chunks_exact(SHARD_BYTES).collect();
        for ((&position, shard), address) in missing.iter().zip(&solved).zip(content_addresses(&solved)) {
            if address != self.addresses()[position] {
                return Err(TreeError::BadParity(self.addresses()[position]));
            }
            group[position] = Some(outputs.slice_ref(shard));
        }
        Ok(())
    }

    /// Cuts the padding off the shard of a plain data child.
    fn as_written(&self, position: usize, shard: &Bytes) -> Bytes {
        if self.0.scheme.encrypted || position >= self.data_count() {
            return shard.clone();
        }
        let length = SPAN_BYTES + self.0.scheme.payload_bytes(self.child_size(position));
        // Anything but zeros counts towards the address, so it has to stay.
        if shard[length..].iter().all(|&byte| byte == 0) { shard.slice(..length) } else { shard.clone() }
    }
}

impl fmt::Debug for Parent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Parent({} bytes, {}, {}+{})", self.size(), self.level(), self.data_count(), self.parity_count())
    }
}
