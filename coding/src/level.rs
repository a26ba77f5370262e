//! Redundancy levels and their parity tables.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::address::serde_as_text;

/// How much redundancy an upload carries.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema), schemars(rename_all = "lowercase"))]
pub enum Level {
    /// No parities and no replicas.
    None,
    /// Sized for the loss of 1% of chunks.
    #[default]
    Medium,
    /// Sized for the loss of 5% of chunks.
    Strong,
    /// Sized for the loss of 10% of chunks.
    Insane,
    /// Sized for the loss of 50% of chunks.
    Paranoid,
}

/// A name that no level has.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LevelError {
    /// Holds the start of the name given.
    #[error("{0:?} is not a redundancy level: choose none, medium, strong, insane or paranoid")]
    Unknown(String),
}

/// Steps of (least data count, parity count).
type ParityTable = &'static [(u8, u8)];

// These are Bee's tables, by level. They differ in places from the formula behind them, and addresses depend on them.
#[rustfmt::skip]
const PLAIN_PARITIES: [ParityTable; 5] = [
    &[],
    &[(1, 2), (2, 3), (6, 4), (15, 5), (29, 6), (47, 7), (69, 8), (95, 9)],
    &[(1, 4), (2, 5), (4, 6), (7, 7), (11, 8), (16, 9), (21, 10), (27, 11), (33, 12), (40, 13), (47, 14), (54, 15),
      (62, 16), (70, 17), (78, 18), (87, 19), (96, 20), (105, 21)],
    &[(1, 5), (2, 6), (3, 7), (4, 8), (6, 9), (9, 10), (11, 11), (14, 12), (17, 13), (20, 14), (23, 15), (27, 16),
      (30, 17), (34, 18), (38, 19), (42, 20), (46, 21), (51, 22), (55, 23), (60, 24), (64, 25), (69, 26), (74, 27),
      (78, 28), (83, 29), (88, 30), (93, 31)],
    &[(1, 19), (2, 23), (3, 26), (4, 29), (5, 31), (6, 34), (7, 36), (8, 38), (9, 40), (10, 43), (11, 45), (12, 47),
      (13, 48), (14, 50), (15, 52), (16, 54), (17, 56), (18, 58), (19, 59), (20, 61), (21, 63), (22, 65), (23, 66),
      (24, 68), (25, 70), (26, 71), (27, 73), (28, 75), (29, 76), (30, 78), (31, 80), (32, 81), (33, 83), (34, 84),
      (35, 86), (36, 87), (37, 89)],
];
#[rustfmt::skip]
const ENCRYPTED_PARITIES: [ParityTable; 5] = [
    &[],
    &[(1, 3), (3, 4), (7, 5), (14, 6), (23, 7), (34, 8), (47, 9)],
    &[(1, 5), (2, 6), (3, 7), (5, 8), (8, 9), (10, 10), (13, 11), (16, 12), (20, 13), (23, 14), (27, 15), (31, 16),
      (35, 17), (39, 18), (43, 19), (48, 20), (52, 21)],
    &[(1, 6), (2, 8), (3, 9), (4, 10), (5, 11), (7, 12), (8, 13), (10, 14), (11, 15), (13, 16), (15, 17), (17, 18),
      (19, 19), (21, 20), (23, 21), (25, 22), (27, 23), (30, 24), (32, 25), (34, 26), (37, 27), (39, 28), (41, 29),
      (44, 30), (46, 31)],
    &[(1, 23), (2, 29), (3, 34), (4, 38), (5, 43), (6, 47), (7, 50), (8, 54), (9, 58), (10, 61), (11, 65), (12, 68),
      (13, 71), (14, 75), (15, 78), (16, 81), (17, 84), (18, 87)],
];

impl Level {
    /// Every level, weakest first.
    pub const ALL: [Level; 5] = [Level::None, Level::Medium, Level::Strong, Level::Insane, Level::Paranoid];

    /// The level's number in spans and HTTP headers, from 0 to 4.
    pub fn number(self) -> u8 {
        self as u8
    }

    /// The level with this number, if there is one.
    pub fn from_number(number: u8) -> Option<Level> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// The most data children that a parent has.
    pub fn max_data(self, encrypted: bool) -> usize {
        // Bee's counts, by level. A full group's references must fit one payload.
        let counts = if encrypted { [64, 59, 53, 48, 20] } else { [128, 119, 107, 97, 39] };
        counts[self as usize]
    }

    /// The number of parities in a group with `data_count` data children.
    pub fn parities(self, data_count: usize, encrypted: bool) -> usize {
        let tables = if encrypted { &ENCRYPTED_PARITIES } else { &PLAIN_PARITIES };
        let step = tables[self as usize].iter().rfind(|&&(least, _)| usize::from(least) <= data_count);
        step.map_or(0, |&(_, parities)| parities.into())
    }

    /// The number of dispersed replicas that a root gets.
    pub fn replicas(self) -> usize {
        if self == Level::None { 0 } else { 1 << self.number() }
    }

    fn name(self) -> &'static str {
        ["none", "medium", "strong", "insane", "paranoid"][self as usize]
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Level {
    type Err = LevelError;

    fn from_str(text: &str) -> Result<Self, LevelError> {
        let level = Self::ALL.into_iter().find(|level| level.name().eq_ignore_ascii_case(text));
        level.ok_or_else(|| LevelError::Unknown(text.chars().take(40).collect()))
    }
}

serde_as_text!(Level);
