//! Turns the readings of a point's runs into its figures.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use skep_protocol::{Health, Report, State};

use super::outcome::{Metric, Moment};
use crate::plan::binomial_interval;

/// Of the intervals that are shown. Expectations use wider ones.
const CONFIDENCE: f64 = 0.95;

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

impl fmt::Display for MetricName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// A read that gave the whole file.
pub(super) struct Reading {
    pub report: Report,
    /// When each block came, and the bytes before it.
    pub arrivals: Vec<(Duration, u64)>,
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
        reading.arrivals.iter().map(move |(at, offset)| at.as_secs_f64() - *offset as f64 / self.bytes_per_sec as f64)
    }

    fn stalls(self, reading: &Reading) -> usize {
        let buffer = self.buffer.as_secs_f64();
        let mut slack = buffer;
        self.lags(reading).filter(|&lag| (lag > slack).then(|| slack = lag + buffer).is_some()).count()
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

pub(super) fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    (count > 0).then(|| sum / f64::from(count))
}

/// The 0th to the 100th, or none of no values.
pub(super) fn percentiles(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    (0..=100)
        .filter_map(|percent: usize| values.get((percent * values.len()).div_ceil(100).saturating_sub(1)).copied())
        .collect()
}

/// The same sample of each run.
pub(super) struct Pooled<'a>(pub Vec<&'a Sample>);

impl Pooled<'_> {
    fn readings(&self) -> impl Iterator<Item = &Reading> {
        self.0.iter().flat_map(|sample| &sample.readings)
    }

    fn checks(&self) -> impl Iterator<Item = &Health> {
        self.0.iter().flat_map(|sample| &sample.checks)
    }

    pub fn latencies_ms(&self) -> Vec<f64> {
        percentiles(self.readings().filter_map(|reading| Some(reading.arrivals.last()?.0.as_secs_f64() * 1e3)))
    }

    pub fn stored_chunks(&self) -> Vec<f64> {
        percentiles(self.0.iter().flat_map(|sample| &sample.stored_chunks).map(|chunks| *chunks as f64))
    }

    pub fn metrics(&self, player: Option<Player>) -> BTreeMap<MetricName, Metric> {
        let (read, latencies) = (self.readings().count() as u64, self.latencies_ms());
        let of_reads = |value: fn(&Reading) -> Option<u64>| mean(self.readings().filter_map(value).map(|n| n as f64));
        let (requested, transfers) = (of_reads(|r| Some(r.report.chunks_requested)), of_reads(|r| r.transfers));
        let healthy = self.checks().filter(|health| health.state == State::Healthy).count();
        let needed =
            player.map(|player| percentiles(self.readings().map(|r| 1e3 * player.lags(r).fold(0.0, f64::max))));
        let imbalance = |sample: &&Sample| {
            let stored = || sample.stored_chunks.iter().map(|chunks| *chunks as f64);
            Some(stored().fold(0.0, f64::max) / mean(stored())?)
        };
        let metrics = [
            (MetricName::Availability, rate(read, self.0.iter().map(|sample| sample.reads).sum())),
            (MetricName::Healthy, rate(healthy as u64, self.checks().count() as u64)),
            (
                MetricName::SurvivesNodes,
                plain(self.checks().map(|health| health.survives_nodes).min().map(|n| n as f64)),
            ),
            (
                MetricName::WeakestMargin,
                plain(self.checks().filter_map(|health| health.weakest_margin).min().map(|n| n as f64)),
            ),
            (MetricName::LatencyP50Ms, plain(latencies.get(50).copied())),
            (MetricName::LatencyP99Ms, plain(latencies.get(99).copied())),
            (MetricName::ChunksRequested, plain(requested)),
            (MetricName::ChunksRebuilt, plain(of_reads(|r| Some(r.report.chunks_rebuilt)))),
            (
                MetricName::RootFromReplica,
                rate(self.readings().filter(|r| r.report.root_from_replica).count() as u64, read),
            ),
            (MetricName::Hops, plain(transfers.zip(requested).map(|(transfers, requested)| transfers / requested))),
            (MetricName::ChunkTransfers, plain(transfers)),
            (
                MetricName::Stalls,
                plain(player.and_then(|player| mean(self.readings().map(|r| player.stalls(r) as f64)))),
            ),
            (MetricName::BufferNeededMs, plain(needed.and_then(|needed| needed.get(99).copied()))),
            (MetricName::RepairMb, plain(mean(self.0.iter().map(|sample| sample.chunks_moved as f64 * 4096e-6)))),
            (MetricName::TableSize, plain(mean(self.0.iter().flat_map(|sample| &sample.links).map(|n| *n as f64)))),
            (MetricName::LoadImbalance, plain(mean(self.0.iter().filter_map(imbalance)))),
        ];
        metrics.into_iter().filter_map(|(name, metric)| Some((name, metric?))).collect()
    }

    pub fn moment(&self) -> Moment {
        let mut metrics = self.metrics(None);
        let followed = [MetricName::Availability, MetricName::Healthy, MetricName::WeakestMargin, MetricName::RepairMb];
        metrics.retain(|name, _| followed.contains(name));
        Moment { at_secs: self.0[0].at.as_secs_f64(), metrics }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_player_stalls_when_a_block_is_later_than_its_buffer_allows() {
        let arrivals = [(500, 0), (1_900, 1_000), (3_500, 2_000), (5_400, 3_000), (9_000, 4_000)];
        let arrivals = arrivals.map(|(millis, offset)| (Duration::from_millis(millis), offset)).to_vec();
        let reading = Reading { report: Report::default(), arrivals, transfers: None };
        let player = Player { bytes_per_sec: 1_000, buffer: Duration::from_secs(1) };
        assert_eq!((player.stalls(&reading), player.lags(&reading).fold(0.0, f64::max)), (2, 5.0));
    }

    #[test]
    fn percentiles_are_values_that_occurred() {
        let of_200 = percentiles((1..=200).map(f64::from));
        assert_eq!([of_200[0], of_200[50], of_200[99], of_200[100]], [1.0, 100.0, 198.0, 200.0]);
        assert!(percentiles(std::iter::empty()).is_empty());
    }
}
