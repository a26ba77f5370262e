//! `skep testnet run`.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use skep_testnet::report;
use skep_testnet::scenario::{Outcome, Scenario};
use unicode_width::UnicodeWidthStr;

use crate::interrupt::Interrupt;
use crate::output::{self, Reported};

const UNMET_EXIT: u8 = 3;
/// Columns that would make a line longer go into a further table.
const LINE_WIDTH: usize = 120;

#[derive(clap::Args)]
#[command(after_help = "The exit code is 3 if an expectation is not met.")]
pub struct Args {
    /// The scenario, a TOML file
    scenario: PathBuf,
    /// Run the protocol under virtual time, in place of real processes
    #[arg(long)]
    sim: bool,
    /// With --sim, the same seed replays a run exactly [default: the file's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Write every metric of every point as CSV
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write the table, verdicts and plots as one HTML page
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write each plot as an SVG file in this directory
    #[arg(long, value_name = "DIR")]
    plots: Option<PathBuf>,
}

pub async fn run(args: &Args, program: &Path, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let path = &args.scenario;
    let seed = args.seed;
    let text = skep_node::read_text(path).with_context(|| format!("cannot read {path:?}"))?;
    let scenario = Scenario::parse(&text).with_context(|| format!("there is a mistake in {path:?}"))?;
    args.check_outputs()?;
    let bar = output::item_progress("Running", "networks {elapsed}", scenario.run_count() as u64);
    bar.enable_steady_tick(Duration::from_secs(1));
    let advance = output::advancer(&bar);
    let progress = move || advance(1);
    let outcome = if args.sim {
        interrupt.or(tokio::task::spawn_blocking(move || scenario.simulate(seed, progress))).await??
    } else {
        interrupt.or(scenario.perform(program, seed, progress)).await?
    };
    drop(bar);
    // One output that fails does not cost the others a long run.
    let written = [args.write_csv(&outcome), args.write_report(&outcome), args.write_plots(&outcome)];
    let printed = output::result(json, &outcome, lines(&outcome));
    written.into_iter().chain([printed]).collect::<Result<()>>()?;
    if outcome.passed { Ok(()) } else { Err(Reported(UNMET_EXIT).into()) }
}

impl Args {
    fn check_outputs(&self) -> Result<()> {
        if let Some(dir) = &self.plots {
            let made = fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
            made.with_context(|| format!("cannot write plots in {dir:?}"))?;
        }
        let mut taken = Vec::from_iter(self.scenario.canonicalize());
        for path in self.csv.iter().chain(&self.report) {
            let resolved = writable(path).with_context(|| format!("cannot write {path:?}"))?;
            ensure!(!taken.contains(&resolved), "{path:?} is named twice: give each output a file of its own");
            taken.push(resolved);
        }
        Ok(())
    }

    fn write_csv(&self, outcome: &Outcome) -> Result<()> {
        self.csv.iter().try_for_each(|path| write(path, &report::csv(outcome)))
    }

    fn write_report(&self, outcome: &Outcome) -> Result<()> {
        self.report.iter().try_for_each(|path| write(path, &report::page(outcome)?))
    }

    fn write_plots(&self, outcome: &Outcome) -> Result<()> {
        let Some(dir) = &self.plots else { return Ok(()) };
        report::plots(outcome)?.iter().try_for_each(|plot| write(&dir.join(format!("{}.svg", plot.name)), &plot.svg))
    }
}

/// Finds out whether a file could be written, without changing it, and gives its path with links resolved.
fn writable(path: &Path) -> Result<PathBuf> {
    ensure!(!path.is_dir() && !path.as_os_str().as_encoded_bytes().ends_with(b"/"), "it names a directory");
    if path.is_file() {
        fs::OpenOptions::new().write(true).open(path)?;
    }
    if path.try_exists()? {
        return Ok(path.canonicalize().unwrap_or_else(|_| path.to_owned()));
    }
    let path = std::path::absolute(path)?;
    let (dir, name) = path.parent().zip(path.file_name()).context("it names no file")?;
    let dir = dir.canonicalize()?;
    tempfile::tempfile_in(&dir)?;
    Ok(dir.join(name))
}

fn write(path: &Path, text: &str) -> Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {path:?}"))
}

fn lines(outcome: &Outcome) -> Vec<String> {
    let back_end = if outcome.simulated { "simulated" } else { "real processes" };
    let mut lines = vec![format!("{} ({back_end}, seed {})", outcome.title, outcome.seed).trim_start().to_owned()];
    lines.extend(wrapped(&report::table(outcome), outcome.axes.len()));
    let failed: Vec<_> = outcome.verdicts.iter().filter(|verdict| !verdict.passed).collect();
    if !outcome.verdicts.is_empty() {
        lines.push(String::new());
        lines.extend(failed.iter().map(|verdict| format!("FAILED {}", report::verdict_line(outcome, verdict))));
        let total = outcome.verdicts.len();
        lines.push(format!("Expectations met: {} of {total}", total - failed.len()));
    }
    lines
}

/// As many tables as it takes to fit the lines, each after an empty line and starting with the first `keys` columns.
fn wrapped(rows: &[Vec<String>], keys: usize) -> Vec<String> {
    let part = |from: usize, to: usize| output::table(rows.iter().map(|row| [&row[..keys], &row[from..to]].concat()));
    let columns = rows.first().map_or(0, Vec::len);
    let mut from = keys;
    let mut lines = Vec::new();
    while from < columns {
        let fits = |to: &usize| part(from, *to).iter().all(|line| line.width() <= LINE_WIDTH);
        let to = (from + 1..=columns).take_while(fits).last().unwrap_or(from + 1);
        lines.push(String::new());
        lines.extend(part(from, to));
        from = to;
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wide_characters_count_twice_towards_a_line() {
        let tables = |cell: String| wrapped(&[vec!["key".into(), cell.clone(), cell]], 1).len() / 2;
        assert_eq!(tables("e\u{301}".repeat(50)), 1);
        assert_eq!(tables("蜂".repeat(50)), 2);
    }
}
