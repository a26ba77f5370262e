//! Mantaray manifests: a radix trie over the bytes of paths, each node of which is stored as a file of its own.

mod builder;
mod metadata;
mod node;

pub use builder::{Builder, Saving};
pub use metadata::Metadata;
pub use node::{Fork, Node};

/// The longest path. It also bounds the depth of a trie.
pub const MAX_PATH_BYTES: usize = 4096;
/// The largest node that is read or written. One with every fork and ordinary metadata has a tenth of this.
pub const MAX_NODE_BYTES: usize = 1 << 20;

/// The path whose metadata describes the manifest as a whole.
pub const ROOT_PATH: &[u8] = b"/";
/// A file's media type.
pub const CONTENT_TYPE: &str = "Content-Type";
/// A file's name.
pub const FILENAME: &str = "Filename";
/// On [`ROOT_PATH`]: the name that is served for a folder.
pub const INDEX_DOCUMENT: &str = "website-index-document";
/// On [`ROOT_PATH`]: the path that is served for a missing one.
pub const ERROR_DOCUMENT: &str = "website-error-document";
/// On [`ROOT_PATH`]: the owner, in hex, of the feed that the manifest stands for.
pub const FEED_OWNER: &str = "swarm-feed-owner";
/// On [`ROOT_PATH`]: that feed's topic, in hex.
pub const FEED_TOPIC: &str = "swarm-feed-topic";
/// On [`ROOT_PATH`]: that feed's kind, which is `Sequence`.
pub const FEED_TYPE: &str = "swarm-feed-type";

const KEY_BYTES: usize = 32;
const VERSION_BYTES: usize = 31;
const MAX_PREFIX_BYTES: usize = 30;

// The bits of a fork's type.
const VALUE: u8 = 0x02;
const EDGE: u8 = 0x04;
const SEPARATOR: u8 = 0x08;
const METADATA: u8 = 0x10;

fn version(name: &str) -> [u8; VERSION_BYTES] {
    let hash = crate::keccak256(&[b"mantaray:", name.as_bytes()]);
    std::array::from_fn(|index| hash[index])
}

/// Applies or removes the obfuscation of everything after a node's key.
fn obfuscate(key: &[u8; KEY_BYTES], body: &mut [u8]) {
    body.iter_mut().zip(key.iter().cycle()).for_each(|(byte, key)| *byte ^= key);
}

/// Why a manifest cannot be read or made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ManifestError {
    /// The bytes do not start as a node does.
    #[error("it is not a manifest")]
    NotAManifest,
    /// They start as one, and then go wrong.
    #[error("a manifest node is damaged: {0}")]
    Damaged(&'static str),
    /// A path is empty or longer than [`MAX_PATH_BYTES`].
    #[error("a path in a manifest must have 1 to {MAX_PATH_BYTES} bytes")]
    PathLength,
    /// One path's metadata does not fit in a fork, or one node's in [`MAX_NODE_BYTES`].
    #[error("the names and types of the files are too long for a manifest")]
    MetadataTooLarge,
    /// Plain and encrypted references cannot share a manifest.
    #[error("a manifest's references must be all plain or all encrypted")]
    MixedReferences,
    /// The trie has outgrown the memory set aside for it.
    #[error("there are too many files for one manifest; upload the folder in parts")]
    TooManyFiles,
}
