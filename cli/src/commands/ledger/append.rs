//! `skep ledger append`.

use std::io;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::json;
use skep_client::Client;
use skep_client::api::MAX_LISTED_BLOCKS;

use super::LedgerArg;
use crate::input::Input;
use crate::output;
use crate::units::count;

const READ_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    ledger: LedgerArg,
    /// The files, in order; - is standard input
    #[arg(required = true, value_name = "PATH|-")]
    paths: Vec<PathBuf>,
}

pub async fn run(Args { ledger, paths }: Args, client: &Client, json: bool) -> Result<()> {
    ensure!(paths.len() <= MAX_LISTED_BLOCKS, "one append takes at most {MAX_LISTED_BLOCKS} files: split them up");
    let from_stdin = paths.iter().filter(|path| path.as_os_str() == "-").count();
    ensure!(from_stdin <= 1, "standard input can be read only once: name `-` once");
    let mut files = Vec::new();
    let mut total_bytes = Some(0);
    for path in paths {
        ensure!(path.as_os_str() == "-" || !path.is_dir(), "{path:?} is a directory: name the files in it");
        let input = Input::open(&path).await?;
        total_bytes = total_bytes.zip(input.size).map(|(total, size)| size.saturating_add(total));
        // Files are opened again in their turn, as there may be more of them than descriptors.
        files.push((path, Some(input).filter(|input| !input.is_repeatable())));
    }

    let wanted = files.len();
    let bar = output::progress("Appending", total_bytes);
    let shown = bar.clone();
    let contents = stream::iter(files).map(move |(path, opened)| {
        let bar = shown.clone();
        contents(path, opened).inspect_ok(move |bytes| bar.inc(bytes.len() as u64))
    });
    let appended = client.append_blocks(ledger.id, None, true, contents).await?;
    bar.finish_and_clear();

    if appended.added > 0 {
        let lines = appended.blocks.iter().map(|block| format!("{} {}", block.height, block.hash));
        output::result(json, &json!({ "blocks": appended.blocks }), lines)?;
    }
    match appended.failure {
        Some(failure) if appended.added == 0 => bail!(failure.message),
        Some(failure) => {
            bail!("only the first {} of {} went in: {}", appended.added, count(wanted, "block"), failure.message)
        }
        None => Ok(()),
    }
}

fn contents(path: PathBuf, opened: Option<Input>) -> impl Stream<Item = io::Result<Bytes>> {
    let unreadable = format!("cannot read {path:?}");
    let open = async move {
        let input = match opened {
            Some(input) => input,
            None => Input::open(&path).await.map_err(|error| io::Error::other(error.root_cause().to_string()))?,
        };
        input.pieces(READ_BYTES)
    };
    stream::once(open).try_flatten().map_err(move |error| io::Error::other(format!("{unreadable}: {error}")))
}
