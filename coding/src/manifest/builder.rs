//! Builds a trie in memory, with every quirk of Bee's insertion: the order of the paths shows in the bytes.

use super::{
    EDGE, KEY_BYTES, MAX_NODE_BYTES, MAX_PATH_BYTES, MAX_PREFIX_BYTES, METADATA, ManifestError, SEPARATOR, VALUE,
};
use super::{metadata, obfuscate, version};
use crate::Reference;

/// About half a million files.
const MEMORY_BYTES: usize = 192 << 20;
const ROOT: usize = 0;

#[derive(Default)]
struct TrieNode {
    /// What its parent's fork adds to the path.
    prefix: Vec<u8>,
    /// The type bits, but for the one that says it has forks.
    flags: u8,
    metadata: Vec<u8>,
    /// The length of its references: 32, 64 if they are encrypted, or 0 until one is known.
    width: usize,
    entry: Vec<u8>,
    /// Indices into the builder's nodes, in the order of their first bytes.
    children: Vec<usize>,
    /// Its reference, once it has been stored.
    stored_at: Vec<u8>,
}

impl TrieNode {
    /// Bee does not count a slash at the very start.
    fn set_separator_bit(&mut self, path: &[u8]) {
        let has_separator = path.iter().position(|byte| *byte == b'/').is_some_and(|index| index > 0);
        self.flags = self.flags & !SEPARATOR | if has_separator { SEPARATOR } else { 0 };
    }
}

/// A manifest in the making.
pub struct Builder {
    // A flat list, so that a deep trie needs no recursion, not even to be dropped.
    nodes: Vec<TrieNode>,
    entry_width: usize,
    /// What the paths, entries and metadata take in memory.
    bytes: usize,
}

impl Default for Builder {
    fn default() -> Builder {
        Builder { nodes: vec![TrieNode::default()], entry_width: 0, bytes: 0 }
    }
}

impl Builder {
    /// Stores `entry` at `path`, in place of any earlier one. Metadata values need not be UTF-8.
    ///
    /// [`super::ROOT_PATH`] takes no entry in a file's or folder's manifest, and one of zeros in a feed's.
    pub fn insert(
        &mut self,
        path: &[u8],
        entry: Option<Reference>,
        metadata: &[(&str, &[u8])],
    ) -> Result<(), ManifestError> {
        if !(1..=MAX_PATH_BYTES).contains(&path.len()) {
            return Err(ManifestError::PathLength);
        }
        let entry = entry.map(|entry| entry.to_bytes()).unwrap_or_default();
        let metadata = metadata::encode(metadata)?;
        if !entry.is_empty() && ![0, entry.len()].contains(&self.entry_width) {
            return Err(ManifestError::MixedReferences);
        }
        self.bytes += path.len() + 2 * entry.len() + metadata.len();
        if self.bytes + self.nodes.len() * size_of::<TrieNode>() > MEMORY_BYTES {
            return Err(ManifestError::TooManyFiles);
        }
        self.entry_width = self.entry_width.max(entry.len());

        let mut at = ROOT;
        let mut rest = path;
        loop {
            if self.nodes[at].width == 0 {
                self.nodes[at].width = entry.len();
            }
            if rest.is_empty() {
                break;
            }
            at = self.descend(at, rest);
            rest = &rest[self.nodes[at].prefix.len()..];
        }
        let node = &mut self.nodes[at];
        node.entry = entry;
        node.flags |= VALUE;
        if !metadata.is_empty() {
            node.metadata = metadata;
            node.flags |= METADATA;
        }
        Ok(())
    }

    /// The child of `parent` whose whole prefix starts `rest`, made or split off if need be.
    fn descend(&mut self, parent: usize, rest: &[u8]) -> usize {
        let width = self.nodes[parent].width;
        let new = self.nodes.len();
        let found = self.nodes[parent].children.binary_search_by_key(&rest[0], |&child| self.nodes[child].prefix[0]);
        let position = match found {
            Ok(position) => position,
            Err(position) => {
                let piece = &rest[..rest.len().min(MAX_PREFIX_BYTES)];
                self.nodes.push(TrieNode { prefix: piece.to_vec(), width, ..TrieNode::default() });
                self.nodes[new].set_separator_bit(piece);
                self.nodes[parent].children.insert(position, new);
                return new;
            }
        };
        let mut child = self.nodes[parent].children[position];
        let old = &mut self.nodes[child];
        let shared = old.prefix.iter().zip(rest).take_while(|(a, b)| a == b).count();
        if shared < old.prefix.len() {
            let tail = old.prefix.split_off(shared);
            old.set_separator_bit(&tail);
            let prefix = std::mem::replace(&mut old.prefix, tail);
            self.nodes.push(TrieNode { prefix, width, children: vec![child], ..TrieNode::default() });
            self.nodes[parent].children[position] = new;
            child = new;
        }
        self.nodes[child].set_separator_bit(rest);
        child
    }

    /// Starts turning the trie into files.
    pub fn save(self) -> Saving {
        let mut order = vec![ROOT];
        for visited in 0..self.nodes.len() {
            order.extend_from_slice(&self.nodes[order[visited]].children);
        }
        Saving { nodes: self.nodes, order }
    }
}

/// A manifest's nodes, children first. Each must be stored as a file before the next is asked for.
pub struct Saving {
    nodes: Vec<TrieNode>,
    /// Parents first, so the next is the last.
    order: Vec<usize>,
}

impl Saving {
    /// The next node's bytes. The key is zeros for a plain manifest, and random for each node of an encrypted one.
    pub fn next_node(&self, obfuscation_key: [u8; KEY_BYTES]) -> Result<Vec<u8>, ManifestError> {
        let node = &self.nodes[self.order.last().copied().unwrap_or(ROOT)];
        let children = || node.children.iter().map(|child| &self.nodes[*child]);
        let width =
            if node.width > 0 { node.width } else { children().next().map_or(0, |child| child.stored_at.len()) };
        let mut bytes = [&obfuscation_key[..], &version("0.2"), &[width as u8], &node.entry].concat();
        bytes.resize(bytes.len() + width - node.entry.len(), 0);
        // One bit for the first byte of each fork.
        let mut bitmap = [0; 32];
        children().for_each(|child| bitmap[usize::from(child.prefix[0] / 8)] |= 1 << (child.prefix[0] % 8));
        bytes.extend(bitmap);
        for child in children() {
            if child.stored_at.len() != width {
                return Err(ManifestError::MixedReferences);
            }
            bytes.extend([child.flags | if child.children.is_empty() { 0 } else { EDGE }, child.prefix.len() as u8]);
            bytes.extend(child.prefix.iter().chain(&[0; MAX_PREFIX_BYTES]).take(MAX_PREFIX_BYTES));
            bytes.extend(child.stored_at.iter().chain(&child.metadata));
        }
        obfuscate(&obfuscation_key, &mut bytes[KEY_BYTES..]);
        if bytes.len() > MAX_NODE_BYTES { Err(ManifestError::MetadataTooLarge) } else { Ok(bytes) }
    }

    /// Says where that node went. Returns true once it was the root, whose reference is the manifest's.
    pub fn stored(&mut self, reference: Reference) -> bool {
        if let Some(node) = self.order.pop() {
            self.nodes[node].stored_at = reference.to_bytes();
        }
        self.order.is_empty()
    }
}
