//! `skep ledger evidence`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use skep_client::Client;
use skep_coding::Overlay;
use skep_protocol::ledger::{LedgerId, Liar};

use super::names;
use crate::output;

/// Evidence is longer than this, and a line that an editor or a mailer has wrapped is shorter.
const WRAPPED_LINE_BYTES: usize = 400;

#[derive(clap::Args)]
pub struct Args {
    /// The ledger
    #[arg(required_unless_present = "check", value_parser = names::parse::<LedgerId>)]
    id: Option<LedgerId>,
    /// One liar, as `verify` and `status` name it [default: all]
    #[arg(value_parser = names::parse::<Overlay>)]
    overlay: Option<Overlay>,
    /// Have this node check the evidence in a file, and shun each liar that it proves
    #[arg(long, value_name = "FILE|-", conflicts_with = "id")]
    check: Option<PathBuf>,
}

pub fn describe(liar: &Liar) -> String {
    format!("{} sent wrong fragments of group {}", liar.overlay, liar.group)
}

pub async fn run(args: Args, client: &Client, json: bool) -> Result<()> {
    match (args.id, args.check) {
        (Some(id), _) => print(id, args.overlay, client, json).await,
        (None, path) => check(path.context("name a ledger, or --check FILE")?, client, json).await,
    }
}

async fn print(id: LedgerId, overlay: Option<Overlay>, client: &Client, json: bool) -> Result<()> {
    let mut liars = client.ledger_status(id).await?.liars;
    liars.retain(|liar| overlay.is_none_or(|overlay| liar.overlay == overlay));
    if let (Some(overlay), []) = (overlay, &liars[..]) {
        bail!("this node has not caught {overlay} lying about that ledger: `skep ledger verify` tests every follower");
    }
    if !json {
        for liar in &liars {
            let unsigned =
                if liar.evidence.is_none() { " under a false signature, so there is no evidence" } else { "" };
            output::note(&format!("{}{unsigned}.", describe(liar)));
        }
        if liars.is_empty() {
            output::note("This node has caught no liar. `skep ledger verify` tests every follower.");
        }
    }
    output::result(json, &json!({ "liars": liars }), liars.iter().filter_map(|liar| liar.evidence.clone()))
}

async fn check(path: PathBuf, client: &Client, json: bool) -> Result<()> {
    let file = if path.as_os_str() == "-" { "/dev/stdin".into() } else { path.clone() };
    let text = tokio::task::spawn_blocking(move || skep_node::read_text(&file)).await?;
    let items = split(&text.with_context(|| format!("cannot read {path:?}"))?);
    ensure!(!items.is_empty(), "{path:?} has no evidence: fill it with `skep ledger evidence ID`");

    // One false item must not hide what the others prove.
    let mut convictions = Vec::new();
    let mut failures = Vec::new();
    for (number, item) in (1..).zip(items) {
        match output::waiting("Checking", client.check_evidence(item)).await {
            Ok(conviction) => convictions.push(conviction),
            Err(error) => failures.push(format!("item {number} of {path:?}: {error}")),
        }
    }
    if !convictions.is_empty() {
        let lines = convictions.iter().map(|it| format!("Proved: {} of the ledger {}.", describe(&it.liar), it.ledger));
        output::result(json, &json!({ "proved": convictions }), lines)?;
    }
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(())
}

/// The items in what `evidence` or `verify` printed. One that was wrapped runs to the next blank line.
fn split(text: &str) -> Vec<String> {
    if let Ok(printed) = serde_json::from_str::<Value>(text)
        && let Some(liars) = printed["liars"].as_array()
    {
        return liars.iter().filter_map(|liar| Some(liar["evidence"].as_str()?.into())).collect();
    }
    let mut items = vec![String::new()];
    for line in text.replace("\r\n", "\n").split(['\n', '\r']).map(str::trim) {
        match items.last_mut() {
            Some(item) if (1..WRAPPED_LINE_BYTES).contains(&line.len()) => item.push_str(line),
            _ => items.extend([line.into(), String::new()]),
        }
    }
    items.retain(|item| !item.is_empty());
    items
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_survive_wrapping_and_other_line_ends() {
        let a = "a".repeat(500);
        let b = "b".repeat(500);
        let half = "b".repeat(250);
        let printed = json!({ "liars": [{ "evidence": a }, { "evidence": null }, { "evidence": b }] }).to_string();
        for text in [format!("{a}\n{b}\n"), format!("\r {a} \r{b}"), format!("{a}\r\n\r\n{half}\r\n{half}"), printed] {
            assert_eq!(split(&text), [a.clone(), b.clone()]);
        }
    }
}
