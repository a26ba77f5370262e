//! The JSON bodies of the ledger routes.

use serde::{Deserialize, Serialize};
use skep_protocol::ledger::{BlockInfo, LedgerId, LedgerStatus, Liar, Verified};

use crate::api::ErrorBody;

/// The most blocks in an append whose reply lists them.
pub const MAX_LISTED_BLOCKS: usize = 100_000;

/// The reply to `GET /skep/ledgers`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LedgerList {
    /// Those that the node follows.
    pub ledgers: Vec<LedgerStatus>,
}
constructor!(LedgerList { ledgers: Vec<LedgerStatus> });

/// The reply to `POST /skep/ledgers`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct CreatedLedger {
    /// Its id.
    pub id: LedgerId,
}
constructor!(CreatedLedger { id: LedgerId });

/// The reply to `POST /skep/ledgers/{id}/blocks`, whatever its status.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(default)]
#[non_exhaustive]
pub struct Appended {
    /// How many blocks are now on disk under a signed head.
    pub added: u64,
    /// The last of them.
    pub last: Option<BlockInfo>,
    /// All of them, if the request asked for a list.
    pub blocks: Vec<BlockInfo>,
    /// Why the rest were not added.
    #[serde(flatten)]
    pub failure: Option<ErrorBody>,
}

/// The `Skep-Block` header of a block.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct BlockHead {
    /// As the ledger's owner signed it.
    #[serde(flatten)]
    pub info: BlockInfo,
    /// Whether its beginning was rebuilt from coded fragments.
    pub decoded: bool,
}
constructor!(BlockHead { info: BlockInfo, decoded: bool });

/// One line of the reply to `POST /skep/ledgers/{id}/verify`. A reply that ends in progress was cut short.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(tag = "kind", rename_all = "lowercase")]
#[non_exhaustive]
pub enum Verifying {
    /// What has passed so far.
    Progress(Verified),
    /// Every block passed.
    Done(Verified),
    /// It stopped after the last progress.
    Error {
        /// The cause, for a person to read.
        message: String,
    },
}

/// The reply to `POST /skep/ledgers/{id}/shrink`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Shrunk {
    /// The disk space that came back.
    pub freed_bytes: u64,
}
constructor!(Shrunk { freed_bytes: u64 });

/// The reply to `POST /skep/ledgers/evidence`, if the evidence holds.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Conviction {
    /// What was lied about.
    pub ledger: LedgerId,
    /// Who lied. The node now shuns it.
    pub liar: Liar,
}
constructor!(Conviction { ledger: LedgerId, liar: Liar });
