//! `skep drive put`.

use std::fs::Metadata;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use serde_json::json;
use skep_client::{Client, Stamp};

use super::RemotePath;
use super::status::{self, Copied};
use super::wait::{self, Goal};
use crate::folder::Omission;
use crate::input::Input;
use crate::output;

const READ_BYTES: u64 = 1 << 20;
const FILES_AT_ONCE: usize = 4;

#[derive(clap::Args)]
pub struct Args {
    /// A file, a folder, or - for standard input
    local: PathBuf,
    /// Its path on the drive, or a folder to put it in
    #[arg(default_value = "/")]
    path: RemotePath,
    /// Return once the other devices have enough of it
    #[arg(long)]
    wait: bool,
}

/// What is in a folder, by paths from its top. Each folder comes before its contents.
#[derive(Default)]
struct Scan {
    folders: Vec<(PathBuf, Metadata)>,
    files_and_links: Vec<(PathBuf, Metadata)>,
    skipped: Vec<Omission>,
}

pub async fn run(Args { local, path, wait }: Args, client: &Client, json: bool) -> Result<()> {
    let is_piped = local.as_os_str() == "-";
    let real = local.canonicalize().unwrap_or_default();
    // `.` and `..` have no name of their own.
    let name = local.file_name().or(real.file_name()).unwrap_or_default().as_bytes();
    let given = path.bytes.clone();
    let path = path.or_inside(name, client).await?;
    ensure!(!is_piped || path.bytes == given, "standard input has no name: give the file's whole path on the drive");

    let mut skipped = Vec::new();
    let Copied { files, bytes } = if !is_piped && local.is_dir() {
        let top = local.clone();
        let scan = output::waiting("Scanning", tokio::task::spawn_blocking(move || scan(&top))).await??;
        skipped.clone_from(&scan.skipped);
        put_folder(&local, &scan, &path, client).await?
    } else {
        let input = Input::open(&local).await?;
        let stamp = input.file.metadata().ok().filter(|it| it.is_file() && !is_piped).map(|it| stamp(&it));
        let bar = output::progress("Writing", input.size);
        put_file(input, &path, stamp, &bar, client).await?;
        Copied { files: 1, bytes: bar.position() }
    };
    client.drive_sync().await?;

    let stored = format!("{} at {path}", status::files(files, bytes));
    let report = wait::status(client, wait.then_some(Goal::Safe)).await;
    let status = report.with_context(|| format!("this device has stored {stored}"))?.status;
    skipped.iter().for_each(|it| output::note_unless(json, &it.warning()));
    let result = json!({ "path": path, "files": files, "bytes": bytes, "safe": status.safe, "skipped": skipped });
    output::result(json, &result, [format!("Stored {stored}."), status::safety(&status)])
}

fn stamp(metadata: &Metadata) -> Stamp {
    let nanos = metadata.mtime().saturating_mul(1_000_000_000).saturating_add(metadata.mtime_nsec());
    ((metadata.mode() & 0o777) as u16, nanos)
}

async fn put_file(
    input: Input,
    path: &RemotePath,
    stamp: Option<Stamp>,
    bar: &ProgressBar,
    client: &Client,
) -> Result<()> {
    let buffer_bytes = input.size.unwrap_or(READ_BYTES).clamp(4096, READ_BYTES);
    let bar = bar.clone();
    let data = input.pieces(buffer_bytes as usize).with_context(|| format!("cannot write {path}"))?;
    let data = data.inspect_ok(move |piece| bar.inc(piece.len() as u64));
    client.drive_write(&path.bytes, stamp, data).await.with_context(|| format!("cannot write {path}"))
}

async fn put_folder(top: &Path, scan: &Scan, path: &RemotePath, client: &Client) -> Result<Copied> {
    let sizes = scan.files_and_links.iter().filter(|(_, it)| it.is_file()).map(|(_, it)| it.len());
    let bar = &output::progress("Writing", Some(sizes.fold(0, u64::saturating_add)));
    let put = async |(below, metadata): &(PathBuf, Metadata)| {
        let local = top.join(below);
        let path = path.join(below.as_os_str().as_bytes());
        if metadata.is_file() {
            return put_file(Input::open(&local).await?, &path, Some(stamp(metadata)), bar, client).await;
        }
        let written = if metadata.is_dir() {
            client.drive_folder(&path.bytes, Some(stamp(metadata))).await
        } else {
            let target = local.read_link().with_context(|| format!("cannot read {local:?}"))?;
            let (_, modified) = stamp(metadata);
            client.drive_link(&path.bytes, target.as_os_str().as_bytes(), modified).await
        };
        written.with_context(|| format!("cannot write {path}"))
    };
    stream::iter(&scan.files_and_links).map(&put).buffer_unordered(FILES_AT_ONCE).try_collect::<()>().await?;
    // Last and from the bottom up, since adding to a folder changes its time.
    for folder in scan.folders.iter().rev() {
        put(folder).await?;
    }
    Ok(Copied { files: scan.files_and_links.len() as u64, bytes: bar.position() })
}

fn scan(top: &Path) -> Result<Scan> {
    let metadata = top.metadata().with_context(|| format!("cannot read {top:?}"))?;
    let mut scan = Scan::default();
    let mut unvisited = vec![(PathBuf::new(), metadata)];
    while let Some((folder, metadata)) = unvisited.pop() {
        let dir = top.join(&folder);
        for entry in dir.read_dir().with_context(|| format!("cannot read {dir:?}"))? {
            let entry = entry.with_context(|| format!("cannot read {dir:?}"))?;
            let path = folder.join(entry.file_name());
            match entry.metadata().with_context(|| format!("cannot read {:?}", entry.path()))? {
                it if it.is_dir() => unvisited.push((path, it)),
                it if it.is_file() || it.is_symlink() => scan.files_and_links.push((path, it)),
                _ => scan.skipped.push(Omission::new(path.as_os_str().as_bytes(), "it is a device, pipe or socket")),
            }
        }
        scan.folders.push((folder, metadata));
    }
    Ok(scan)
}
