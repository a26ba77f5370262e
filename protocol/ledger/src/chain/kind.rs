//! The kinds of ledger, behind the one question on which they differ.

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{BlockHash, MAX_BITCOIN_BLOCK_BYTES, check_bitcoin_block};

/// What a ledger's blocks are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Kind {
    /// Any bytes, each block's hash covering its predecessor's.
    Log,
    /// Bitcoin blocks.
    Bitcoin,
}

/// Takes one block a piece at a time, and says whether it follows its predecessor.
pub(crate) trait Rule: Send {
    fn take(&mut self, bytes: &[u8]);

    /// The block's hash and its own time, if it has one, or else its fault.
    fn follows(self: Box<Self>, previous: &BlockHash) -> Result<(BlockHash, Option<u32>), String>;
}

impl Kind {
    pub(crate) fn rule(self) -> Box<dyn Rule> {
        match self {
            Kind::Log => Box::new(Log::default()),
            Kind::Bitcoin => Box::new(Bitcoin::default()),
        }
    }
}

#[derive(Default)]
struct Log(Sha256);

impl Rule for Log {
    fn take(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn follows(self: Box<Self>, previous: &BlockHash) -> Result<(BlockHash, Option<u32>), String> {
        let hash: [u8; 32] =
            Sha256::new_with_prefix(previous.as_bytes()).chain_update(self.0.finalize()).finalize().into();
        Ok((hash.into(), None))
    }
}

#[derive(Default)]
struct Bitcoin(Vec<u8>);

impl Rule for Bitcoin {
    fn take(&mut self, bytes: &[u8]) {
        // One byte too many is enough to refuse it.
        let room = MAX_BITCOIN_BLOCK_BYTES + 1 - self.0.len();
        self.0.extend_from_slice(&bytes[..bytes.len().min(room)]);
    }

    fn follows(self: Box<Self>, previous: &BlockHash) -> Result<(BlockHash, Option<u32>), String> {
        let block = check_bitcoin_block(&previous.to_bitcoin(), &self.0).map_err(|fault| fault.to_string())?;
        Ok((BlockHash::from_bitcoin(block.hash), Some(block.unix_secs)))
    }
}
