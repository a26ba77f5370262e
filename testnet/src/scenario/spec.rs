//! What a scenario file says, for one point of its sweep.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use skep_coding::Level;
use skep_protocol::{Prefix, Strategy};

use super::measure::MetricName;
use super::sites::SiteTable;
use crate::disk::{Jump, Part};
use crate::fault::Fault;

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Spec {
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub about: String,
    #[serde(default)]
    pub seed: u64,
    /// Fresh networks for each point.
    pub runs: Option<Count<10_000>>,
    /// When the last sample is taken. By default, at the last event.
    pub duration: Option<Time>,
    #[serde(default)]
    pub network: Network,
    #[serde(default)]
    pub site: Vec<SiteTable>,
    #[serde(default)]
    pub workload: Workload,
    #[serde(default)]
    pub event: Vec<Event>,
    #[serde(default)]
    pub expect: Vec<Expect>,
    #[serde(default)]
    pub sweep: toml::Table,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Network {
    /// By default, those in the sites.
    pub nodes: Option<Count<100_000>>,
    pub copies: Option<Count<16>>,
    pub grace: Option<Time>,
    #[serde(default)]
    pub placement: Placement,
    /// One way.
    pub latency: Option<Time>,
    /// Whether watchers repair unasked. Pull-sync always runs.
    pub repair: Option<bool>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Placement {
    #[default]
    Spread,
    Random,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Workload {
    pub files: Count<100_000>,
    pub size: Size,
    pub level: Level,
    pub encrypt: bool,
    pub strategy: Strategy,
    pub fallback: bool,
    /// How many of the root's replicas a reader tries.
    pub replicas: Level,
    pub replica_order: ReplicaOrder,
    /// Of each file, in each sample.
    pub reads: Count<100_000>,
    pub sample_every: Option<Time>,
    /// Whether each sample also checks each file.
    pub check: bool,
    /// Bytes a second at which each file is played as it arrives.
    pub play_at: Option<Size>,
    /// How long a player waits after its request, and after each stall.
    pub buffer: Time,
    /// The node that stores every file, in place of random ones.
    pub uploader: Option<usize>,
    /// The node that reads and checks every file, in place of random ones.
    pub reader: Option<usize>,
}

impl Default for Workload {
    fn default() -> Workload {
        Workload {
            files: Count(1),
            size: Size(100_000),
            level: Level::default(),
            encrypt: false,
            strategy: Strategy::default(),
            fallback: true,
            replicas: Level::Paranoid,
            replica_order: ReplicaOrder::Nearest,
            reads: Count(1),
            sample_every: None,
            check: true,
            play_at: None,
            buffer: Time(Duration::from_secs(1)),
            uploader: None,
            reader: None,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum ReplicaOrder {
    Nearest,
    /// Bee's.
    Fixed,
}

/// Which of the optional keys a fault takes is up to [`Event::check`].
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Event {
    #[serde(default)]
    pub at: Time,
    pub fault: Fault,
    pub count: Option<usize>,
    pub share: Option<Chance>,
    pub nodes: Option<Vec<usize>>,
    pub prefix: Option<Bits>,
    pub root_bits: Option<Count<32>>,
    pub rate: Option<Chance>,
    pub session: Option<Time>,
    pub shape: Option<f64>,
    pub downtime: Option<Time>,
    pub until: Option<Time>,
    pub delay: Option<Time>,
    pub bandwidth: Option<Size>,
    /// How many go bad on each node. By default, one.
    pub sectors: Option<Count<10_000>>,
    /// Where they lie. By default anywhere, and mostly among the chunks.
    pub part: Option<Part>,
    /// When the copy is taken that a node is rolled back to. By default, before the uploads.
    pub to: Option<Time>,
    pub by: Option<Jump>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Expect {
    pub metric: MetricName,
    pub at_least: Option<f64>,
    pub at_most: Option<f64>,
    #[serde(default)]
    pub matches_theory: bool,
    /// Sweep keys and their values. Other points are not held to it.
    #[serde(default)]
    pub when: BTreeMap<String, toml::Value>,
}

/// From 1 to `MOST`.
#[derive(Clone, Copy)]
pub(super) struct Count<const MOST: usize>(pub usize);

#[derive(Clone, Copy, Default)]
pub(super) struct Time(pub Duration);

#[derive(Clone, Copy)]
pub(super) struct Size(pub u64);

/// From 0 to 1.
#[derive(Clone, Copy)]
pub(super) struct Chance(pub f64);

#[derive(Clone, Copy)]
pub(super) struct Bits(pub Prefix);

const LONGEST_TIME: Duration = Duration::from_secs(366 * 24 * 3600);
/// Every file is held in memory, to be compared.
const LARGEST_SIZE: u64 = 1 << 30;

fn read<'de, D: Deserializer<'de>, T>(
    from: D,
    parse: impl Fn(&toml::Value) -> Option<T>,
    hint: &str,
) -> Result<T, D::Error> {
    let value = toml::Value::deserialize(from)?;
    parse(&value).ok_or_else(|| D::Error::custom(format!("{value} is not {hint}")))
}

impl<'de, const MOST: usize> Deserialize<'de> for Count<MOST> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let parse =
            |value: &toml::Value| value.as_integer()?.try_into().ok().filter(|count| (1..=MOST).contains(count));
        read(from, parse, &format!("a whole number from 1 to {MOST}")).map(Count)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let parse = |value: &toml::Value| match value {
            toml::Value::Integer(0) => Some(Duration::ZERO),
            _ => skep_node::parse_duration(value.as_str()?).filter(|time| *time <= LONGEST_TIME),
        };
        read(from, parse, "a time of up to a year, like \"50ms\", \"30s\" or \"2h\"").map(Time)
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let parse = |value: &toml::Value| {
            let written = || skep_node::parse_size(value.as_str()?);
            let bytes = value.as_integer().and_then(|bytes| bytes.try_into().ok()).or_else(written)?;
            (1..=LARGEST_SIZE).contains(&bytes).then_some(bytes)
        };
        read(from, parse, "a size from 1 byte to 1 GiB, like 4096 or \"10MB\"").map(Size)
    }
}

impl<'de> Deserialize<'de> for Chance {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let parse = |value: &toml::Value| {
            let percent = || Some(value.as_str()?.strip_suffix('%')?.trim().parse::<f64>().ok()? / 100.0);
            let whole = value.as_integer().map(|whole| whole as f64);
            value.as_float().or(whole).or_else(percent).filter(|chance| (0.0..=1.0).contains(chance))
        };
        read(from, parse, "a share from 0 to 1, like 0.25 or \"25%\"").map(Chance)
    }
}

impl<'de> Deserialize<'de> for Bits {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        read(from, |value| value.as_str()?.parse().ok(), "a prefix of bits, like \"010\"").map(Bits)
    }
}
