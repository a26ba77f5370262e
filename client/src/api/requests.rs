//! The queries and JSON bodies that a client sends to the routes under `/skep`.
//!
//! Unknown names are refused, so that a mistyped `verify` does not pass for a verified file. The drive's routes that
//! take paths have no struct here, because serde's form encoding cannot carry bytes that are not UTF-8.

use serde::{Deserialize, Deserializer, Serialize, de};
use skep_coding::{Address, Level};
use skep_protocol::ledger::BlockHash;

/// The query of `GET /skep/check/{reference}`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct CheckQuery {
    /// Also download and hash every chunk.
    pub verify: Option<bool>,
    /// Add a `map` of the copies in each group.
    pub map: Option<bool>,
}

/// The query of `POST /skep/repair/{reference}`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct RepairQuery {
    /// First give the chunk the dispersed replicas of this level.
    pub replicas: Option<Level>,
}

/// The query of `GET /skep/uploads`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct UploadsQuery {
    /// The most uploads on the page: 1 to 1,000, which is the default.
    #[cfg_attr(feature = "schemas", schemars(range(min = 1, max = 1000)))]
    pub limit: Option<usize>,
    /// The `next` of the page before.
    pub after: Option<Address>,
}

/// The query of `DELETE /skep/uploads/{reference}`. Like Bee's routes, it ignores unknown names and an empty value.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
pub struct RemoveQuery {
    /// Go on although that may harm a feed or another upload.
    #[serde(default, deserialize_with = "false_if_empty")]
    pub force: bool,
}

fn false_if_empty<'de, D: Deserializer<'de>>(deserializer: D) -> Result<bool, D::Error> {
    let text = String::deserialize(deserializer)?;
    if text.is_empty() { Ok(false) } else { text.parse().map_err(de::Error::custom) }
}

/// The query of `POST /skep/ledgers`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct CreateLedgerQuery {
    /// How many fragments rebuild a group: 1 to 128, and 100 by default.
    pub k: Option<usize>,
    /// The bytes in a group: 1,000,000 by default.
    pub group_size: Option<u64>,
    /// The height of the first Bitcoin block. It needs `previous`.
    pub height: Option<u64>,
    /// The hash that the first Bitcoin block follows.
    pub previous: Option<BlockHash>,
}

/// The query of `POST /skep/ledgers/{id}/blocks`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct AppendQuery {
    /// List every block in the reply, which allows at most 100,000.
    pub list: Option<bool>,
    /// Refuse unless the first block gets this height. It needs `previous`.
    pub height: Option<u64>,
    /// Refuse unless the first block follows this hash.
    pub previous: Option<BlockHash>,
}

/// The query of `POST /skep/ledgers/{id}/follow`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct FollowQuery {
    /// A number of fragments, or `full`.
    pub keep: String,
}

/// The query of `POST /skep/ledgers/{id}/shrink`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct ShrinkQuery {
    /// The most fragments to keep. 0 for all blocks stops following.
    pub keep: usize,
    /// Go on although blocks become unrecoverable.
    pub force: Option<bool>,
    /// Only the blocks below this height.
    pub below: Option<u64>,
    /// Only the blocks older than this, like `30d`.
    pub older_than: Option<String>,
}

/// The query of `POST /skep/drive/settings`, which has one of `tolerate`, `keep_old` and `share`.
#[derive(Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct DriveSettingsQuery {
    /// How many devices may be lost, 0 to 3.
    #[cfg_attr(feature = "schemas", schemars(range(max = skep_protocol::drive::MAX_TOLERANCE)))]
    pub tolerate: Option<usize>,
    /// How long old versions stay, like `30d`.
    pub keep_old: Option<String>,
    /// The device whose share is set.
    pub device: Option<String>,
    /// Its share in 24ths, or `auto`.
    pub share: Option<String>,
}

/// The body of `POST /skep/devices/pair`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PairRequest {
    /// A name or an address. Without one, the node waits for a device to ask.
    pub device: Option<String>,
}

/// The body of `POST /skep/devices/answer`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct PairingAnswer {
    /// The other device's key, as the pairing gave it.
    pub key: String,
    /// The digits that the pairing gave.
    pub digits: String,
    /// Whether the other device shows the same.
    pub yes: bool,
}

/// The body of `POST /skep/devices/unpair`.
#[derive(Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(deny_unknown_fields)]
pub struct UnpairRequest {
    /// The device to shut out. With its own name, the node leaves the others.
    pub name: String,
    /// Go on although files of the drive become unreadable.
    #[serde(default)]
    pub force: bool,
}
