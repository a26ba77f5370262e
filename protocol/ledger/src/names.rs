//! How ledgers and blocks are named.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use skep_coding::Address;

/// Why text names no ledger or block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseNameError(&'static str);

macro_rules! hash_name {
    ($(#[$doc:meta])* $name:ident, $error:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
        #[serde(transparent)]
        pub struct $name(pub(crate) Address);

        impl $name {
            /// The bytes, in the order in which they are printed.
            pub fn as_bytes(&self) -> &[u8; 32] {
                self.0.as_bytes()
            }
        }

        impl From<[u8; 32]> for $name {
            fn from(bytes: [u8; 32]) -> Self {
                $name(bytes.into())
            }
        }

        impl FromStr for $name {
            type Err = ParseNameError;

            fn from_str(text: &str) -> Result<Self, ParseNameError> {
                text.parse().map($name).map_err(|_| ParseNameError($error))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

hash_name!(
    /// The hash of a ledger's charter, which fixes its owner, its kind and its shape.
    LedgerId,
    "a ledger's id has 64 hex digits"
);
hash_name!(
    /// A block's hash. A Bitcoin block's is in the usual, reversed order.
    BlockHash,
    "a block's hash has 64 hex digits"
);

impl BlockHash {
    /// From the order in which Bitcoin hashes and stores it.
    pub fn from_bitcoin(mut bytes: [u8; 32]) -> BlockHash {
        bytes.reverse();
        bytes.into()
    }

    /// The order in which Bitcoin hashes and stores it.
    pub fn to_bitcoin(self) -> [u8; 32] {
        let mut bytes = *self.as_bytes();
        bytes.reverse();
        bytes
    }
}

/// Picks out one block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BlockName {
    /// By its height.
    Height(u64),
    /// By its hash.
    Hash(BlockHash),
}

impl FromStr for BlockName {
    type Err = ParseNameError;

    fn from_str(text: &str) -> Result<BlockName, ParseNameError> {
        let name = text.parse().map(BlockName::Hash).or_else(|_| text.parse().map(BlockName::Height));
        name.map_err(|_| ParseNameError("a block is named by its height, or by its hash of 64 hex digits"))
    }
}

impl fmt::Display for BlockName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            BlockName::Height(height) => height.fmt(f),
            BlockName::Hash(hash) => hash.fmt(f),
        }
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}
