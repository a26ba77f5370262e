//! The choices that a caller has about one upload or download.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skep_coding::{Address, Level};

/// How to store a file.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// How much parity, and how many root replicas.
    pub level: Level,
    /// Whether to encrypt with fresh keys.
    pub encrypt: bool,
    /// What the uploader's own list calls it. It leaves the node only sealed to the node's key.
    pub name: String,
    /// Whether to ask the holders afterwards how many lost nodes the upload survives.
    pub check: bool,
    /// Whether this node's own disk is enough when the holders cannot take the chunks now. They get them later.
    pub deferred: bool,
    /// Keeps what has been stored if the upload is cut short, and continues from what an earlier run left.
    pub resume: Option<Resume>,
}

/// What ties the runs of one upload together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resume {
    /// The same in every run, such as a hash of the file's path.
    pub id: Address,
    /// Differs if the caller can tell that the file has changed. It serves only to report that: the result is always of
    /// the bytes that this run is given.
    pub version: Address,
}

impl Resume {
    /// A run of the upload `id`.
    pub fn new(id: Address, version: Address) -> Resume {
        Resume { id, version }
    }
}

/// How to read a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Which chunks of each group are asked for first.
    pub strategy: Strategy,
    /// Whether [`Strategy::None`] and [`Strategy::Data`] turn to parity when a chunk fails. The others always do.
    pub fallback: bool,
    /// The root's replicas are tried up to this level's number.
    pub replicas: Level,
    /// Whether they are tried in Bee's fixed order instead of nearest first, to measure the difference.
    pub fixed_replica_order: bool,
    /// Whether fetched chunks are added to the cache.
    pub cache: bool,
    /// The longest that a download may wait with no chunk arriving. `None` leaves it to the requests' own deadlines.
    pub chunk_timeout: Option<Duration>,
}

impl Default for ReadOptions {
    fn default() -> ReadOptions {
        ReadOptions {
            strategy: Strategy::default(),
            fallback: true,
            replicas: Level::Paranoid,
            fixed_replica_order: false,
            cache: true,
            chunk_timeout: None,
        }
    }
}

/// Which of a group's chunks a download asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// Data chunks, only as they are read.
    None,
    /// All data chunks, ahead of the reader.
    #[default]
    Data,
    /// As many chunks as the group has data: the nearest to this node, data or parity.
    Prox,
    /// All chunks, going on with the first that suffice.
    Race,
}

impl Strategy {
    /// Every strategy, in the order of Bee's numbers.
    pub const ALL: [Strategy; 4] = [Strategy::None, Strategy::Data, Strategy::Prox, Strategy::Race];

    /// Bee's number for it.
    pub fn number(self) -> u8 {
        self as u8
    }

    /// The strategy with Bee's number.
    pub fn from_number(number: u8) -> Option<Strategy> {
        Strategy::ALL.get(usize::from(number)).copied()
    }

    fn name(self) -> &'static str {
        ["none", "data", "prox", "race"][self as usize]
    }
}

impl fmt::Display for Strategy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Text that names no [`Strategy`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the strategies are none, data, prox and race")]
pub struct ParseStrategyError;

impl FromStr for Strategy {
    type Err = ParseStrategyError;

    fn from_str(text: &str) -> Result<Strategy, ParseStrategyError> {
        Strategy::ALL.into_iter().find(|strategy| strategy.name().eq_ignore_ascii_case(text)).ok_or(ParseStrategyError)
    }
}
