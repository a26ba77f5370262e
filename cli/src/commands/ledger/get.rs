//! `skep ledger get`.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use skep_protocol::ledger::BlockName;
use skep_testnet::client::Client;

use super::{Named, names};
use crate::target::{self, Target};
use crate::{output, units};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    ledger: Named,
    /// The block
    #[arg(value_name = "HEIGHT|HASH", value_parser = names::parse::<BlockName>)]
    block: BlockName,
    /// Write to this file, which appears only when the block has passed its check [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
}

pub async fn run(args: Args, client: &Client, json: bool) -> Result<()> {
    let path = target::named_file(args.output.as_deref());
    let cannot_write = || target::cannot_write(path);
    let (head, mut download) = output::waiting("Finding", client.block(args.ledger.id, args.block)).await?;
    let mut target = Target::open(path).await.with_context(cannot_write)?;
    let bar = target::progress(path, head.info.size);
    // Only the text is kept, since the rest of a download's failure is about chunks.
    while let Some(data) = download.next().await.map_err(|error| anyhow!(error.to_string()))? {
        target.write(&data).await.with_context(cannot_write)?;
        bar.inc(data.len() as u64);
    }
    target.finish().await.with_context(cannot_write)?;
    drop(bar);

    match (json, path) {
        (true, Some(_)) => return output::result(true, &head, []),
        (true, None) => output::note_json(&head),
        (false, _) => output::note(&format!(
            "Block {} ({}), {}, {}.",
            head.info.height,
            head.info.hash,
            units::size(head.info.size),
            if head.decoded { "decoded from fragments" } else { "from a whole copy" },
        )),
    }
    Ok(())
}
