//! A ledger on low-storage nodes: its availability against random replication, and its load against full nodes.

mod network;
mod spec;
mod trials;

use skep_protocol::ledger::Shape;
pub(super) use spec::is_about_ledgers;
use spec::{Load, Spec};
use toml::Value;
use trials::Trial;

use super::backend::Result;
use super::measure::{plain, rate};
use super::parse::mistake_at;
use super::spec::Expect;
use super::workers::{in_parallel, in_virtual_time, seed_of_run};
use super::{MetricName, Outcome, PointOutcome, expect};
use crate::plan::{LowStorage, Scheme};
use crate::statistics::{mean, percentiles};

const AXES: [&str; 2] = ["storage", "nodes"];
/// The disks of one network, which are in memory.
const MOST_STORED_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Coded,
    Replicated,
    Fragments,
    Full,
}

impl Storage {
    fn name(self) -> &'static str {
        match self {
            Storage::Coded => "coded",
            Storage::Replicated => "replicated (model)",
            Storage::Fragments => "low-storage",
            Storage::Full => "full",
        }
    }
}

/// One row of the results.
#[derive(Clone, Copy, PartialEq)]
struct Point {
    storage: Storage,
    nodes: usize,
}

enum Job {
    Availability { run: usize },
    Load(Point),
}

/// A ledger scenario that has been read and checked.
pub(super) struct Experiment {
    title: String,
    about: String,
    seed: u64,
    shape: Shape,
    storage: LowStorage,
    /// The numbers of followers at which availability is measured, rising.
    nodes: Vec<usize>,
    runs: usize,
    ledgers: usize,
    load: Load,
    expect: Vec<Expect>,
}

fn values(Point { storage, nodes }: Point) -> [Value; 2] {
    [storage.name().into(), (nodes as i64).into()]
}

impl Experiment {
    pub fn parse(text: &str) -> Result<Experiment> {
        let at = |span, message: &str| mistake_at(text, Some(span), message);
        let spec: Spec = toml::from_str(text).map_err(|error| mistake_at(text, error.span(), error.message()))?;
        let ledger = spec.ledger.get_ref();
        let availability = spec.availability.get_ref();
        let load = spec.load.get_ref();
        let (shape, storage) = ledger.check(availability.geometric).map_err(|why| at(spec.ledger.span(), &why))?;
        let mut nodes: Vec<usize> = availability.nodes.iter().map(|count| count.0).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let most =
            *nodes.last().ok_or_else(|| at(spec.availability.span(), "give a list of `nodes`, like [20, 40]"))?;
        if !(load.nodes.0 * ledger.keep.0).is_multiple_of(ledger.k.0) {
            let why = "no number of full nodes has as much disk: make `nodes` times `keep` a multiple of `k`";
            return Err(at(spec.load.span(), why));
        }
        let stores =
            [(most, availability.ledgers.0, spec.availability.span()), (load.nodes.0, load.groups.0, spec.load.span())];
        for (followers, groups, span) in stores {
            // The owner's copy and the one to compare with, and the followers' parts.
            let copies = 2 + (followers * ledger.keep.0).div_ceil(ledger.k.0);
            if (copies * groups) as u64 * shape.group_bytes() > MOST_STORED_BYTES {
                return Err(at(span, "the nodes would hold over 1 GiB in memory; lower `group_size`"));
            }
        }
        let experiment = Experiment {
            title: spec.title,
            about: spec.about,
            seed: spec.seed,
            shape,
            storage,
            nodes,
            runs: availability.runs.0,
            ledgers: availability.ledgers.0,
            load: spec.load.into_inner(),
            expect: spec.expect.iter().map(|expect| expect.get_ref().clone()).collect(),
        };
        let points: Vec<_> = experiment.points().map(|point| (values(point), experiment.theory(point))).collect();
        let points: Vec<_> = points.iter().map(|(values, theory)| (&values[..], *theory)).collect();
        for expect in &spec.expect {
            let theories = "when `storage` is \"coded\" or \"replicated (model)\"";
            let checked = expect.get_ref().check(&AXES.map(String::from), &points, theories);
            checked.map_err(|why| at(expect.span(), &why))?;
        }
        Ok(experiment)
    }

