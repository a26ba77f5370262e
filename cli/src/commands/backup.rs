//! `skep backup` and `skep restore`.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde_json::json;
use skep_coding::Overlay;
use skep_node::backup::{self, Backup, Restored};
use skep_node::{Contact, ContactError};
use skep_testnet::client::ClientError;

use crate::target::{OutputFile, cannot_write, named_file};
use crate::{Global, output};

const ADVICE: &str = "It holds the node's keys and the network's secret: keep it private, and on another machine. It \
    cannot bring back settings, or data that no other node has. Make a new one after a rekey, a pairing, a new ledger \
    or a new feed key; uploads need none.";

const ALONE: &str = "the backup names no other member. If others join, make a new one, or start the restored node with \
    --join TICKET: it would take itself for a network of one";
const UNNOTED: &str = "some uploads have no note in the network yet, so the backup lists them itself. Any that release \
    0.1.0 makes from now on cannot be found after a restore: run the node with this release, and back up again";
const INSIDE: &str = "the file is in the data directory that it protects; move it to another disk";

pub async fn backup(target: &Path, global: &Global) -> Result<()> {
    let data_dir = global.data_dir()?;
    let is_stopped = global.api.is_none() && matches!(Contact::read(&data_dir), Err(ContactError::NotRunning(_)));
    let backup = if is_stopped { backup::of_stopped(&data_dir).await? } else { of_running(global).await? };
    let summary = backup.summary().context("the node's backup cannot be used")?;
    let text = backup.to_text();
    let file = named_file(Some(target));
    match file {
        Some(file) => write(file, &backup, &text, summary.overlay),
        None => io::stdout().write_all(text.as_bytes()).map_err(Into::into),
    }
    .with_context(|| cannot_write(file))?;
    let real_path = file.and_then(|file| file.canonicalize().ok());
    let is_inside = real_path.is_some_and(|file| data_dir.canonicalize().is_ok_and(|dir| file.starts_with(dir)));
    let doubts = [(summary.members == 0, ALONE), (summary.lists_uploads, UNNOTED), (is_inside, INSIDE)];
    let warnings: Vec<&str> = doubts.into_iter().filter_map(|(holds, warning)| holds.then_some(warning)).collect();
    if !global.json {
        if file.is_some() {
            output::note(ADVICE);
        }
        warnings.iter().for_each(|warning| output::note(&format!("warning: {warning}.")));
    }
    let result =
        json!({ "file": target.to_string_lossy(), "bytes": text.len(), "node": summary, "warnings": warnings });
    if file.is_some() {
        return output::result(global.json, &result, [format!("Backed up node {} to {target:?}.", summary.overlay)]);
    }
    // Standard output carries the backup.
    if global.json {
        output::note_json(&result);
    }
    Ok(())
}

async fn of_running(global: &Global) -> Result<Backup> {
    match global.client()?.backup().await {
        Err(ClientError::Refused { status: 404, .. }) => {
            bail!("the node runs an older release, which makes no backups; stop it, and run this again")
        }
        backup => Ok(backup?),
    }
}

/// Replaces only an earlier backup of the same node, and only once the new one is on disk.
fn write(path: &Path, backup: &Backup, text: &str, overlay: Overlay) -> Result<()> {
    let Some(place) = OutputFile::find(path)? else {
        return Ok(File::options().write(true).open(path)?.write_all(text.as_bytes())?);
    };
    if place.permissions.is_some() && place.destination.metadata()?.len() > 0 {
        let earlier = Backup::read(File::open(&place.destination)?).ok();
        let earlier = earlier.filter(|earlier| earlier.summary().is_ok_and(|earlier| earlier.overlay == overlay));
        let earlier = earlier.context("it exists, and is no backup of this node; remove it, or choose another name")?;
        ensure!(
            !earlier.has_feed_key_beyond(backup)?,
            "it has a feed key that the node no longer has, and may be its only copy; stop the node and `skep restore` \
             from it, or choose another name"
        );
    }
    let dir = place.destination.parent().ok_or(io::Error::from(io::ErrorKind::InvalidFilename))?;
    ensure!(dir.is_dir(), "its directory does not exist");
    // A temporary file has mode 0600.
    let mut draft = tempfile::Builder::new().prefix(".skep-").tempfile_in(dir)?;
    draft.write_all(text.as_bytes())?;
    draft.as_file().sync_all()?;
    draft.persist(&place.destination).map_err(|failure| failure.error)?;
    match File::open(dir).and_then(|dir| dir.sync_all()) {
        // Some shares and sticks cannot sync a directory.
        Err(error) if matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported) => Ok(()),
        synced => Ok(synced?),
    }
}

pub async fn restore(file: &Path, global: &Global) -> Result<()> {
    let path = file.to_owned();
    // On a thread of its own, so that a silent pipe can be interrupted.
    let read = tokio::task::spawn_blocking(move || match path == Path::new("-") {
        true => Ok(Backup::read(io::stdin())?),
        false => anyhow::Ok(Backup::read(File::open(path)?)?),
    });
    let backup = read.await?.with_context(|| format!("cannot restore from {file:?}"))?;
    let summary = backup.summary()?;
    let data_dir = global.data_dir()?;
    let Restored { moved_aside, other_feed_key } = backup::restore(&backup, &data_dir).await?;
    if !global.json {
        moved_aside.iter().for_each(|path| output::note(&format!("A damaged file is kept as {path:?}.")));
        if let Some(path) = &other_feed_key {
            output::note(&format!(
                "The directory has another feed key, so the backup's is {path:?}. Use it with --key."
            ));
        }
        if summary.members == 0 {
            output::note(&format!("warning: {ALONE}."));
        }
        output::note(
            "Make sure that the old node no longer runs anywhere. Then run `skep start`, with its usual settings.",
        );
    }
    let moved_aside: Vec<_> = moved_aside.iter().map(|path| path.to_string_lossy()).collect();
    let result = json!({ "data_dir": data_dir.to_string_lossy(), "node": summary, "moved_aside": moved_aside, "other_feed_key": other_feed_key.as_deref().map(Path::to_string_lossy) });
    output::result(global.json, &result, [format!("Restored node {} in {data_dir:?}.", summary.overlay)])
}
