//! `skep plan ledger`.

use anyhow::{Context, Result};
use serde_json::json;
use skep_testnet::plan::{LowStorage, Risk, Scheme};

use super::{parse_chance, titled};
use crate::{output, units};

/// Dependent rows are shown for k fragments and up to this many more.
const SPARES: u64 = 3;

#[derive(clap::Args)]
pub struct Args {
    /// The independent fragments that give a block back
    #[arg(long, default_value = "100")]
    k: u64,
    /// The fragments that each node keeps
    #[arg(long, default_value = "5", value_name = "R")]
    keep: f64,
    /// Each node draws its number of fragments from a geometric distribution with mean R
    #[arg(long)]
    geometric: bool,
    /// The nodes that can be reached
    #[arg(long, value_name = "N", required_unless_present = "failure", conflicts_with = "failure")]
    nodes: Option<u64>,
    /// Find the fewest nodes that fail with at most this chance, like 5e-6
    #[arg(long, value_name = "CHANCE", value_parser = parse_chance)]
    failure: Option<f64>,
    /// Compare disk and load with this many full nodes
    #[arg(long, default_value = "5", value_name = "N")]
    full_nodes: u64,
}

pub fn run(args: &Args, json: bool) -> Result<()> {
    let storage = LowStorage::new(args.k, args.keep, args.geometric)?;
    let risk = |scheme| -> Result<Risk> {
        Ok(match args.nodes {
            Some(nodes) => storage.risk(scheme, nodes)?,
            None => storage.fewest_nodes(scheme, args.failure.context("give --nodes or --failure")?)?,
        })
    };
    let too_few = risk(Scheme::EnoughFragments)?;
    let coded = risk(Scheme::Coded)?;
    let replicated = risk(Scheme::Replicated)?;
    let dependent: Vec<f64> = (0..=SPARES).map(|spare| storage.dependent_rows(spare)).collect();
    let compression = storage.compression();
    let low_nodes = storage.nodes_from(args.full_nodes)?;
    let LowStorage { k, keep, geometric, .. } = storage;
    let answer = json!({
        "k": k, "keep": keep, "geometric": geometric, "target": args.failure,
        "too_few_fragments": too_few, "coded": coded, "replicated": replicated, "dependent_rows": dependent,
        "compression": compression, "load": 1.0 / compression,
        "full_nodes": args.full_nodes, "low_storage_nodes": low_nodes,
    });

    let subject = match args.failure {
        Some(target) => format!("The fewest nodes that lose a block with a chance of at most {target:e}"),
        None => "The chance that a block cannot be recovered".into(),
    };
    let title = format!("{subject}, with k = {k} and r {} {keep}", if geometric { "geometric with mean" } else { "=" });
    let risks = [
        ("coded, too few fragments", too_few),
        ("coded, with dependent rows", coded),
        ("replicated, on equal disk", replicated),
    ];
    let risks = risks.map(|(name, risk)| [name.into(), risk.nodes.to_string(), chance(risk.failure)]);
    let rows = (k..).zip(&dependent).map(|(rows, failure)| [rows.to_string(), chance(*failure)]);
    let lines = [
        titled(&title, ["storage", "nodes", "failure"], risks.into_iter()),
        titled("The chance that enough fragments are not independent", ["fragments", "failure"], rows),
        vec![format!(
            "Compression factor {compression:.2}: the disk of {} makes {}, each with {:.2}% of a full node's load",
            units::count(args.full_nodes, "full node"),
            units::count(low_nodes, "low-storage node"),
            100.0 / compression
        )],
    ];
    output::result(json, &answer, lines.concat())
}

fn chance(chance: f64) -> String {
    if chance.fract() == 0.0 { chance.to_string() } else { format!("{chance:.2e}") }
}
