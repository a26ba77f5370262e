//! `skep testnet bench`.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;
use clap::value_parser;
use serde::Serialize;
use skep_client::Client;
use skep_coding::Level;
use skep_testnet::bench::{self, Figures, Part, Plan, Row};

use crate::interrupt::{Interrupt, Interrupted};
use crate::{output, units};

#[derive(clap::Args)]
pub struct Args {
    /// Run only these of idle, transfer, small, loss, scale and distant [default: all]
    #[arg(long, value_name = "PART,...", value_delimiter = ',')]
    only: Vec<Part>,
    /// The size of the file
    #[arg(long, default_value = "32MB", value_parser = parse_size)]
    size: u64,
    /// The redundancy of uploads: none, medium, strong, insane or paranoid
    #[arg(long, default_value = "medium")]
    level: Level,
    /// How often to repeat each transfer
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// How many objects of 1 kB to put and get
    #[arg(long, value_name = "N", default_value_t = 400, value_parser = value_parser!(u16).range(1..))]
    small: u16,
    /// How long to watch the idle nodes
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = units::parse_duration)]
    idle: Duration,
    // This and `token` have the names of global options, and so take their place.
    /// Measure this running Bee-compatible node; repeatable. The first uploads, and the others read
    #[arg(long, value_name = "URL")]
    api: Vec<String>,
    /// The token of the nodes named by --api
    #[arg(long, env = "SKEP_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// A process of the nodes named by --api, for CPU and memory; repeatable
    #[arg(long, value_delimiter = ',')]
    pid: Vec<u32>,
    /// The postage batch that uploads name [default: all zeros]
    #[arg(long, value_name = "HEX", value_parser = parse_batch)]
    batch: Option<[u8; 32]>,
}

#[derive(Serialize)]
struct Outcome<'a> {
    size: u64,
    level: Level,
    runs: usize,
    #[serde(flatten)]
    figures: &'a Figures,
}

pub async fn run(args: &Args, program: &Path, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    anyhow::ensure!(args.pid.is_empty() || !args.api.is_empty(), "--pid needs --api, to name the nodes to measure");
    let plan = Plan {
        parts: if args.only.is_empty() { Part::ALL.into() } else { args.only.clone() },
        size: args.size,
        level: args.level,
        runs: args.runs.into(),
        small: args.small.into(),
        idle: args.idle,
        batch: args.batch.unwrap_or_default(),
        apis: args.api.iter().map(|api| Client::new(api, args.token.clone())).collect::<Result<_, _>>()?,
        pids: args.pid.clone(),
    };
    let progress = |part: Part| output::note_unless(json, &format!("Measuring: {}", part.name()));
    let figures = bench::run(program, &plan, progress, interrupt.wait()).await?.ok_or(Interrupted)?;

    let title = format!("{} at level {}:", units::size(plan.size), plan.level);
    let table = output::headed_table(&["", "MEDIAN", "RANGE", "SAMPLES"], figures.rows.iter().map(cells));
    let outcome = Outcome { size: plan.size, level: plan.level, runs: plan.runs, figures: &figures };
    output::result(json, &outcome, [title].into_iter().chain(table).chain(figures.notes.iter().cloned()))
}

fn cells(row: &Row) -> Vec<String> {
    // Three significant digits.
    let number = |value: f64| format!("{value:.*}", usize::from(value < 100.0) + usize::from(value < 10.0));
    let range = if row.samples.len() > 1 { format!("{} to {}", number(row.min), number(row.max)) } else { "-".into() };
    let median = format!("{} {}", number(row.median), row.unit.symbol());
    vec![row.name.clone(), median, range, row.samples.len().to_string()]
}

fn parse_size(text: &str) -> Result<u64, String> {
    Some(units::parse_size(text)?).filter(|&size| size > 0).ok_or_else(|| "an empty file has no speed".into())
}

fn parse_batch(text: &str) -> Result<[u8; 32], String> {
    let id = text.parse::<skep_coding::Address>().map_err(|_| "a batch id is 64 hexadecimal digits")?;
    Ok(*id.as_bytes())
}
