//! Reads one node.

use super::{KEY_BYTES, MAX_NODE_BYTES, MAX_PREFIX_BYTES, METADATA, ManifestError, Metadata, VALUE, VERSION_BYTES};
use super::{metadata, obfuscate, version};
use crate::Reference;

/// One node of the trie.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Node {
    /// What is stored at its path.
    pub entry: Option<Reference>,
    /// Its children, in the order of their prefixes' first bytes, which all differ.
    pub forks: Vec<Fork>,
}

/// A child, as its parent describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fork {
    /// What it adds to the path: 1 to 30 bytes.
    pub prefix: Vec<u8>,
    /// Whether a path ends at it.
    pub is_value: bool,
    /// That path's metadata.
    pub metadata: Metadata,
    /// Where the child is stored.
    pub node: Reference,
}

impl Node {
    /// How much of a file [`Node::begins`] needs.
    pub const SIGNATURE_BYTES: usize = KEY_BYTES + VERSION_BYTES;

    /// Whether a file that starts with these bytes claims to be a node.
    pub fn begins(bytes: &[u8]) -> bool {
        deobfuscate(&bytes[..bytes.len().min(Node::SIGNATURE_BYTES)]).is_ok()
    }

    /// Reads version 0.2 or 0.1.
    pub fn parse(bytes: &[u8]) -> Result<Node, ManifestError> {
        let (body, has_metadata) = deobfuscate(&bytes[..bytes.len().min(MAX_NODE_BYTES)])?;
        let mut rest = &body[VERSION_BYTES..];
        let mut take = |count: usize| rest.split_off(..count).ok_or(ManifestError::Damaged("it is cut short"));
        let reference =
            |bytes| Reference::try_from(bytes).map_err(|_| ManifestError::Damaged("its references have an odd size"));
        let width = usize::from(take(1)?[0]);
        let entry = take(width)?;
        let entry = entry.iter().any(|byte| *byte != 0).then(|| reference(entry)).transpose()?;
        let bitmap = take(32)?;
        let mut forks = Vec::new();
        // Bee up to 2.8.0 wrote forks of no width, and ignores them.
        for first in (0..=u8::MAX).filter(|first| width > 0 && bitmap[usize::from(first / 8)] >> (first % 8) & 1 == 1) {
            // The type bits, the prefix's length, and the padded prefix.
            let head = take(2 + MAX_PREFIX_BYTES)?;
            let prefix = head[2..].get(..head[1].into()).filter(|prefix| prefix.first() == Some(&first));
            let prefix = prefix.ok_or(ManifestError::Damaged("a prefix does not fit its fork"))?.to_vec();
            let node = reference(take(width)?)?;
            let mut metadata = Metadata::new();
            if has_metadata && head[0] & METADATA != 0 {
                let length = take(2)?;
                metadata = metadata::decode(take(u16::from_be_bytes([length[0], length[1]]).into())?)?;
            }
            forks.push(Fork { prefix, is_value: head[0] & VALUE != 0, metadata, node });
        }
        Ok(Node { entry, forks })
    }
}

/// All after the key, in the clear, and whether its version has metadata.
fn deobfuscate(bytes: &[u8]) -> Result<(Vec<u8>, bool), ManifestError> {
    let (key, body) = bytes.split_first_chunk().ok_or(ManifestError::NotAManifest)?;
    let mut body = body.to_vec();
    obfuscate(key, &mut body);
    let known = [("0.2", true), ("0.1", false)].into_iter().find(|(name, _)| body.starts_with(&version(name)));
    known.map(|(_, has_metadata)| (body, has_metadata)).ok_or(ManifestError::NotAManifest)
}
