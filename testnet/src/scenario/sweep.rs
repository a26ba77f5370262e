//! A scenario about files: runs every point of its sweep, and pools the runs of each.

use std::path::Path;

use super::measure::{Player, Pooled, Sample};
use super::parse::Point;
use super::real::{self, Real};
use super::simulated::{self, Simulated};
use super::spec::Spec;
use super::workers::{in_parallel, in_virtual_time, seed_of_run};
use super::{Outcome, PointOutcome, ScenarioError, expect, run};

pub(super) struct Sweep {
    pub axes: Vec<String>,
    pub points: Vec<Point>,
}

/// One run of one point.
struct Job<'a> {
    spec: &'a Spec,
    seed: u64,
}

fn runs(spec: &Spec) -> usize {
    spec.runs.map_or(1, |runs| runs.0)
}

impl Sweep {
    pub fn run_count(&self) -> usize {
        self.points.iter().map(|point| runs(&point.spec)).sum()
    }

    pub fn simulate(&self, seed: Option<u64>, progress: &(dyn Fn() + Sync)) -> Result<Outcome, ScenarioError> {
        self.points.iter().try_for_each(|point| simulated::refuse_unsupported(&point.spec))?;
        let simulate = |job: &Job| {
            in_virtual_time(async {
                let mut backend = Simulated::start(job.spec, job.seed).await?;
                run::run(&mut backend, job.spec, job.seed).await
            })
        };
        Ok(self.conclude(true, seed, in_parallel(&self.jobs(seed), simulate, progress)?))
    }

    pub async fn perform(
        &self,
        program: &Path,
        seed: Option<u64>,
        progress: impl Fn(),
    ) -> Result<Outcome, ScenarioError> {
        self.points.iter().try_for_each(|point| real::refuse_unsupported(&point.spec))?;
        let mut results = Vec::new();
        for job in self.jobs(seed) {
            let mut backend = Real::start(job.spec, program).await?;
            let samples = run::run(&mut backend, job.spec, job.seed).await;
            backend.stop().await?;
            results.push(samples?);
            progress();
        }
        Ok(self.conclude(false, seed, results))
    }

    /// Every point has the same seeds, so that what differs between two points is the swept key and not the luck.
    fn jobs(&self, seed: Option<u64>) -> Vec<Job<'_>> {
        let job = |spec: &Spec, run: usize| seed_of_run(seed.unwrap_or(spec.seed), run);
        let specs = self.points.iter().map(|point| &point.spec);
        specs.flat_map(|spec| (0..runs(spec)).map(move |run| Job { spec, seed: job(spec, run) })).collect()
    }

    fn conclude(&self, simulated: bool, seed: Option<u64>, results: Vec<Vec<Sample>>) -> Outcome {
        let mut results = results.into_iter();
        let summarize = |point: &Point| {
            let spec = &point.spec;
            let runs: Vec<_> = results.by_ref().take(runs(spec)).collect();
            let pooled = |turn: usize| Pooled { samples: runs.iter().map(|samples| &samples[turn]).collect() };
            let turns = runs[0].len();
            let work = &spec.workload;
            let last = pooled(turns - 1);
            PointOutcome {
                values: point.values.iter().map(|value| serde_json::json!(value)).collect(),
                metrics: last.metrics(work.play_at.map(|rate| Player { bytes_per_sec: rate.0, buffer: work.buffer.0 })),
                theory: expect::theory(spec),
                timeline: (0..turns).map(|turn| pooled(turn).moment()).collect(),
                latency_ms: last.latencies_ms(),
                stored_chunks: last.stored_chunks(),
                served_percent: Vec::new(),
            }
        };
        let points: Vec<PointOutcome> = self.points.iter().map(summarize).collect();
        let expected: Vec<_> = self.points.iter().map(|point| (&point.values[..], &point.spec.expect[..])).collect();
        let verdicts = expect::judge(&self.axes, &expected, &points);
        let first = &self.points[0].spec;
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
