//! Turns the readings of a point's runs into its figures.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skep_protocol::{Health, Report, State};

use super::outcome::{Metric, Moment};
use crate::plan::binomial_interval;
use crate::statistics::{mean, percentiles};

/// Of the intervals that are shown. Expectations use wider ones.
const CONFIDENCE: f64 = 0.95;
const CHUNK_MB: f64 = 4096e-6;

/// What can be measured. Except for the repair traffic and the load, each is of the last sample.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MetricName {
    /// The share of reads that gave the whole file.
    Availability,
    /// The share of files that a check found healthy.
    Healthy,
    /// The least that any file survives.
    SurvivesNodes,
    /// The least margin of any group.
    WeakestMargin,
    /// The median time of a successful read.
    LatencyP50Ms,
    /// Its 99th percentile.
    LatencyP99Ms,
    /// The mean for a successful read.
    ChunksRequested,
    /// The mean for a successful read.
    ChunksRebuilt,
    /// The share of successful reads.
    RootFromReplica,
    /// Links crossed by chunks, for each chunk that a successful read asked for.
    Hops,
    /// The same, for each such read.
    ChunkTransfers,
    /// The mean for a file that was played.
    Stalls,
    /// The 99th percentile of the wait after which a file would have played without a stall.
    BufferNeededMs,
    /// Chunks pulled, handed over or repaired in one run, at 4 KiB each.
    RepairMb,
    /// The mean number of links of a node.
    TableSize,
    /// The chunks on the fullest node, over the mean.
    LoadImbalance,
    /// The fragments or whole blocks that a ledger's mean node keeps, in percent of the chain.
    KeptPercent,
    /// The disk that it uses, in percent of the chain.
    DiskPercent,
    /// The mean of the fragment bytes that a ledger's node served, in percent of the bytes read.
    ServedPercent,
    /// The same for the node that served most.
    BusiestPercent,
}

crate::names::display_by_serde!(MetricName);

/// One block of a read.
pub(super) struct Arrival {
    /// Since the request.
    pub at: Duration,
    /// The bytes before it.
    pub offset: u64,
}

/// A read that gave the whole file.
pub(super) struct Reading {
    pub report: Report,
    pub arrivals: Vec<Arrival>,
    /// Only the simulator sees them.
    pub transfers: Option<u64>,
}

/// The state of every file at one time of one run.
#[derive(Default)]
pub(super) struct Sample {
    pub at: Duration,
    pub reads: u64,
    pub readings: Vec<Reading>,
    pub checks: Vec<Health>,
    pub chunks_moved: u64,
    pub links: Vec<usize>,
    pub stored_chunks: Vec<u64>,
}

/// A player that starts `buffer` after its request, and waits as long again after each stall.
#[derive(Clone, Copy)]
pub(super) struct Player {
    pub bytes_per_sec: u64,
    pub buffer: Duration,
}

impl Player {
    /// How far behind playing at once each block is, in seconds.
    fn lags(self, reading: &Reading) -> impl Iterator<Item = f64> {
        let bytes_per_sec = self.bytes_per_sec as f64;
        reading.arrivals.iter().map(move |block| block.at.as_secs_f64() - block.offset as f64 / bytes_per_sec)
    }

    fn stalls(self, reading: &Reading) -> usize {
        let buffer = self.buffer.as_secs_f64();
        let mut slack = buffer;
        let mut stalls = 0;
        for lag in self.lags(reading) {
            if lag > slack {
                stalls += 1;
                slack = lag + buffer;
            }
        }
        stalls
    }
}

pub(super) fn rate(successes: u64, trials: u64) -> Option<Metric> {
    (trials > 0).then(|| Metric {
        value: successes as f64 / trials as f64,
        counts: Some((successes, trials)),
        interval: Some(binomial_interval(successes, trials, CONFIDENCE)),
    })
}

pub(super) fn plain(value: Option<f64>) -> Option<Metric> {
    value.filter(|value| value.is_finite()).map(|value| Metric { value, counts: None, interval: None })
}

/// The same sample of each run.
pub(super) struct Pooled<'a> {
    pub samples: Vec<&'a Sample>,
}

