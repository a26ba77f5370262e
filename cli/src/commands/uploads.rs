//! `skep ls` and `skep rm`.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use serde_json::json;
use skep_protocol::{SuspendedUpload, UploadEntry};
use skep_testnet::client::ClientError;

use super::health::gist;
use crate::{Global, input, output, units};

const UNCONFIRMED: &str = "Too few members have answered since this node started. If it was restored, uploads that it made \
    after the backup or snapshot are not listed yet.";

pub async fn list(global: &Global) -> Result<()> {
    let client = global.client()?;
    let mut uploads = client.uploads().await?;
    let suspended = client.suspended_uploads().await?.unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    if !global.json {
        suspended.iter().for_each(|upload| output::note(&unfinished(upload, now)));
    }
    let unconfirmed = client.are_uploads_unconfirmed().await?;
    if unconfirmed && !global.json {
        output::note(UNCONFIRMED);
    }
    if uploads.is_empty() && !global.json {
        output::note("This node has no uploads. Store a file with `skep put`.");
        return Ok(());
    }
    uploads.sort_by_key(|upload| Reverse(upload.unix_secs));
    let heading = ["NAME", "SIZE", "LEVEL", "HEALTH", "CHECKED", "REFERENCE"].map(String::from).to_vec();
    let table = output::table([heading].into_iter().chain(uploads.iter().map(|upload| row(upload, now))));
    let mut listing = json!({ "uploads": uploads });
    if unconfirmed {
        listing["unconfirmed"] = json!(true);
    }
    if !suspended.is_empty() {
        listing["suspended"] = json!(suspended);
    }
    output::result(global.json, &listing, table)
}

fn unfinished(upload: &SuspendedUpload, now: u64) -> String {
    let hours_left = upload.expires_unix_secs.saturating_sub(now).div_ceil(3600);
    format!(
        "Unfinished: {}, with {} kept for {}. Continue with `skep put --resume`, or discard with `skep rm {}`.",
        upload.name,
        units::count(upload.chunks, "chunk", "chunks"),
        units::duration(hours_left.saturating_mul(3600)),
        upload.id,
    )
}

fn row(upload: &UploadEntry, now: u64) -> Vec<String> {
    let name = match &*upload.name {
        "" if upload.lone_chunk => "(a chunk)".into(),
        "" if upload.manifest => "(a folder)".into(),
        "" => "-".into(),
        name if upload.manifest => format!("{name}/"),
        name => name.into(),
    };
    let (health, checked) = upload.health.map_or(("-".into(), "never".into()), |check| {
        (gist(check.state, check.survives_nodes), units::age(now.saturating_sub(check.unix_secs)))
    });
    vec![name, units::size(upload.size), upload.level.to_string(), health, checked, upload.reference.to_string()]
}

/// Like `rm`, carries on past a reference that is not this node's, and fails at the end.
pub async fn remove(references: &[String], global: &Global) -> Result<()> {
    let mut roots = references.iter().map(|text| Ok(input::reference(text)?.address)).collect::<Result<Vec<_>>>()?;
    let mut seen = BTreeSet::new();
    roots.retain(|root| seen.insert(*root));
    let (client, mut removed, mut refusals) = (global.client()?, Vec::new(), Vec::new());
    let mut ending = Ok(());
    for root in roots {
        match client.remove(root).await {
            Ok(uploads) => removed.push((root, uploads)),
            Err(error @ ClientError::Refused { status: 404, .. }) => {
                refusals.push(format!("cannot remove {root}: {error}"));
            }
            Err(error) => {
                ending = Err(error).with_context(|| format!("stopped at {root}"));
                break;
            }
        }
    }
    if !removed.is_empty() {
        let entries: Vec<_> = removed.iter().map(|(root, uploads)| json!({"root": root, "uploads": uploads})).collect();
        let lines = removed.iter().map(|(root, uploads)| match uploads {
            1 => format!("Removed {root}."),
            _ => format!("Removed {root}, which was uploaded {uploads} times."),
        });
        output::result(global.json, &json!({ "removed": entries }), lines)?;
    }
    ending?;
    if !refusals.is_empty() {
        bail!(refusals.join("\n"));
    }
    Ok(())
}
