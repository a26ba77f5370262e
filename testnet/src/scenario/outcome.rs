//! What a scenario found. Under the simulator the same seed gives the same outcome, so it holds no wall-clock time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::MetricName;

/// The results of every point of a scenario.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Outcome {
    /// From the file.
    pub title: String,
    /// From the file.
    pub about: String,
    /// Whether it ran under virtual time.
    pub simulated: bool,
    /// The seed that replays it.
    pub seed: u64,
    /// The swept keys. The last varies fastest.
    pub axes: Vec<String>,
    /// One for each combination of their values.
    pub points: Vec<PointOutcome>,
    /// Each expectation, at each point that it applies to.
    pub verdicts: Vec<Verdict>,
    /// Whether all of them held.
    pub passed: bool,
}

/// The results for one setting of the swept keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PointOutcome {
    /// The value of each axis, as the file has it.
    pub values: Vec<serde_json::Value>,
    /// Those that could be measured.
    pub metrics: BTreeMap<MetricName, Metric>,
    /// The availability that independent loss predicts, if that is the only fault, or that a ledger's formula does.
    pub theory: Option<f64>,
    /// Every sample, the last included.
    pub timeline: Vec<Moment>,
    /// The 0th to 100th percentiles of a successful read's time. Empty if none succeeded.
    pub latency_ms: Vec<f64>,
    /// The 0th to 100th percentiles of the chunks on a node.
    pub stored_chunks: Vec<f64>,
    /// The 0th to 100th percentiles of what a ledger's node served, in percent of the bytes read, if that was measured.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub served_percent: Vec<f64>,
}

/// One figure.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Metric {
    /// The figure itself.
    pub value: f64,
    /// For a rate, its successes and trials.
    pub counts: Option<(u64, u64)>,
    /// For a rate, its exact 95% interval, which takes the trials to be independent.
    pub interval: Option<(f64, f64)>,
}

/// A few metrics at one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Moment {
    /// Since the uploads ended.
    pub at_secs: f64,
    /// Availability, health, the weakest margin and the repair traffic so far.
    pub metrics: BTreeMap<MetricName, Metric>,
}

/// One expectation at one point.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verdict {
    /// An index into the points.
    pub point: usize,
    /// What was expected and what was found, for a person to read.
    pub text: String,
    /// Whether it held.
    pub passed: bool,
}
