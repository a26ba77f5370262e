//! `skep ledger get`.

use std::path::PathBuf;

use anyhow::{Result, anyhow};
use skep_client::Client;
use skep_protocol::ledger::BlockName;

use super::{LedgerArg, names};
use crate::{output, target, units};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    ledger: LedgerArg,
    /// The block
    #[arg(value_name = "HEIGHT|HASH", value_parser = names::parse::<BlockName>)]
    block: BlockName,
    /// Write to this file, which appears only when the block has passed its check [default: standard output]
    #[arg(short, long, value_name = "PATH")]
    output: Option<PathBuf>,
}

pub async fn run(args: Args, client: &Client, json: bool) -> Result<()> {
    let path = target::named_file(args.output.as_deref());

    let (head, mut download) = output::waiting("Finding", client.block(args.ledger.id, args.block)).await?;
    // Only the text is kept, since the rest of a download's failure is about chunks.
    target::save(path, head.info.size, async || download.next().await.map_err(|error| anyhow!(error.to_string())))
        .await?;
    if json {
        return output::download_summary(path, &head);
    }
    let source = if head.decoded { "decoded from fragments" } else { "from a whole copy" };
    output::note(&format!(
        "Block {} ({}), {}, {source}.",
        head.info.height,
        head.info.hash,
        units::size(head.info.size)
    ));
    Ok(())
}
