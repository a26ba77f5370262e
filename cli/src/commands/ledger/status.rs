//! `skep ledger status`.

use anyhow::Result;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use skep_client::Client;
use skep_protocol::ledger::{Keep, Kind, LedgerId, LedgerStatus};

use super::evidence;
use crate::output;
use crate::units::{count, size};

/// Each may wait for dead followers. A node takes eight checks at once.
const LEDGERS_AT_ONCE: usize = 4;

pub async fn run(id: Option<LedgerId>, client: &Client, json: bool) -> Result<()> {
    if let Some(id) = id {
        let status = output::waiting("Asking the followers", client.ledger_status(id)).await?;
        return output::result(json, &status, describe(&status));
    }
    let asks = stream::iter(client.ledgers().await?).map(|status| client.ledger_status(status.id));
    let all: Vec<_> = output::waiting("Asking the followers", asks.buffered(LEDGERS_AT_ONCE).try_collect()).await?;
    if all.is_empty() && !json {
        output::note("This node follows no ledger. See `skep ledger create`, `import` and `follow`.");
    }
    output::result(json, &json!({ "ledgers": all }), all.iter().map(describe).collect::<Vec<_>>().join(&String::new()))
}

fn describe(status: &LedgerStatus) -> Vec<String> {
    let kind = if status.kind == Kind::Bitcoin { "Bitcoin blocks" } else { "log" };
    let mut rows = vec![
        ("Ledger", status.id.to_string()),
        ("Kind", format!("{kind}; k = {}; groups of {}", status.k, size(status.group_bytes))),
        ("Owner", format!("{}{}", status.owner, if status.is_owner { " (this node)" } else { "" })),
        ("Height", height(status)),
    ];
    rows.extend(status.tip.map(|tip| ("Tip", tip.to_string())));
    rows.extend([("Keeping", keeping(status)), ("Disk", disk(status))]);
    if let Some(reach) = status.reach {
        let followers = |number| count(number, "follower");
        let fragments = reach.fragments;
        let full = reach.full_followers;
        let from = followers(reach.followers);
        rows.push(("Fragments", format!("{fragments} reachable, {} needed; {from}, {full} full", status.k)));
        let safety = match (reach.recoverable, reach.survives_followers) {
            (false, _) => "some blocks cannot be had now; start more of the followers".into(),
            (true, 0) => "readable, but no follower can safely be lost".into(),
            (true, spare) => format!("survives the loss of any {}", followers(spare)),
        };
        rows.push(("Safety", safety));
    }
    rows.extend(status.liars.iter().map(|liar| ("Liar", evidence::describe(liar))));
    let fork = |height| format!("the owner signed two histories, which differ at or before block {height}");
    rows.extend(status.fork_height.map(|height| ("Fork", fork(height))));
    let damage = |groups| format!("within {} on this node, not yet mended", count(groups, "group"));
    rows.extend((status.damaged_groups > 0).then(|| ("Damage", damage(status.damaged_groups))));
    rows.extend(status.trouble.clone().map(|trouble| ("Trouble", trouble)));
    output::facts(rows)
}

pub fn height(status: &LedgerStatus) -> String {
    match (status.height, status.latest_height) {
        (_, None) => "none, as the ledger is empty".into(),
        (_, Some(latest)) if status.caught_up || status.keep.is_none() => latest.to_string(),
        (Some(height), Some(latest)) => format!("{height} of {latest}"),
        (None, Some(latest)) => format!("none yet of {latest}"),
    }
}

pub fn keeping(status: &LedgerStatus) -> String {
    match (status.keep, status.keep_oldest) {
        (None, _) => "nothing".into(),
        (Some(Keep::Full), _) => "the whole chain".into(),
        (Some(Keep::Fragments(newest)), Some(Keep::Fragments(oldest))) if oldest < newest => {
            format!("{} of new groups, and {oldest} of the oldest", count(newest, "fragment"))
        }
        (Some(Keep::Fragments(all)), _) => format!("{} of each group", count(all, "fragment")),
    }
}

pub fn disk(status: &LedgerStatus) -> String {
    let used = size(status.disk_bytes);
    match status.chain_bytes {
        0 => format!("{used} on disk"),
        chain => {
            let percent = 100.0 * status.disk_bytes as f64 / chain as f64;
            format!("{used} on disk, {percent:.1}% of the chain's {}", size(chain))
        }
    }
}
