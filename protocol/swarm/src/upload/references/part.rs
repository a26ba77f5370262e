//! Something that an upload points to, and how a list of them is written down.

use skep_coding::manifest::Node as ManifestNode;
use skep_coding::{Address, Chunk, Node, Parent, Reference, replica};

use crate::download::parse_root;

/// The numbers are on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::upload) enum Kind {
    /// A bare chunk of the upload itself. Its children are wanted, and whatever they spell out points to.
    Bare = 1,
    /// A whole file of the upload itself. If it is a manifest's node, its forks and its entry are wanted.
    Contents = 2,
    /// A root with its replicas, its tree and whatever that points to.
    File = 3,
    /// A parent within a file, and all below it.
    Tree = 4,
    Chunk = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(in crate::upload) struct Part {
    pub kind: Kind,
    pub reference: Reference,
}

impl Part {
    pub fn plain(kind: Kind, address: Address) -> Part {
        Part { kind, reference: Reference { address, key: None } }
    }

    pub fn address(&self) -> Address {
        self.reference.address
    }

    /// Each is its kind, the length of its reference, and that reference.
    pub fn encode_all(parts: &[Part]) -> Vec<u8> {
        let mut bytes = Vec::new();
        for part in parts {
            let reference = part.reference.to_bytes();
            bytes.extend([part.kind as u8, reference.len() as u8]);
            bytes.extend(reference);
        }
        bytes
    }

    /// Stops at the first that cannot be read.
    pub fn decode_all(mut bytes: &[u8]) -> Vec<Part> {
        let kinds = [Kind::Bare, Kind::Contents, Kind::File, Kind::Tree, Kind::Chunk];
        let next = || {
            let head = bytes.split_off(..2)?;
            let kind = kinds.into_iter().find(|kind| *kind as u8 == head[0])?;
            Some(Part { kind, reference: bytes.split_off(..usize::from(head[1]))?.try_into().ok()? })
        };
        std::iter::from_fn(next).collect()
    }
}

/// Whether `chunk` is signed by a user, whose address then says nothing of its content.
pub(in crate::upload) fn is_signed(chunk: &Chunk) -> bool {
    chunk.is_single_owner() && !replica::is_replica(chunk)
}

/// Reads a chunk that came without a word on what it is. A parity's span can pass for a parent's, but it has bytes
/// after the last address.
pub(super) fn parse_bare(chunk: &Chunk) -> Option<Node> {
    let ends_cleanly = |parent: &Parent| {
        chunk.bytes().iter().skip(size_of::<u64>() + 32 * parent.addresses().len()).all(|it| *it == 0)
    };
    parse_root(chunk, None).ok().filter(|node| match node {
        Node::Parent(parent) => ends_cleanly(parent),
        Node::Leaf(_) => true,
    })
}

/// Whether a bare chunk may lead to others. It costs no look-up.
pub(in crate::upload) fn may_point(chunk: &Chunk) -> bool {
    is_signed(chunk)
        || match parse_bare(chunk) {
            Some(Node::Leaf(data)) => ManifestNode::begins(&data),
            Some(Node::Parent(_)) => true,
            None => false,
        }
}

/// The size of the file under a bare parent.
pub(in crate::upload) fn tree_size(chunk: &Chunk) -> Option<u64> {
    parse_bare(chunk).filter(|node| matches!(node, Node::Parent(_))).map(|node| node.size())
}
