//! The faults that scenarios name and chaos draws. `ordeal::Kind` is the public list of those that an ordeal draws.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Fault {
    Crash,
    Leave,
    Join,
    Restart,
    Wipe,
    Churn,
    Partition,
    Vanish,
    Reappear,
    Heal,
    LoseChunks,
    LoseRoots,
    Rot,
    RoutingGaps,
    Congest,
    Slow,
    HeavyTail,
    Withhold,
    Lie,
    PowerCut,
    BadSector,
    FsyncFails,
    DiskFull,
    ReadOnly,
    DiskHangs,
    RollBack,
    ClockJump,
    /// A scenario writes it as a power cut with `share = 1`.
    #[serde(skip_deserializing)]
    PowerCutOfAll,
}

impl Fault {
    /// Whether it needs no more than starting and stopping processes, their disks, clocks and network. A real node has no
    /// way in for any other.
    pub fn suits_processes(self) -> bool {
        use Fault::{Churn, ClockJump, Crash, Heal, Join, Leave, Restart, Wipe};
        matches!(self, Crash | Leave | Join | Restart | Wipe | Churn | ClockJump | Heal)
            || self.needs_lab()
            || self.needs_bad_disks()
    }

    /// Whether real processes must be in a lab for it.
    pub fn needs_lab(self) -> bool {
        matches!(self, Fault::Partition | Fault::Vanish | Fault::Reappear | Fault::Congest | Fault::Slow)
    }

    /// Whether real processes must be on bad disks for it.
    pub fn needs_bad_disks(self) -> bool {
        use Fault::{BadSector, DiskFull, DiskHangs, FsyncFails, PowerCut, ReadOnly, RollBack};
        matches!(self, PowerCut | BadSector | FsyncFails | DiskFull | ReadOnly | DiskHangs | RollBack)
    }
}

crate::names::display_by_serde!(Fault);
