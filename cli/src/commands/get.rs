//! `skep get`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::json;
use skep_protocol::{ReadOptions, Strategy};
use skep_testnet::client::{ByteRange, ClientError};

use crate::target::Target;
use crate::{Global, input, output, units};

#[derive(clap::Args)]
pub struct Args {
    /// The reference that `skep put` printed
    #[arg(value_name = "REF")]
    reference: String,
    /// Write to this file, which appears only once it is complete [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Which chunks to ask for first: none, data, prox or race
    #[arg(long, default_value_t)]
    strategy: Strategy,
    /// Fail when the strategy does, in place of asking for more chunks
    #[arg(long)]
    no_fallback: bool,
    /// Read only these bytes, counted from 0 with both ends included; A- runs to the end
    #[arg(long, value_name = "A-B")]
    range: Option<ByteRange>,
    /// Keep the chunks out of the node's cache
    #[arg(long)]
    no_cache: bool,
}

pub async fn run(args: Args, global: &Global) -> Result<()> {
    let reference = input::reference(&args.reference)?;
    let client = global.client()?;
    let path = args.output.as_deref().filter(|path| ![Path::new("-"), Path::new("/dev/stdout")].contains(path));
    let cannot_write = || format!("cannot write to {}", path.map_or("standard output".into(), |it| format!("{it:?}")));
    let mut target = match path {
        Some(path) => Target::create(path).await,
        None => Target::stdout(),
    }
    .with_context(cannot_write)?;

    let mut options = ReadOptions::default();
    (options.strategy, options.fallback, options.cache) = (args.strategy, !args.no_fallback, !args.no_cache);
    let start = Instant::now();
    let mut download = client.download(reference, &options, args.range).await.map_err(|it| explain(it, &args))?;
    let size = download.length();
    let shares_terminal = path.is_none() && std::io::stdout().is_terminal();
    let bar = if shares_terminal { ProgressBar::hidden() } else { output::progress("Reading", Some(size)) };
    loop {
        match download.next().await {
            Ok(Some(data)) => {
                target.write(&data).await.with_context(cannot_write)?;
                bar.inc(data.len() as u64);
            }
            Ok(None) => break,
            Err(error) => {
                // A pipe's reader can still use what came before the loss.
                let _ = target.flush().await;
                return Err(explain(error, &args));
            }
        }
    }
    target.finish().await.with_context(cannot_write)?;
    drop(bar);

    let (report, seconds) = (download.report(), start.elapsed().as_secs_f64());
    if !global.json {
        output::note(&format!(
            "Read {} at {}: {} requested, {} rebuilt from parity, root from {}.",
            units::size(size),
            units::speed(size, seconds),
            units::count(report.chunks_requested, "chunk", "chunks"),
            report.chunks_rebuilt,
            if report.root_from_replica { "a replica" } else { "the original" },
        ));
        return Ok(());
    }
    let mut summary = json!(report);
    summary["size"] = size.into();
    summary["seconds"] = seconds.into();
    if path.is_some() {
        return output::result(true, &summary, []);
    }
    output::note_json(&summary);
    Ok(())
}

fn explain(error: ClientError, args: &Args) -> anyhow::Error {
    if error.is_missing_root() {
        let range = args.range.map_or("0- (the whole file)".into(), |range| range.to_string());
        return anyhow::Error::new(error).context(format!("cannot read bytes {range}"));
    }
    if args.no_fallback && matches!(error, ClientError::Incomplete { lost: Some(_), .. }) {
        let context = format!("strategy {} failed, and --no-fallback forbids asking for more", args.strategy);
        return anyhow::Error::new(error).context(context);
    }
    error.into()
}
