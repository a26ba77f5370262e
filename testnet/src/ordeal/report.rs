//! What a run did, and what it lost.

use std::collections::BTreeMap;
use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

use super::{Kind, Plan};

/// What a run did, and what it lost.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Whether it has ended with no failure.
    pub passed: bool,
    /// The plan's.
    pub seed: u64,
    /// How many nodes ran.
    pub nodes: usize,
    /// The rounds played, with the one that failed.
    pub rounds: usize,
    /// How long they took.
    pub seconds: f64,
    /// How often each kind of fault struck.
    pub faults: BTreeMap<Kind, u64>,
    /// What the nodes were held to.
    pub acknowledged: Acknowledged,
    /// The faults of the last round, in order.
    pub last_round: Vec<String>,
    /// What was lost, or did not converge.
    pub failures: Vec<String>,
    /// After a failure, the testnet with its logs and data directories.
    pub kept_dir: Option<PathBuf>,
}

/// Counts of what the nodes have acknowledged.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Acknowledged {
    /// Files that were put.
    pub uploads: u64,
    /// Those of them that were removed.
    pub removals: u64,
    /// Blocks of the ledger.
    pub blocks: u64,
    /// Files of the drive.
    pub drive_files: u64,
}

impl Report {
    pub(super) fn new(plan: &Plan) -> Report {
        Report { seed: plan.seed, nodes: plan.nodes.max(super::FEWEST_NODES), ..Report::default() }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report { rounds, nodes, seconds, seed, .. } = self;
        let Acknowledged { uploads, removals, blocks, drive_files } = self.acknowledged;
        let faults: Vec<_> = self.faults.iter().map(|(kind, count)| format!("{kind} {count}")).collect();
        writeln!(f, "Rounds: {rounds}, on {nodes} real processes, in {seconds:.0} s, with seed {seed}")?;
        writeln!(f, "Faults: {}", faults.join(", "))?;
        writeln!(
            f,
            "Acknowledged: uploads {uploads}, removals {removals}, blocks {blocks}, drive files {drive_files}"
        )?;
        if self.failures.is_empty() {
            return write!(f, "Nothing was lost");
        }
        write!(f, "Round {rounds}: {}", self.last_round.join("; "))?;
        self.failures
            .iter()
            .try_for_each(|failure| write!(f, "\nFAILED {}", failure.replace(char::is_control, " ")))?;
        self.kept_dir.iter().try_for_each(|dir| write!(f, "\nThe logs and data directories are in {dir:?}"))
    }
}
