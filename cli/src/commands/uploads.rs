//! `skep ls` and `skep rm`.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use serde_json::json;
use skep_client::ClientError;
use skep_coding::{Address, MAX_CHUNK_BYTES};
use skep_protocol::{Removal, SuspendedUpload, UploadEntry};

use super::health::past_verdict;
use crate::{Global, input, output, units};

const UNCONFIRMED: &str = "Too few members have answered since this node started. If it was restored, uploads that it made \
    after the backup or snapshot are not listed yet.";

pub async fn list(global: &Global) -> Result<()> {
    let client = global.client()?;
    let mut uploads = client.uploads().await?;
    let suspended = client.suspended_uploads().await?.unwrap_or_default();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    suspended.iter().for_each(|upload| output::note_unless(global.json, &unfinished(upload, now)));
    let unconfirmed = client.are_uploads_unconfirmed().await?;
    if unconfirmed && !global.json {
        output::note(UNCONFIRMED);
    }
    if uploads.is_empty() && !global.json {
        output::note("This node has no uploads. Store a file with `skep put`.");
        return Ok(());
    }
    uploads.sort_by_key(|upload| Reverse(upload.unix_secs));
    let heading = ["NAME", "SIZE", "LEVEL", "HEALTH", "CHECKED", "REFERENCE"];
    let table = output::headed_table(&heading, uploads.iter().map(|upload| row(upload, now)));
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
        units::count(upload.chunks, "chunk"),
        units::duration(hours_left.saturating_mul(3600)),
        upload.id,
    )
}

fn row(upload: &UploadEntry, now: u64) -> Vec<String> {
    let name = match &*upload.name {
        "" if upload.lone_chunk && upload.size > MAX_CHUNK_BYTES as u64 => "(sent in chunks)".into(),
        "" if upload.lone_chunk => "(a chunk)".into(),
        "" if upload.manifest => "(a folder)".into(),
        "" => "-".into(),
        name if upload.manifest => format!("{name}/"),
        name => name.into(),
    };
    let (health, checked) = upload.health.map_or(("-".into(), "never".into()), |check| {
        (past_verdict(&check), units::age(check.age_secs.unwrap_or(now.saturating_sub(check.unix_secs))))
    });
    vec![name, units::size(upload.size), upload.level.to_string(), health, checked, upload.reference.to_string()]
}

/// Like `rm`, carries on past a reference that is refused, and fails at the end.
pub async fn remove(references: &[String], force: bool, global: &Global) -> Result<()> {
    let mut waiting = references.iter().map(|text| input::reference(text)).collect::<Result<Vec<_>>>()?;
    let mut seen = BTreeSet::new();
    waiting.retain(|reference| seen.insert(reference.address));
    let client = global.client()?;
    let mut removed = Vec::new();
    let mut refusals = BTreeMap::new();
    let mut ending = Ok(());
    // A feed's updates go from the latest back, in whatever order they were named.
    'passes: while !waiting.is_empty() {
        let before = removed.len();
        for reference in std::mem::take(&mut waiting) {
            let root = reference.address;
            match client.remove_upload(reference, force).await {
                Ok(removal) => {
                    refusals.remove(&root);
                    removed.push((root, removal));
                }
                // It has gone with its tree since.
                Err(ClientError::Refused { status: 404, .. }) if refusals.remove(&root).is_some() => {}
                Err(error @ ClientError::Refused { status: status @ (404 | 409), .. }) => {
                    // A conflict may end once another of them is removed.
                    waiting.extend((status == 409).then_some(reference));
                    refusals.insert(root, format!("cannot remove {root}: {error}"));
                }
                Err(error) => {
                    ending = Err(error).with_context(|| format!("stopped at {root}"));
                    break 'passes;
                }
            }
        }
        if removed.len() == before {
            break;
        }
        waiting.reverse();
    }
    report(&removed, global.json)?;
    ending?;
    if !refusals.is_empty() {
        bail!(refusals.into_values().collect::<Vec<_>>().join("\n"));
    }
    Ok(())
}

fn report(removed: &[(Address, Removal)], json: bool) -> Result<()> {
    if removed.is_empty() {
        return Ok(());
    }
    let entry = |(root, removal): &(Address, Removal)| {
        let Removal { uploads_removed, heard, warnings, .. } = removal;
        let mut entry = json!({ "root": root, "uploads": uploads_removed });
        if !warnings.is_empty() {
            entry["heard"] = json!(heard);
            entry["warnings"] = json!(warnings);
        }
        entry
    };
    let lines = removed.iter().map(|(root, removal)| {
        let place = if removal.heard == Some(false) { " on this node only" } else { "" };
        match removal.uploads_removed {
            1 => format!("Removed {root}{place}."),
            uploads => format!("Removed {root}{place}, which was uploaded {uploads} times."),
        }
    });
    output::result(json, &json!({ "removed": removed.iter().map(entry).collect::<Vec<_>>() }), lines)?;
    let warnings: BTreeSet<&String> = removed.iter().flat_map(|(_, removal)| &removal.warnings).collect();
    warnings.into_iter().for_each(|warning| output::note_unless(json, &format!("warning: {warning}.")));
    Ok(())
}
