//! The faults that a run draws from.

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
    pub(super) const ALL: [Kind; 11] = {
        use Kind::*;
        [Crash, PowerCut, BadSector, FsyncFails, DiskFull, ReadOnly, DiskHangs, RollBack, ClockJump, Lie, Blackout]
    };

    /// Whether it can take from a node what that has synced.
    pub(super) fn destroys(self) -> bool {
        matches!(self, Kind::BadSector | Kind::RollBack)
    }
}

crate::names::display_by_serde!(Kind);

crate::names::parse_by_serde!(Kind);
