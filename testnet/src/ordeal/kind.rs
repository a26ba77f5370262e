//! The faults that a run draws from.

use std::fmt;
use std::str::FromStr;

use serde::de::IntoDeserializer;
use serde::de::value::Error;
use serde::{Deserialize, Serialize};

/// A kind of fault. All but the last two are those of scenarios.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names are those of the faults")]
pub enum Kind {
    Crash,
    PowerCut,
    BadSector,
    FsyncFails,
    DiskFull,
    ReadOnly,
    DiskHangs,
    RollBack,
    ClockJump,
    /// The last node serves wrong fragments of the ledger.
    Lie,
    /// A power cut of all nodes at once.
    Blackout,
}

impl Kind {
    pub(super) const ALL: [Kind; 11] = [
        Kind::Crash,
        Kind::PowerCut,
        Kind::BadSector,
        Kind::FsyncFails,
        Kind::DiskFull,
        Kind::ReadOnly,
        Kind::DiskHangs,
        Kind::RollBack,
        Kind::ClockJump,
        Kind::Lie,
        Kind::Blackout,
    ];

    /// Whether it can take from a node what that has synced.
    pub(super) fn destroys(self) -> bool {
        matches!(self, Kind::BadSector | Kind::RollBack)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Kind, Error> {
        Kind::deserialize(text.into_deserializer())
    }
}
