//! `skep ledger import`.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use futures::{StreamExt, stream};
use serde_json::json;
use skep_client::api::Appended;
use skep_client::{Client, ClientError};
use skep_node::bitcoin::{BlockSource, Skipped};
use skep_protocol::ledger::{BlockHash, BlockName, Kind, LedgerId, LedgerStatus, Shape};
use tokio::task::spawn_blocking;

use super::ShapeArgs;
use crate::output;
use crate::units::count;

const CHECKS: &str = "Links, proof of work, Merkle roots and witness commitments are checked. Scripts and difficulty \
                      adjustments are not checked.";
/// Blocks that are read and checked while the node takes an earlier one.
const READ_AHEAD: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// Bitcoin Core's blocks folder, one blk*.dat file, or one .raw block
    path: PathBuf,
    #[command(flatten)]
    shape: ShapeArgs,
    /// Leave out the newest N blocks, which a reorganisation might still replace
    #[arg(long, value_name = "N", default_value_t = 0)]
    confirmations: usize,
}

pub async fn run(args: Args, client: &Client, json: bool) -> Result<()> {
    let shape = args.shape.shape()?;
    let path = args.path.clone();
    // Before the scan, which can take long: it shows that the node is there.
    let followed = client.ledgers().await?;
    let source = Arc::new(output::waiting("Scanning", spawn_blocking(move || BlockSource::open(&path))).await??);
    let Skipped { stale, orphaned, duplicate, cut_off, .. } = source.skipped();
    let found = count(source.len(), "block");
    let end = source.len().saturating_sub(args.confirmations);
    ensure!(end > 0, "{:?} has only {found}, and --confirmations leaves none: lower it", args.path);
    let unconfirmed = source.len() - end;
    if !json {
        output::note(&format!(
            "Found a chain of {found}. Skipped: {stale} stale, {orphaned} unconnected, {duplicate} duplicate, \
             {cut_off} cut off, {unconfirmed} unconfirmed."
        ));
        output::note(CHECKS);
    }

    let id = choose_ledger(&source, shape, &followed, client).await?;
    let before = client.ledger_status(id).await?;
    let start = first_new(&source, &before, client).await?;
    let height = before.latest_height.map_or(before.first_height, |latest| latest + 1);
    let appended = if start < end { send(source, start..end, id, height, client).await? } else { Appended::default() };
    if let Some(failure) = appended.failure {
        bail!("the import into the ledger {id} stopped after {}: {}", count(appended.added, "block"), failure.message);
    }

    let height = appended.last.map(|last| last.height).or(before.latest_height);
    if !json {
        output::note(&format!(
            "Added {}; the height is {}.",
            count(appended.added, "block"),
            height.unwrap_or_default()
        ));
    }
    let skipped = json!({
        "stale": stale, "orphaned": orphaned, "duplicate": duplicate, "cut_off": cut_off, "unconfirmed": unconfirmed,
    });
    let summary = json!({ "id": id, "added": appended.added, "height": height, "skipped": skipped, "checks": CHECKS });
    output::result(json, &summary, [id.to_string()])
}

/// A pruned folder starts later each time, so the ledger to extend is any of this node's that reaches its first block.
async fn choose_ledger(
    source: &BlockSource,
    shape: Shape,
    followed: &[LedgerStatus],
    client: &Client,
) -> Result<LedgerId> {
    let anchor = hash_before(source, 0);
    let first = hash_before(source, 1);
    let is_alike = |it: &&LedgerStatus| {
        it.is_owner && it.kind == Kind::Bitcoin && (it.k, it.group_bytes) == (shape.k(), shape.group_bytes())
    };
    for ledger in followed.iter().filter(is_alike) {
        if ledger.tip == Some(anchor) || has_block(client, ledger.id, first).await? {
            return Ok(ledger.id);
        }
    }
    Ok(client.create_ledger(shape, Some((source.first_height(), anchor))).await?)
}

/// The index of the first block that the ledger lacks.
async fn first_new(source: &BlockSource, ledger: &LedgerStatus, client: &Client) -> Result<usize> {
    let Some(tip) = ledger.tip.filter(|tip| *tip != hash_before(source, 0)) else { return Ok(0) };
    if let Some(index) = source.index_of(&tip.to_bitcoin()) {
        return Ok(index + 1);
    }
    let is_older_copy = has_block(client, ledger.id, hash_before(source, source.len())).await?;
    ensure!(
        is_older_copy,
        "the best chain in these files has left the tip of the ledger {}, which is block {} ({tip}): there has been a \
         reorganisation. A ledger never takes a block back, so make a new one with another --group-size or on another \
         node, and pass --confirmations 6 to leave out blocks that may still be replaced",
        ledger.id,
        ledger.latest_height.unwrap_or_default(),
    );
    Ok(source.len())
}

async fn has_block(client: &Client, id: LedgerId, hash: BlockHash) -> Result<bool, ClientError> {
    match client.block(id, BlockName::Hash(hash)).await {
        Err(ClientError::Refused { status: 404, .. }) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

fn hash_before(source: &BlockSource, index: usize) -> BlockHash {
    BlockHash::from_bitcoin(index.checked_sub(1).map_or(source.anchor(), |before| source.hash(before)))
}

/// Appends these blocks, the first of them at `height`.
async fn send(
    source: Arc<BlockSource>,
    indices: Range<usize>,
    id: LedgerId,
    height: u64,
    client: &Client,
) -> Result<Appended, ClientError> {
    let from = (height, hash_before(&source, indices.start));
    let bar = output::item_progress("Importing", "blocks {eta}", indices.len() as u64);
    let reads = stream::iter(indices.zip(height..)).map(move |(index, height)| {
        let source = source.clone();
        async move {
            let block = spawn_blocking(move || source.read(index)).await?;
            block.map_err(|error| io::Error::other(format!("at height {height}, {error}")))
        }
    });
    let shown = bar.clone();
    let blocks = reads.buffered(READ_AHEAD).inspect(move |_| shown.inc(1)).map(|block| stream::iter([block]));
    let appended = client.append_blocks(id, Some(from), false, blocks).await;
    bar.finish_and_clear();
    appended
}
