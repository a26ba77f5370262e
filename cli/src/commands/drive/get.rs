//! `skep drive get`.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures::{StreamExt, stream};
use indicatif::ProgressBar;
use rustix::fs::{AtFlags, CWD, Mode, Timespec, Timestamps};
use serde_json::json;
use skep_client::api::DriveEntry;
use skep_client::{ByteRange, Client, ClientError, Download};
use skep_protocol::drive::ItemKind;

use super::RemotePath;
use super::status::{self, Copied};
use crate::folder::destination::{Destination, SafePath};
use crate::{output, target};

const FILES_AT_ONCE: usize = 4;
const FAILURES_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Args {
    path: RemotePath,
    /// Write to this file, or for a folder to this new or empty directory [default: standard output]
    #[arg(short, long, value_name = "LOCAL")]
    output: Option<PathBuf>,
    /// Read only these bytes, counted from 0 with both ends included; A- runs to the end
    #[arg(long, value_name = "A-B")]
    range: Option<ByteRange>,
}

pub async fn run(Args { path, output, range }: Args, client: &Client, json: bool) -> Result<()> {
    let item = path.find(client).await?;
    let local = target::named_file(output.as_deref());
    let Copied { files, bytes } = match local {
        _ if item.kind != ItemKind::Folder => get_file(&path, &item, range, local, client).await?,
        _ if range.is_some() => bail!("--range reads part of one file, and {path} is a folder"),
        None => bail!("{path} is a folder: save it with -o DIR, or list it with `skep drive ls`"),
        Some(dir) => get_folder(&path, &item, dir, client).await?,
    };
    if json {
        return output::download_summary(local, &json!({ "files": files, "bytes": bytes }));
    }
    output::note_unless(local.is_none(), &format!("Read {}.", status::files(files, bytes)));
    Ok(())
}

/// Only the text of a failure is kept, since the rest of it is about chunks.
async fn next(download: &mut Download) -> Result<Option<bytes::Bytes>, ClientError> {
    download.next().await.map_err(|error| match error {
        ClientError::Incomplete { message, .. } => ClientError::Refused { status: 504, message },
        other => other,
    })
}

async fn get_file(
    path: &RemotePath,
    item: &DriveEntry,
    range: Option<ByteRange>,
    local: Option<&Path>,
    client: &Client,
) -> Result<Copied> {
    let cannot_read = || format!("cannot read {path}");
    let mut download = client.drive_read(&path.bytes, range).await.with_context(cannot_read)?;
    let bytes = download.length();
    target::save(local, bytes, async || next(&mut download).await.with_context(cannot_read)).await?;
    if let Some(file) = local.filter(|it| range.is_none() && it.is_file()).and_then(|it| File::open(it).ok()) {
        set_time_and_mode(&file, item);
    }
    Ok(Copied { files: 1, bytes })
}

/// Each file appears when it is complete. One that cannot be read does not keep the others back.
async fn get_folder(path: &RemotePath, top: &DriveEntry, dir: &Path, client: &Client) -> Result<Copied> {
    let cannot_write = || target::cannot_write(Some(dir));
    let is_free = !dir.exists() || dir.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    ensure!(is_free, "{dir:?} is taken: name a new or empty directory for the folder");
    let entries = output::waiting("Listing", client.drive_entries(&path.bytes, true)).await?;
    let destination = Destination::open(dir, false).with_context(cannot_write)?;
    let (folders, files): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.kind == ItemKind::Folder);
    let sizes = files.iter().filter(|entry| entry.kind == ItemKind::File).map(|entry| entry.size);
    let bar = output::progress("Reading", Some(sizes.fold(0, u64::saturating_add)));

    let fetch = async |(number, entry): (usize, &&DriveEntry)| {
        let path = path.join(&entry.path.0);
        get_member(&path, entry, &destination, number, &bar, client).await.with_context(|| path.to_string())
    };
    let mut fetches = stream::iter(files.iter().enumerate()).map(fetch).buffered(FILES_AT_ONCE);
    let mut failures = vec![];
    while let Some(outcome) = fetches.next().await {
        match outcome {
            Ok(()) => {}
            Err(error) if matches!(error.downcast_ref(), Some(ClientError::Refused { .. })) => failures.push(error),
            Err(error) => return Err(error),
        }
    }
    drop(fetches);
    // Last and from the bottom up, since adding to a folder changes its time, and its mode may forbid that.
    for folder in folders.iter().rev() {
        set_time_and_mode(&destination.folder(&safe_path(folder)?).with_context(cannot_write)?, folder);
    }
    drop(destination);
    if !failures.is_empty() {
        let lines = Vec::from_iter(failures.iter().take(FAILURES_SHOWN).map(|error| format!("{error:#}")));
        bail!("{} of {} files could not be read, and are left out:\n{}", failures.len(), files.len(), lines.join("\n"));
    }
    set_time_and_mode(&File::open(dir).with_context(cannot_write)?, top);
    Ok(Copied { files: files.len() as u64, bytes: bar.position() })
}

async fn get_member(
    path: &RemotePath,
    entry: &DriveEntry,
    destination: &Destination,
    number: usize,
    bar: &ProgressBar,
    client: &Client,
) -> Result<()> {
    let name = safe_path(entry)?;
    if let Some(target) = &entry.target {
        let draft = destination.draft_path(number);
        std::os::unix::fs::symlink(OsStr::from_bytes(&target.0), &draft)?;
        let _ = rustix::fs::utimensat(CWD, &draft, &times(entry), AtFlags::SYMLINK_NOFOLLOW);
    } else {
        let mut download = client.drive_read(&path.bytes, None).await?;
        let mut draft = destination.draft(number)?;
        while let Some(data) = next(&mut download).await? {
            draft.write_all(&data)?;
            bar.inc(data.len() as u64);
        }
        set_time_and_mode(&draft, entry);
    }
    destination.place(number, &name)
}

fn safe_path(entry: &DriveEntry) -> Result<SafePath> {
    SafePath::new(&entry.path.0).map_err(|reason| anyhow!("the node lists an entry that cannot be saved: {reason}"))
}

fn times(entry: &DriveEntry) -> Timestamps {
    let nanos = entry.modified_unix_nanos;
    let time = Timespec { tv_sec: nanos.div_euclid(1_000_000_000), tv_nsec: nanos.rem_euclid(1_000_000_000) as _ };
    Timestamps { last_access: time, last_modification: time }
}

/// As far as the file system has times and permissions at all.
fn set_time_and_mode(file: &File, entry: &DriveEntry) {
    let _ = rustix::fs::futimens(file, &times(entry));
    let _ = rustix::fs::fchmod(file, Mode::from_raw_mode((entry.mode & 0o777) as _));
}
