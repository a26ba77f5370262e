//! What the keeper of the disks is asked, and what it answers.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{BadSector, DiskFault};
use crate::lab::Socket;

/// The data directory, on its disk. A link that has outlived its keeper then leads nowhere, whoever gets that pid.
pub(crate) const TOP: &str = "skep-bad-disk";

pub(crate) fn socket(dir: &Path) -> Socket<'_> {
    Socket { dir, name: "disks.sock" }
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Look,
    /// Gives each of these nodes a disk, unless it has one.
    Attach(Vec<usize>),
    Apply {
        order: DiskCommand,
        nodes: Vec<usize>,
        seed: u64,
    },
    Heal,
    /// Saves every disk as a plain directory, and ends.
    Stop,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum DiskCommand {
    Harm(DiskFault),
    /// Ends every fault but the bad sectors.
    Relieve,
    /// Syncs begin and do not end, for a moment. A sync here takes no time, so a cut would hardly ever fall in one.
    FailPower,
    /// Loses what is not synced. The node must be dead.
    CutPower,
    Copy {
        label: usize,
    },
    /// Fails if there is no such copy.
    FindCopy {
        label: usize,
    },
    /// The node must be dead.
    RollBack {
        label: usize,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Answer {
    pub pid: u32,
    /// A pipe that closes when the keeper ends.
    pub tether: PathBuf,
    /// Those that this request made.
    pub bad_sectors: Vec<BadSector>,
}
