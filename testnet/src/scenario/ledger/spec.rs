//! What a ledger scenario's file says.

use serde::Deserialize;
use skep_protocol::ledger::Shape;
use toml::{Spanned, Table};

use crate::plan::LowStorage;
use crate::scenario::spec::{Count, Expect, Size};

/// The tables that only this kind of file has.
const TABLES: [&str; 3] = ["ledger", "availability", "load"];
/// Each follower greets every other, and a search lists no more than this.
const MOST_FOLLOWERS: usize = 250;

pub(in crate::scenario) fn is_about_ledgers(file: &Table) -> bool {
    TABLES.iter().any(|table| file.contains_key(*table))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Spec {
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub about: String,
    #[serde(default)]
    pub seed: u64,
    pub ledger: Spanned<Ledger>,
    pub availability: Spanned<Availability>,
    pub load: Spanned<Load>,
    #[serde(default)]
    pub expect: Vec<Spanned<Expect>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(super) struct Ledger {
    pub k: Count<128>,
    pub keep: Count<128>,
    pub group_size: Size,
}

impl Default for Ledger {
    fn default() -> Ledger {
        Ledger { k: Count(100), keep: Count(5), group_size: Size(100_000) }
    }
}

impl Ledger {
    pub fn check(&self, geometric: bool) -> Result<(Shape, LowStorage), String> {
        let shape = Shape::new(self.k.0, self.group_size.0).map_err(|error| error.to_string())?;
        let storage = LowStorage::new(self.k.0 as u64, self.keep.0 as f64, geometric);
        Ok((shape, storage.map_err(|error| error.to_string())?))
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Availability {
    /// The numbers of followers that are left running. The largest is how many there are.
    pub nodes: Vec<Count<MOST_FOLLOWERS>>,
    /// Whether a follower draws its r afresh for each ledger, with `keep` as the mean.
    #[serde(default)]
    pub geometric: bool,
    /// Fresh networks.
    pub runs: Count<10_000>,
    /// In each network. One read of one ledger is a trial.
    pub ledgers: Count<32>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Load {
    /// Low-storage nodes. They are compared with the full nodes that have as much disk.
    pub nodes: Count<MOST_FOLLOWERS>,
    /// The length of the chain.
    pub groups: Count<1000>,
    /// Of the whole chain.
    pub reads: Count<10_000>,
}