impl Pooled<'_> {
    fn readings(&self) -> impl Iterator<Item = &Reading> {
        self.samples.iter().flat_map(|sample| &sample.readings)
    }

    fn checks(&self) -> impl Iterator<Item = &Health> {
        self.samples.iter().flat_map(|sample| &sample.checks)
    }

    pub fn latencies_ms(&self) -> Vec<f64> {
        percentiles(self.readings().filter_map(|reading| Some(reading.arrivals.last()?.at.as_secs_f64() * 1e3)))
    }

    pub fn stored_chunks(&self) -> Vec<f64> {
        percentiles(self.samples.iter().flat_map(|sample| &sample.stored_chunks).map(|chunks| *chunks as f64))
    }

    pub fn metrics(&self, player: Option<Player>) -> BTreeMap<MetricName, Metric> {
        let read = self.readings().count() as u64;
        let latencies = self.latencies_ms();
        let of_reads = |value: fn(&Reading) -> Option<u64>| mean(self.readings().filter_map(value).map(|n| n as f64));
        let requested = of_reads(|r| Some(r.report.chunks_requested));
        let transfers = of_reads(|r| r.transfers);
        let healthy = self.checks().filter(|health| health.state == State::Healthy).count();
        let needed =
            player.map(|player| percentiles(self.readings().map(|r| 1e3 * player.lags(r).fold(0.0, f64::max))));
        let imbalance = |sample: &&Sample| {
            let stored = || sample.stored_chunks.iter().map(|chunks| *chunks as f64);
            Some(stored().fold(0.0, f64::max) / mean(stored())?)
        };
        let survives = self.checks().map(|health| health.survives_nodes).min();
        let margin = self.checks().filter_map(|health| health.weakest_margin).min();
        let from_replica = self.readings().filter(|reading| reading.report.root_from_replica).count();
        let stalls = player.and_then(|player| mean(self.readings().map(|reading| player.stalls(reading) as f64)));
        let samples = || self.samples.iter();
        let metrics = [
            (MetricName::Availability, rate(read, samples().map(|sample| sample.reads).sum())),
            (MetricName::Healthy, rate(healthy as u64, self.checks().count() as u64)),
            (MetricName::SurvivesNodes, plain(survives.map(|nodes| nodes as f64))),
            (MetricName::WeakestMargin, plain(margin.map(|chunks| chunks as f64))),
            (MetricName::LatencyP50Ms, plain(latencies.get(50).copied())),
            (MetricName::LatencyP99Ms, plain(latencies.get(99).copied())),
            (MetricName::ChunksRequested, plain(requested)),
            (MetricName::ChunksRebuilt, plain(of_reads(|r| Some(r.report.chunks_rebuilt)))),
            (MetricName::RootFromReplica, rate(from_replica as u64, read)),
            (MetricName::Hops, plain(transfers.zip(requested).map(|(transfers, requested)| transfers / requested))),
            (MetricName::ChunkTransfers, plain(transfers)),
            (MetricName::Stalls, plain(stalls)),
            (MetricName::BufferNeededMs, plain(needed.and_then(|needed| needed.get(99).copied()))),
            (MetricName::RepairMb, plain(mean(samples().map(|sample| sample.chunks_moved as f64 * CHUNK_MB)))),
            (MetricName::TableSize, plain(mean(samples().flat_map(|sample| &sample.links).map(|n| *n as f64)))),
            (MetricName::LoadImbalance, plain(mean(samples().filter_map(imbalance)))),
        ];
        metrics.into_iter().filter_map(|(name, metric)| Some((name, metric?))).collect()
    }

    pub fn moment(&self) -> Moment {
        let mut metrics = self.metrics(None);
        let followed = [MetricName::Availability, MetricName::Healthy, MetricName::WeakestMargin, MetricName::RepairMb];
        metrics.retain(|name, _| followed.contains(name));
        Moment { at_secs: self.samples[0].at.as_secs_f64(), metrics }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_player_stalls_when_a_block_is_later_than_its_buffer_allows() {
        let arrivals = [(500, 0), (1_900, 1_000), (3_500, 2_000), (5_400, 3_000), (9_000, 4_000)];
        let arrivals = arrivals.map(|(millis, offset)| Arrival { at: Duration::from_millis(millis), offset }).into();
        let reading = Reading { report: Report::default(), arrivals, transfers: None };
        let player = Player { bytes_per_sec: 1_000, buffer: Duration::from_secs(1) };
        assert_eq!((player.stalls(&reading), player.lags(&reading).fold(0.0, f64::max)), (2, 5.0));
    }
}
