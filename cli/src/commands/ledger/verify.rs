//! `skep ledger verify`.

use anyhow::Result;
use serde_json::json;
use skep_client::Client;
use skep_protocol::ledger::{LedgerId, Verified};

use super::evidence;
use crate::{output, units};

pub async fn run(id: LedgerId, client: &Client, json: bool) -> Result<()> {
    let bar = output::progress("Verifying", Some(0));
    let mut so_far = Verified::default();
    let progress = |verified: Verified| {
        bar.set_length(verified.chain_bytes);
        bar.set_position(verified.bytes);
        so_far = verified;
    };
    let outcome = client.verify_ledger(id, progress).await;
    drop(bar);

    // What passed before a failure, and who lied, is worth knowing too.
    let verified = outcome.as_ref().unwrap_or(&so_far);
    if outcome.is_ok() || verified.blocks > 0 || !verified.liars.is_empty() {
        let summary = format!(
            "{} {} ({}); {} decoded from fragments.",
            if outcome.is_ok() { "Verified all" } else { "Verified only the first" },
            units::count(verified.blocks, "block"),
            units::size(verified.bytes),
            verified.decoded_blocks,
        );
        let liars = verified.liars.iter().map(|liar| format!("Liar: {}", evidence::describe(liar)));
        let mut value = json!(verified);
        value["complete"] = outcome.is_ok().into();
        output::result(json, &value, [summary].into_iter().chain(liars))?;
    }
    Ok(outcome.map(drop)?)
}
