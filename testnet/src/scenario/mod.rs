//! Experiments on a network, written as short TOML files, and run on real processes or under virtual time.
//!
//! Both back ends run the same `skep-protocol`. There is no second model of routing, reading or repair.

mod expect;
mod fault;
mod measure;
mod outcome;
mod parse;
mod real;
mod run;
mod simulated;
mod spec;
mod stage;

use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

pub use measure::MetricName;
use measure::{Player, Pooled, Sample};
pub use outcome::{Metric, Moment, Outcome, PointOutcome, Verdict};
use parking_lot::Mutex;
use parse::Point;
use real::Real;
use simulated::Simulated;
use skep_coding::keccak256;
use spec::Spec;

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
pub struct Scenario {
    axes: Vec<String>,
    points: Vec<Point>,
}

/// One run of one point.
struct Job<'a> {
    spec: &'a Spec,
    seed: u64,
}

fn runs(spec: &Spec) -> usize {
    spec.runs.map_or(1, |runs| runs.0)
}

impl Scenario {
    /// Reads the text of a scenario file.
    pub fn parse(text: &str) -> Result<Scenario, ScenarioError> {
        parse::parse(text)
    }

    /// How many networks it starts, which is how often `progress` is called.
    pub fn run_count(&self) -> usize {
        self.points.iter().map(|point| runs(&point.spec)).sum()
    }

    /// Runs it under virtual time, one network to a core. It blocks, so call it outside any async runtime.
    pub fn simulate(&self, seed: Option<u64>, progress: impl Fn() + Sync) -> Result<Outcome, ScenarioError> {
        let (jobs, next) = (self.jobs(seed), AtomicUsize::new(0));
        let results = Mutex::new(Vec::new());
        let work = || {
            loop {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some(job) = jobs.get(index) else { return };
                let result = job.simulate();
                if result.is_err() {
                    next.store(jobs.len(), Ordering::Relaxed);
                }
                results.lock().push((index, result));
                progress();
            }
        };
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| (0..cores.min(jobs.len())).for_each(|_| drop(scope.spawn(work))));
        let mut results = results.into_inner();
        results.sort_by_key(|(index, _)| *index);
        Ok(self.conclude(true, seed, results.into_iter().map(|(_, result)| result).collect::<Result<_, _>>()?))
    }

    /// Runs it on processes of `program`, a `skep` executable, in real time. Dropping the future stops them.
    pub async fn perform(
        &self,
        program: &Path,
        seed: Option<u64>,
        progress: impl Fn(),
    ) -> Result<Outcome, ScenarioError> {
        self.points.iter().try_for_each(|point| real::refuse_unsupported(&point.spec))?;
        let mut results = Vec::new();
        for job in self.jobs(seed) {
            let mut stage = Real::start(&job.spec.network, program).await?;
            let samples = run::run(&mut stage, job.spec, job.seed).await;
            stage.stop().await?;
            results.push(samples?);
            progress();
        }
        Ok(self.conclude(false, seed, results))
    }

    /// Every point has the same seeds, so that what differs between two points is the swept key and not the luck.
    fn jobs(&self, seed: Option<u64>) -> Vec<Job<'_>> {
        let job = |spec: &'_ Spec, run: usize| {
            let hash = keccak256(&[&seed.unwrap_or(spec.seed).to_be_bytes(), &(run as u64).to_be_bytes()]);
            u64::from_be_bytes(hash.as_chunks().0[0])
        };
        let specs = self.points.iter().map(|point| &point.spec);
        specs.flat_map(|spec| (0..runs(spec)).map(move |run| Job { spec, seed: job(spec, run) })).collect()
    }

    fn conclude(&self, simulated: bool, seed: Option<u64>, results: Vec<Vec<Sample>>) -> Outcome {
        let mut results = results.into_iter();
        let summarize = |point: &Point| {
            let (spec, runs) = (&point.spec, results.by_ref().take(runs(&point.spec)).collect::<Vec<_>>());
            let pooled = |turn: usize| Pooled(runs.iter().map(|samples| &samples[turn]).collect());
            let (turns, work) = (runs[0].len(), &spec.workload);
            let last = pooled(turns - 1);
            PointOutcome {
                values: point.values.iter().map(|value| serde_json::json!(value)).collect(),
                metrics: last.metrics(work.play_at.map(|rate| Player { bytes_per_sec: rate.0, buffer: work.buffer.0 })),
                theory: expect::theory(spec),
                timeline: (0..turns).map(|turn| pooled(turn).moment()).collect(),
                latency_ms: last.latencies_ms(),
                stored_chunks: last.stored_chunks(),
            }
        };
        let points: Vec<PointOutcome> = self.points.iter().map(summarize).collect();
        let (verdicts, first) = (expect::judge(&self.axes, &self.points, &points), &self.points[0].spec);
        Outcome {
            title: first.title.clone(),
            about: first.about.trim().to_owned(),
            simulated,
            seed: seed.unwrap_or(first.seed),
            axes: self.axes.clone(),
            passed: verdicts.iter().all(|verdict| verdict.passed),
            points,
            verdicts,
        }
    }
}

impl Job<'_> {
    fn simulate(&self) -> Result<Vec<Sample>, ScenarioError> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.map_err(ScenarioError::failed)?.block_on(async {
            let mut stage = Simulated::start(&self.spec.network, self.seed).await?;
            run::run(&mut stage, self.spec, self.seed).await
        })
    }
}
