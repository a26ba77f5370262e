//! Real processes under random faults, or under power cuts, held to all that they have acknowledged.
//!
//! A run is a series of rounds. In each, uploads, a ledger and a drive are written to while the faults strike. Then the
//! faults end, and the network must converge with nothing lost. The first round that fails ends the run.

mod content;
mod drive;
mod injector;
mod kind;
mod ledger;
mod report;
mod round;
mod run;
mod uploads;
mod waiting;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use kind::Kind;
pub use report::{Acknowledged, Report};
use run::Run;

use crate::process::{Options, Testnet, TestnetError, Variation};

/// The drive's devices, which are the first nodes.
pub const FEWEST_NODES: usize = 4;
const COPIES: usize = 3;
/// Short, so that a round sees the share of a failed node handed on.
const GRACE: Duration = Duration::from_secs(4);

/// What to put the nodes through.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// Picks the faults and the data. Real processes keep their own time, so it does not replay a run exactly.
    pub seed: u64,
    /// At least [`FEWEST_NODES`].
    pub nodes: usize,
    /// Another `skep` executable for the nodes.
    pub program: Option<PathBuf>,
    /// The faults to draw from. With [`Kind::Blackout`] alone, each round is one cut and no more.
    pub kinds: Vec<Kind>,
    /// The most rounds.
    pub rounds: usize,
    /// No round begins after this.
    pub duration: Duration,
    /// How long a healed network may come no nearer to convergence.
    pub patience: Duration,
}

impl Plan {
    /// Every kind of fault, on five nodes, with no end.
    pub fn random_faults() -> Plan {
        Plan {
            seed: 0,
            nodes: FEWEST_NODES + 1,
            program: None,
            kinds: Kind::ALL.into(),
            rounds: usize::MAX,
            duration: Duration::MAX,
            patience: Duration::from_secs(120),
        }
    }

    /// So many cuts of the power of four nodes at once.
    pub fn power_cuts(rounds: usize) -> Plan {
        Plan { nodes: FEWEST_NODES, kinds: vec![Kind::Blackout], rounds, ..Plan::random_faults() }
    }

    /// Runs it with the keepers of `program`, a `skep` executable, and tells `progress` of each round that passes.
    ///
    /// A loss is part of the report. Dropping the future stops the nodes and removes their files.
    pub async fn run(&self, program: &Path, mut progress: impl FnMut(&Report)) -> Result<Report, TestnetError> {
        let dir = tempfile::Builder::new().prefix("skep-chaos-").tempdir();
        let dir = dir.map_err(TestnetError::at(&std::env::temp_dir()))?;
        let testnet = Testnet::new(dir.path(), program)?.tethered()?;
        testnet.up(&self.options()).await?;
        let began = Instant::now();
        let mut report = Report::new(self);
        match Run::start(&testnet, self).await {
            Ok(mut run) => {
                while report.failures.is_empty() && report.rounds < self.rounds && began.elapsed() < self.duration {
                    run.play_round(&mut report).await;
                    report.seconds = began.elapsed().as_secs_f64();
                    if report.failures.is_empty() {
                        progress(&report);
                    }
                }
                if report.failures.is_empty() {
                    report.failures = run.finish().await;
                }
            }
            Err(failure) => report.failures.push(format!("before any fault: {failure}")),
        }
        report.seconds = began.elapsed().as_secs_f64();
        report.failures.extend(testnet.down().await.err().map(|error| error.to_string()));
        report.passed = report.failures.is_empty();
        report.kept_dir = (!report.passed).then(|| dir.keep());
        Ok(report)
    }

    fn options(&self) -> Options {
        let nodes = self.nodes.max(FEWEST_NODES);
        let variation = |node: usize| Variation {
            nodes: vec![node..=node],
            program: self.program.clone(),
            // A cache would hide what the disks have lost.
            flags: Some(vec![format!("--device-name=node-{node}"), "--drive-cache=0".into()]),
        };
        Options {
            nodes: Some(nodes),
            copies: Some(COPIES),
            grace: Some(GRACE),
            cache_bytes: Some(0),
            variations: (0..nodes).map(variation).collect(),
            bad_disks: true,
            bad_clocks: self.kinds.contains(&Kind::ClockJump),
            ..Options::default()
        }
    }
}
