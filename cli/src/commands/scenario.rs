//! `skep testnet run`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use skep_testnet::scenario::Scenario;

use crate::interrupt::Interrupt;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// The scenario, a TOML file
    scenario: PathBuf,
    /// Run the protocol under virtual time, in place of real processes
    #[arg(long)]
    sim: bool,
    /// With --sim, the same seed replays a run exactly [default: the file's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

pub async fn run(args: &Args, program: &Path, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let (path, seed) = (&args.scenario, args.seed);
    let text = skep_node::read_text(path).with_context(|| format!("cannot read {path:?}"))?;
    let scenario = Scenario::parse(&text).with_context(|| format!("there is a mistake in {path:?}"))?;
    let outcome = if args.sim {
        interrupt.or(tokio::task::spawn_blocking(move || scenario.simulate(seed, || ()))).await??
    } else {
        interrupt.or(scenario.perform(program, seed, || ())).await?
    };
    let line = |point: &skep_testnet::scenario::PointOutcome| {
        let metrics = point.metrics.iter().map(|(name, metric)| format!("{name}={:.4}", metric.value));
        format!("{} {:?} {}", serde_json::json!(point.values), point.theory, metrics.collect::<Vec<_>>().join(" "))
    };
    let failed = outcome.verdicts.iter().filter(|verdict| !verdict.passed);
    let lines =
        outcome.points.iter().map(line).chain(failed.map(|verdict| format!("{} {}", verdict.point, verdict.text)));
    output::result(json, &outcome, lines)?;
    if !outcome.passed {
        bail!("some expectations were not met");
    }
    Ok(())
}
