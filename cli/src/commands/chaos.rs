//! `skep chaos`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, value_parser};

use skep_testnet::ordeal::{FEWEST_NODES, Kind, Plan, Report};

use crate::interrupt::Interrupt;
use crate::output::{self, Reported};
use crate::units;

const FAILED_EXIT: u8 = 3;
/// Each node is expected to link to every other.
const MOST_NODES: i64 = 8;
const DEFAULT_DURATION: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(group(ArgGroup::new("mode").required(true)))]
#[command(after_help = "The exit code is 3 if something was lost, or the network did not converge.")]
pub struct Args {
    /// Simulate this many networks, each with its own seed
    #[arg(long, group = "mode", value_name = "N", value_parser = value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// Deal random faults to real processes; needs Linux and root
    #[arg(long, group = "mode")]
    real: bool,
    /// Cut the power of all nodes at once, this many times, in the midst of writes; needs Linux and root
    #[arg(long, group = "mode", value_name = "N", value_parser = value_parser!(u32).range(1..))]
    power_cuts: Option<u32>,
    /// Picks the faults and the data; with --seeds, the first of them
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    /// With --real, begin no round after this long [default: 1m, or no limit with --rounds]
    #[arg(long = "for", value_name = "DURATION", value_parser = units::parse_duration)]
    #[arg(conflicts_with_all = ["seeds", "power_cuts"])]
    duration: Option<Duration>,
    /// With --real, stop after this many rounds of faults and healing
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    #[arg(conflicts_with_all = ["seeds", "power_cuts"])]
    rounds: Option<u32>,
    /// With --real, only these kinds, like disk-full,roll-back [default: all]
    #[arg(long, value_name = "KINDS", value_delimiter = ',', conflicts_with_all = ["seeds", "power_cuts"])]
    faults: Vec<Kind>,
    /// How many real processes [default: 5, or 4 with --power-cuts]
    #[arg(long, value_name = "N", conflicts_with = "seeds")]
    #[arg(value_parser = value_parser!(u8).range(FEWEST_NODES as i64..=MOST_NODES))]
    nodes: Option<u8>,
    /// Another skep executable for the real processes
    #[arg(long, value_name = "PATH", conflicts_with = "seeds")]
    program: Option<PathBuf>,
    /// How long healed real processes may come no nearer to convergence [default: 2m]
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration, conflicts_with = "seeds")]
    patience: Option<Duration>,
}

pub async fn run(args: Args, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let passed = match args.seeds {
        Some(count) => simulate(args.seed, count, json, interrupt).await?,
        None => run_real(&args.plan()?, json, interrupt).await?,
    };
    if passed { Ok(()) } else { Err(Reported(FAILED_EXIT).into()) }
}

impl Args {
    fn plan(self) -> Result<Plan> {
        let mut plan = self.power_cuts.map_or_else(Plan::random_faults, |cuts| Plan::power_cuts(cuts as usize));
        if let Some(program) = &self.program {
            ensure!(program.is_file(), "there is no file {program:?}: give the path of a skep executable");
        }
        if let Some(duration) = self.duration.or((self.real && self.rounds.is_none()).then_some(DEFAULT_DURATION)) {
            ensure!(duration >= Duration::from_secs(1), "--for must be at least a second");
            plan.duration = duration;
        }
        if !self.faults.is_empty() {
            plan.kinds = self.faults;
        }
        plan.seed = self.seed;
        plan.program = self.program;
        plan.rounds = self.rounds.map_or(plan.rounds, |rounds| rounds as usize);
        plan.nodes = self.nodes.map_or(plan.nodes, usize::from);
        plan.patience = self.patience.unwrap_or(plan.patience);
        Ok(plan)
    }
}

async fn simulate(first: u64, count: u64, json: bool, interrupt: &mut Interrupt) -> Result<bool> {
    let end = first.checked_add(count).context("there are not so many seeds after --seed: give a smaller one")?;
    let bar = output::item_progress("Running", "seeds {elapsed}", count);
    let advance = output::advancer(&bar);
    let simulated = tokio::task::spawn_blocking(move || skep_testnet::chaos::run_seeds(first..end, || advance(1)));
    let report = interrupt.or(simulated).await?;
    drop(bar);
    output::result(json, &report, report.to_string().lines().map(String::from))?;
    Ok(report.passed())
}

async fn run_real(plan: &Plan, json: bool, interrupt: &mut Interrupt) -> Result<bool> {
    let program = std::env::current_exe().context("cannot find this program, to run nodes with")?;
    let progress = |so_far: &Report| {
        let faults = so_far.last_round.join("; ");
        output::note_unless(json, &format!("Round {} passed at {:.0} s: {faults}", so_far.rounds, so_far.seconds));
    };
    let report = interrupt.or(plan.run(&program, progress)).await?;
    output::result(json, &report, report.to_string().lines().map(String::from))?;
    Ok(report.passed)
}
