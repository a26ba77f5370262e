//! What came of some seeds.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;

/// Past this many failures, only the seeds and violations are kept.
const HISTORIES: usize = 3;

/// What a violation is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Subject {
    /// Uploads and their chunks.
    Uploads,
    /// The ledger.
    Ledger,
    /// The drive.
    Drive,
    /// A node itself: its start, its status or a panic.
    Node,
}

/// Something that Skep promises, and that did not hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Violation {
    /// What it is about.
    pub subject: Subject,
    /// What was found.
    pub message: String,
}

/// How often each thing happened, by its name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Counts {
    /// Faults.
    pub faults: BTreeMap<&'static str, u64>,
    /// Operations that succeeded.
    pub acknowledged: BTreeMap<&'static str, u64>,
    /// Uploads that were never acknowledged, and left chunks that their owner cannot find.
    pub stranded_uploads: u64,
}

/// What came of one seed.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Outcome {
    /// The seed.
    pub seed: u64,
    /// None if it passed.
    pub violations: Vec<Violation>,
    /// Each fault and operation, with its simulated time.
    pub history: Vec<String>,
    /// What it did.
    #[serde(skip)]
    pub counts: Counts,
}

/// What came of many seeds.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// How many ran.
    pub seeds: u64,
    /// What they did between them.
    #[serde(flatten)]
    pub counts: Counts,
    /// In the order of their seeds. Only the first few have their history.
    pub failures: Vec<Outcome>,
}

impl Report {
    /// Whether every seed passed.
    pub fn passed(&self) -> bool {
        self.failures.is_empty()
    }

    pub(super) fn add(&mut self, outcome: Outcome) {
        self.seeds += 1;
        self.counts.stranded_uploads += outcome.counts.stranded_uploads;
        for (name, count) in &outcome.counts.faults {
            *self.counts.faults.entry(name).or_default() += count;
        }
        for (name, count) in &outcome.counts.acknowledged {
            *self.counts.acknowledged.entry(name).or_default() += count;
        }
        if !outcome.violations.is_empty() {
            let place = self.failures.partition_point(|other| other.seed < outcome.seed);
            self.failures.insert(place, outcome);
            self.failures.iter_mut().skip(HISTORIES).for_each(|failure| failure.history = Vec::new());
        }
    }
}

crate::names::display_by_serde!(Subject);

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Violation { subject, message } in &self.violations {
            writeln!(f, "seed {} FAILED: {subject}: {message}", self.seed)?;
        }
        self.history.iter().try_for_each(|line| writeln!(f, "  {line}"))
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |counts: &BTreeMap<&str, u64>| {
            counts.iter().map(|(name, count)| format!("{count} {name}")).collect::<Vec<_>>().join(", ")
        };
        self.failures.iter().try_for_each(|failure| write!(f, "{failure}"))?;
        writeln!(f, "faults: {}", list(&self.counts.faults))?;
        writeln!(f, "acknowledged: {}", list(&self.counts.acknowledged))?;
        writeln!(f, "stranded: {} unacknowledged uploads", self.counts.stranded_uploads)?;
        write!(f, "{} of {} seeds passed", self.seeds - self.failures.len() as u64, self.seeds)?;
        match self.failures.first() {
            Some(first) => write!(f, "; `skep chaos --seeds 1 --seed {}` replays the first that failed", first.seed),
            None => Ok(()),
        }
    }
}
