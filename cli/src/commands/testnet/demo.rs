//! `skep testnet demo`.

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use skep_coding::Level;
use skep_testnet::demo::{self, NODES, Reading, Step, Summary, Verdict};

use crate::interrupt::{Interrupt, Interrupted};
use crate::{output, units};

#[derive(clap::Args)]
pub struct Args {
    /// The file to store [default: 8 MB of random bytes]
    file: Option<PathBuf>,
    /// How many nodes to kill
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = clap::value_parser!(u8).range(2..NODES as i64))]
    kill: u8,
}

pub async fn run(args: &Args, program: &Path, json: bool, interrupt: &mut Interrupt) -> Result<()> {
    let progress = |step: Step| output::note_unless(json, &narrate(step));
    let summary = demo::run(program, args.file.as_deref(), args.kill.into(), progress, interrupt.wait()).await?;
    let summary = summary.ok_or(Interrupted)?;
    output::result(json, &summary, tabulate(&summary))?;
    ensure!(
        summary.readings.iter().all(|reading| reading.verdict != Verdict::Different),
        "a reading differed from the original: unless the file changed meanwhile, this is a bug in Skep"
    );
    ensure!(
        summary.readings.iter().any(|reading| reading.level != Level::None && reading.verdict == Verdict::Read),
        "no level survived the loss of {} of {NODES} nodes: try a smaller --kill",
        args.kill
    );
    Ok(())
}

fn narrate(step: Step) -> String {
    match step {
        Step::Started(took) => {
            format!("Started {NODES} nodes in {:.1} s, with one copy of each chunk and no caches.", took.as_secs_f64())
        }
        Step::Uploaded(upload) => format!(
            "Stored {} at level {:9} {:>6} chunks, {:>9}, root on node {}.",
            units::size(upload.size),
            format!("{}:", upload.level),
            upload.chunks,
            units::speed(upload.size, upload.seconds),
            upload.root_holder,
        ),
        Step::Killed(losses) => format!(
            "Killed nodes {}. Node {} was the uploader, and node {} held the paranoid root.",
            losses.killed.iter().map(usize::to_string).collect::<Vec<_>>().join(", "),
            losses.uploader,
            losses.root_holder,
        ),
    }
}

fn tabulate(summary: &Summary) -> Vec<String> {
    let of_level = |level| summary.readings.iter().filter(move |reading| reading.level == level);
    let columns = of_level(Level::None).map(|reading| {
        format!("{}{}", reading.strategy.to_string().to_uppercase(), if reading.fallback { " + fallback" } else { "" })
    });
    let mut rows = vec![["LEVEL".into()].into_iter().chain(columns).collect()];
    for upload in &summary.uploads {
        let cells = of_level(upload.level).map(|reading| cell(reading, upload.size));
        rows.push([upload.level.to_string()].into_iter().chain(cells).collect());
    }
    let dead = summary.losses.killed.len();
    let title = format!("Cold readings by node {}, with {dead} of {NODES} nodes dead:", summary.reader);
    let key = [
        "A speed means that every byte matched the original. * The root came from a replica.",
        "NONE and DATA ask for no parity. The last column is what `skep get` does by default.",
    ];
    let blank = || vec![String::new()];
    [blank(), vec![title], blank(), output::table(rows), blank(), key.map(String::from).to_vec()].concat()
}

fn cell(reading: &Reading, size: u64) -> String {
    let mark = if reading.report.root_from_replica { "*" } else { "" };
    match reading.verdict {
        Verdict::Read => {
            format!("{}, {} rebuilt{mark}", units::speed(size, reading.seconds), reading.report.chunks_rebuilt)
        }
        Verdict::Lost => "lost".into(),
        Verdict::Different => "WRONG BYTES".into(),
    }
}
