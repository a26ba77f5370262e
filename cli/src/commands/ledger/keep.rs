//! `skep ledger follow` and `shrink`, which set how much of a ledger a node keeps.

use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use serde_json::json;
use skep_client::{Client, ClientError};
use skep_protocol::ledger::{Blocks, Keep, LedgerId, LedgerStatus};

use super::{LedgerArg, status};
use crate::{output, units};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("amount").required(true))]
pub struct Follow {
    #[command(flatten)]
    ledger: LedgerArg,
    /// Keep this many coded fragments of each group: about R/k of the chain
    #[arg(long, value_name = "R", group = "amount")]
    keep: Option<usize>,
    /// Keep the whole chain
    #[arg(long, group = "amount")]
    full: bool,
    /// Return only once the node has caught up
    #[arg(long)]
    wait: bool,
}

#[derive(clap::Args)]
pub struct Shrink {
    #[command(flatten)]
    ledger: LedgerArg,
    /// Keep at most this many fragments of each group; 0 for all blocks stops following
    #[arg(long, value_name = "R")]
    keep: usize,
    /// Only for the blocks below this height
    #[arg(long, value_name = "HEIGHT", conflicts_with = "older_than")]
    below: Option<u64>,
    /// Only for the blocks older than this, like 30d
    #[arg(long, value_name = "DURATION", value_parser = units::parse_duration)]
    older_than: Option<Duration>,
    /// Go ahead even if blocks become unrecoverable
    #[arg(long)]
    force: bool,
}

pub async fn follow(args: Follow, client: &Client, json: bool) -> Result<()> {
    let id = args.ledger.id;
    let keep = args.keep.map_or(Keep::Full, Keep::Fragments);
    watching("Following", id, client, client.follow_ledger(id, keep)).await?;
    if args.wait {
        let caught_up = watching("Catching up", id, client, client.wait_for_ledger(id)).await;
        caught_up.context("the node follows the ledger, but has not caught up")?;
    }
    let now = followed(id, client).await?.context("the node has stopped following the ledger meanwhile")?;
    let line = format!("Keeping {}. Height {}; {}.", status::keeping(&now), status::height(&now), status::disk(&now));
    output::result(json, &now, [line])
}

pub async fn shrink(args: Shrink, client: &Client, json: bool) -> Result<()> {
    let id = args.ledger.id;
    let blocks = args.below.map(Blocks::Below).or(args.older_than.map(Blocks::OlderThan));
    let shrinking = client.shrink_ledger(id, args.keep, blocks.unwrap_or(Blocks::All), args.force);
    let freed_bytes = watching("Shrinking", id, client, shrinking).await?;
    let now = followed(id, client).await?;
    let state = match &now {
        Some(now) => format!("Keeping {}; {}.", status::keeping(now), status::disk(now)),
        None => "This node no longer follows the ledger.".into(),
    };
    let disk_bytes = now.as_ref().map_or(0, |now| now.disk_bytes);
    let summary = json!({ "freed_bytes": freed_bytes, "disk_bytes": disk_bytes, "following": now.is_some() });
    output::result(json, &summary, [format!("Freed {}. {state}", units::size(freed_bytes))])
}

async fn followed(id: LedgerId, client: &Client) -> Result<Option<LedgerStatus>, ClientError> {
    Ok(client.ledgers().await?.into_iter().find(|status| status.id == id))
}

/// Shows on a terminal how the ledger's height and disk use change during `work`.
async fn watching<T>(verb: &'static str, id: LedgerId, client: &Client, work: impl Future<Output = T>) -> T {
    let show = async |bar: &ProgressBar| {
        // The work reports a node that has died.
        if let Ok(Some(now)) = followed(id, client).await {
            bar.set_message(format!("{verb}: height {}; {}", status::height(&now), status::disk(&now)));
        }
    };
    output::refreshing(output::spinner(verb), work, show).await
}
