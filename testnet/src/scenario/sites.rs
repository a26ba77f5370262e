//! A scenario's `[[site]]` tables.

use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::spec::{Chance, Count, Spec};
use crate::lab::{self, Layout, Link, Nat, Site, SiteGroup};

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct SiteTable {
    nat: Nat,
    #[serde(deserialize_with = "delay")]
    delay: Duration,
    loss: Option<Chance>,
    #[serde(deserialize_with = "rate")]
    up: Option<u64>,
    #[serde(deserialize_with = "rate")]
    down: Option<u64>,
    nodes: Option<Count<100_000>>,
    count: Option<Count<100_000>>,
}

impl SiteTable {
    fn group(&self) -> SiteGroup {
        let loss = self.loss.map_or(0.0, |loss| loss.0);
        let link = Link { delay: self.delay, loss, up_bits_per_sec: self.up, down_bits_per_sec: self.down };
        SiteGroup {
            site: Site { nat: self.nat, link },
            nodes: self.nodes.map_or(1, |nodes| nodes.0),
            count: self.count.map_or(1, |count| count.0),
        }
    }
}

impl Spec {
    /// The sites that are written.
    pub fn sites(&self) -> Vec<SiteGroup> {
        self.site.iter().map(SiteTable::group).collect()
    }

    /// At the start.
    pub fn node_count(&self) -> usize {
        self.network.nodes.map_or_else(|| self.nodes_in_sites(), |nodes| nodes.0)
    }

    /// What is wrong with the numbers of nodes, if anything, and the text of the file near which that is.
    pub fn check_nodes(&self) -> Result<(), Mistake> {
        let count = self.node_count();
        let mistake = |near, message| Err(Mistake { near, message });
        if count == 0 {
            return mistake("[network]", "give `network.nodes`, or some `[[site]]` tables".into());
        } else if !self.site.is_empty() && count != self.nodes_in_sites() {
            let held = self.nodes_in_sites();
            return mistake("[network]", format!("the sites hold {held} nodes: leave `network.nodes` out"));
        } else if let Err(error) = Layout::new(&self.sites()) {
            return mistake("[[site]]", error.to_string());
        }
        for (key, node) in [("uploader", self.workload.uploader), ("reader", self.workload.reader)] {
            if node.is_some_and(|node| node >= count) {
                return mistake("[workload]", format!("`{key}` must be one of the {count} nodes, numbered from 0"));
            }
        }
        Ok(())
    }

    fn nodes_in_sites(&self) -> usize {
        self.sites().iter().map(|group| group.nodes.saturating_mul(group.count)).fold(0, usize::saturating_add)
    }
}

pub(super) struct Mistake {
    pub near: &'static str,
    pub message: String,
}

fn delay<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    read(from, lab::parse_delay)
}

fn rate<'de, D: Deserializer<'de>>(from: D) -> Result<Option<u64>, D::Error> {
    read(from, lab::parse_rate)
}

fn read<'de, D: Deserializer<'de>, T>(from: D, parse: fn(&str) -> Result<T, &'static str>) -> Result<T, D::Error> {
    let value = toml::Value::deserialize(from)?;
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    parse(&text).map_err(|hint| D::Error::custom(format!("{value} is not {hint}")))
}