    fn most_nodes(&self) -> usize {
        self.nodes.last().copied().unwrap_or_default()
    }

    fn load_points(&self) -> [Point; 2] {
        let nodes = self.load.nodes.0;
        let full_nodes = nodes * self.storage.keep as usize / self.shape.k();
        [Point { storage: Storage::Fragments, nodes }, Point { storage: Storage::Full, nodes: full_nodes }]
    }

    fn points(&self) -> impl Iterator<Item = Point> {
        let row = |storage| self.nodes.iter().map(move |nodes| Point { storage, nodes: *nodes });
        row(Storage::Coded).chain(row(Storage::Replicated)).chain(self.load_points())
    }

    fn theory(&self, Point { storage, nodes }: Point) -> Option<f64> {
        let scheme = match storage {
            Storage::Coded => Scheme::Coded,
            Storage::Replicated => Scheme::Replicated,
            Storage::Fragments | Storage::Full => return None,
        };
        Some(1.0 - self.storage.risk(scheme, nodes as u64).ok()?.failure)
    }

    pub fn run_count(&self) -> usize {
        self.runs + self.load_points().len()
    }

    pub fn simulate(&self, seed: Option<u64>, progress: &(dyn Fn() + Sync)) -> Result<Outcome> {
        let seed = seed.unwrap_or(self.seed);
        let runs = (0..self.runs).map(|run| Job::Availability { run });
        let jobs: Vec<Job> = self.load_points().map(Job::Load).into_iter().chain(runs).collect();
        let work = |job: &Job| match *job {
            Job::Load(point) => Ok(vec![in_virtual_time(self.load(point, seed_of_run(seed, 0)))?]),
            Job::Availability { run } => {
                let mut trials = in_virtual_time(self.coded(seed_of_run(seed, run)))?;
                trials.extend(self.replicated(seed_of_run(seed, run)));
                Ok(trials)
            }
        };
        let trials: Vec<Trial> = in_parallel(&jobs, work, progress)?.into_iter().flatten().collect();
        let points: Vec<PointOutcome> = self.points().map(|point| self.summarize(point, &trials)).collect();
        let axes = AXES.map(String::from);
        let values: Vec<_> = self.points().map(values).collect();
        let expected: Vec<_> = values.iter().map(|values| (&values[..], &self.expect[..])).collect();
        let verdicts = expect::judge(&axes, &expected, &points);
        Ok(Outcome {
            title: self.title.clone(),
            about: self.about.trim().to_owned(),
            simulated: true,
            seed,
            axes: axes.into(),
            passed: verdicts.iter().all(|verdict| verdict.passed),
            points,
            verdicts,
        })
    }

    fn summarize(&self, point: Point, trials: &[Trial]) -> PointOutcome {
        let trials = || trials.iter().filter(|trial| trial.point == point);
        let reads = || trials().flat_map(|trial| &trial.reads);
        let served = || trials().flat_map(|trial| &trial.served_shares).map(|share| 100.0 * share);
        let metrics = [
            (MetricName::Availability, rate(reads().filter(|read| **read).count() as u64, reads().count() as u64)),
            (MetricName::KeptPercent, plain(mean(trials().map(|trial| 100.0 * trial.kept_share)))),
            (MetricName::DiskPercent, plain(mean(trials().filter_map(|trial| Some(100.0 * trial.disk_share?))))),
            (MetricName::ServedPercent, plain(mean(served()))),
            (MetricName::BusiestPercent, plain(served().reduce(f64::max))),
        ];
        PointOutcome {
            values: values(point).iter().map(|value| serde_json::json!(value)).collect(),
            metrics: metrics.into_iter().filter_map(|(name, metric)| Some((name, metric?))).collect(),
            theory: self.theory(point),
            timeline: Vec::new(),
            latency_ms: Vec::new(),
            stored_chunks: Vec::new(),
            served_percent: percentiles(served()),
        }
    }
}
