//! `skep drive`.

mod get;
mod list;
mod path;
mod put;
mod settings;
mod status;
mod trash;
mod wait;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use path::RemotePath;
use serde_json::json;
use skep_client::Client;

use crate::{Global, output, units};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show the drive as a folder, from now on and after each restart of the node (Linux)
    Mount {
        /// An empty or new folder
        dir: PathBuf,
        #[command(flatten)]
        settings: settings::Args,
    },
    /// Undo `mount`
    Unmount {
        /// The folder [default: wherever the drive is mounted]
        dir: Option<PathBuf>,
    },
    /// List a folder
    Ls(list::Args),
    /// Copy a file or folder to the drive
    Put(put::Args),
    /// Copy a file or folder from the drive
    Get(get::Args),
    /// Rename a file or folder, or move it into a folder
    Mv { from: RemotePath, to: RemotePath },
    /// Delete files, which can be restored for a time
    Rm {
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<RemotePath>,
        /// Delete folders too, with all that is in them
        #[arg(short, long)]
        recursive: bool,
    },
    /// Make a folder, and those above it
    Mkdir { path: RemotePath },
    /// Hold a file or folder whole on this device, for use offline
    Keep {
        path: RemotePath,
        /// Stop holding it
        #[arg(long)]
        off: bool,
        /// Return once all that is kept is here
        #[arg(long, conflicts_with = "off")]
        wait: bool,
    },
    /// List the deleted and overwritten files that can be restored
    Trash(trash::Trash),
    /// Bring back a file's last version, or all that was deleted from a folder
    Restore(trash::Restore),
    /// Change the drive's settings, on all devices
    #[command(arg_required_else_help = true)]
    Set(settings::Args),
    /// Show devices, space, conflicts, and how many devices may fail
    Status {
        /// Return once every device has its share
        #[arg(long)]
        wait: bool,
    },
}

pub async fn run(command: Command, global: &Global) -> Result<()> {
    let client = &global.client()?;
    let json = global.json;
    match command {
        Command::Mount { dir, settings } => {
            let dir = absolute(dir)?;
            let mount = client.drive_mount(&dir).await?;
            settings.apply(client).await.with_context(|| format!("the drive is mounted on {dir:?}, but not set"))?;
            output::result(json, &json!({ "mount": mount }), [format!("The drive is mounted on {mount}.")])
        }
        Command::Unmount { dir } => {
            client.drive_unmount(dir.map(absolute).transpose()?.as_deref()).await?;
            output::result(json, &json!({ "mount": null }), ["The drive is unmounted.".into()])
        }
        Command::Ls(args) => list::run(args, client, json).await,
        Command::Put(args) => put::run(args, client, json).await,
        Command::Get(args) => get::run(args, client, json).await,
        Command::Mv { from, to } => {
            let to = to.or_inside(from.name(), client).await?;
            client.drive_move(&from.bytes, &to.bytes).await.with_context(|| format!("cannot move {from} to {to}"))?;
            changed(client, json, json!({ "path": to })).await
        }
        Command::Rm { paths, recursive } => {
            for path in &paths {
                let is_allowed = recursive || !path.is_folder(client).await?;
                ensure!(is_allowed, "{path} is a folder: add -r to delete it with all that is in it");
                client.drive_remove(&path.bytes, recursive).await.with_context(|| format!("cannot delete {path}"))?;
            }
            changed(client, json, json!({ "removed": paths })).await
        }
        Command::Mkdir { path } => {
            client.drive_folder(&path.bytes, None).await.with_context(|| format!("cannot make {path}"))?;
            changed(client, json, json!({ "path": path })).await
        }
        Command::Keep { path, off, wait } => keep(&path, !off, wait, client, json).await,
        Command::Trash(args) => trash::list(args, client, json).await,
        Command::Restore(args) => trash::restore(args, client, json).await,
        Command::Set(settings) => {
            ensure!(!settings.is_empty(), "name something to set: --tolerate, --keep-old or --share");
            settings.apply(client).await?;
            status::run(false, client, json).await
        }
        Command::Status { wait } => status::run(wait, client, json).await,
    }
}

fn absolute(dir: PathBuf) -> Result<PathBuf> {
    std::path::absolute(&dir).with_context(|| format!("cannot tell where {dir:?} is"))
}

/// Ends a command that says nothing unless asked for JSON.
async fn changed(client: &Client, json: bool, result: serde_json::Value) -> Result<()> {
    client.drive_sync().await?;
    output::result(json, &result, [])
}

async fn keep(path: &RemotePath, is_kept: bool, wait: bool, client: &Client, json: bool) -> Result<()> {
    let is_change = client.drive_keep(&path.bytes, is_kept).await.with_context(|| format!("cannot keep {path}"))?;
    ensure!(is_kept || is_change, "{path} is not kept by that name; `skep drive status` lists what is");
    let status = wait::status(client, wait.then_some(wait::Goal::Kept)).await?.status;
    let line = match status.kept_missing_bytes {
        _ if !is_kept => format!("{path} is no longer kept on this device."),
        0 => format!("{path} is kept whole on this device."),
        bytes => {
            format!("{path} will be kept whole on this device, with {} still to fetch.", units::size(bytes))
        }
    };
    output::result(json, &json!({ "path": path, "kept": is_kept, "missing_bytes": status.kept_missing_bytes }), [line])
}
