//! The retrieval strategies. The joiner and its groups know them only as a [`Policy`].

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ReadOptions;

/// All that a strategy decides.
#[derive(Clone, Copy)]
pub(super) struct Policy {
    /// Whether a chunk is asked for before the reader gets to it.
    pub reads_ahead: bool,
    /// Whether local and near chunks are asked for first, and not the data chunks.
    pub prefers_near: bool,
    /// Whether parity is used at all.
    pub recovers: bool,
    /// Of a whole group with so many data chunks and parities, how many chunks of any kind to ask for at the start. At 0,
    /// it is the data chunks until one fails.
    pub quota: fn(usize, usize) -> usize,
}

impl Policy {
    pub fn of(options: &ReadOptions) -> Policy {
        let data = Policy { reads_ahead: true, prefers_near: false, recovers: options.fallback, quota: |_, _| 0 };
        match options.strategy {
            Strategy::None => Policy { reads_ahead: false, ..data },
            Strategy::Data => data,
            Strategy::Prox => Policy { prefers_near: true, recovers: true, quota: |data, _| data, ..data },
            Strategy::Race => Policy { recovers: true, quota: |data, parities| data + parities, ..data },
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
