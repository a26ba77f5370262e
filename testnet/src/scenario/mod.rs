//! Experiments on a network, written as short TOML files, and run on real processes or under virtual time.
//!
//! Both back ends run the same `skep-protocol`. There is no second model of routing, reading or repair.

mod backend;
mod event;
mod expect;
mod ledger;
mod measure;
mod outcome;
mod parse;
mod real;
mod run;
mod simulated;
mod sites;
mod spec;
mod sweep;
mod workers;

use std::path::Path;

use ledger::Experiment;
pub use measure::MetricName;
pub use outcome::{Metric, Moment, Outcome, PointOutcome, Verdict};
use sweep::Sweep;

use crate::process::TestnetError;

/// Why a scenario gave no outcome. An expectation that does not hold is part of the outcome.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ScenarioError {
    /// A mistake in the file.
    #[error("line {line}: {message}")]
    Invalid {
        /// Counted from 1.
        line: usize,
        /// What is wrong, and the nearest valid name if one was mistyped.
        message: String,
    },
    /// Real processes cannot do this.
    #[error("{0} cannot be applied to real processes; run the scenario with --sim")]
    Unsupported(String),
    /// The simulator cannot do this.
    #[error("{0} cannot be simulated; run the scenario without --sim")]
    NotSimulated(String),
    /// A read ended well with other bytes than were stored.
    #[error("a file was read back with the wrong bytes; this is a bug in skep")]
    WrongBytes,
    /// The network could not be set up or asked.
    #[error("{0}")]
    Failed(String),
}

impl ScenarioError {
    fn failed(cause: impl ToString) -> ScenarioError {
        ScenarioError::Failed(cause.to_string())
    }
}

impl From<TestnetError> for ScenarioError {
    fn from(error: TestnetError) -> ScenarioError {
        ScenarioError::failed(error)
    }
}

/// A scenario file that has been read and checked, at every point of its sweep.
pub struct Scenario(Kind);

enum Kind {
    Files(Sweep),
    Ledger(Box<Experiment>),
}

impl Scenario {
    /// Reads the text of a scenario file.
    pub fn parse(text: &str) -> Result<Scenario, ScenarioError> {
        Ok(Scenario(match toml::from_str(text) {
            Ok(file) if ledger::is_about_ledgers(&file) => Kind::Ledger(Experiment::parse(text)?.into()),
            _ => Kind::Files(parse::parse(text)?),
        }))
    }

    /// How many networks it starts, which is how often `progress` is called.
    pub fn run_count(&self) -> usize {
        match &self.0 {
            Kind::Files(sweep) => sweep.run_count(),
            Kind::Ledger(experiment) => experiment.run_count(),
        }
    }

    /// Runs it under virtual time, one network to a core. It blocks, so call it outside any async runtime.
    pub fn simulate(&self, seed: Option<u64>, progress: impl Fn() + Sync) -> Result<Outcome, ScenarioError> {
        // Passed on as a trait object, or the whole simulation would be compiled in the caller's crate.
        match &self.0 {
            Kind::Files(sweep) => sweep.simulate(seed, &progress),
            Kind::Ledger(experiment) => experiment.simulate(seed, &progress),
        }
    }

    /// Runs it on processes of `program`, a `skep` executable, in real time. Dropping the future stops them.
    pub async fn perform(
        &self,
        program: &Path,
        seed: Option<u64>,
        progress: impl Fn(),
    ) -> Result<Outcome, ScenarioError> {
        match &self.0 {
            Kind::Files(sweep) => sweep.perform(program, seed, progress).await,
            Kind::Ledger(_) => Err(ScenarioError::Unsupported("`[ledger]`".into())),
        }
    }
}
