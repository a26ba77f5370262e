//! `skep drive trash` and `restore`.

use anyhow::{Context, Result};
use serde_json::json;
use skep_client::Client;
use skep_client::api::DriveVersion;

use super::RemotePath;
use super::list::time;
use crate::{output, units};

#[derive(clap::Args)]
pub struct Trash {
    /// Only what was at or under this path
    #[arg(default_value = "/")]
    path: RemotePath,
    /// Drop those versions for good, on all devices
    #[arg(long)]
    empty: bool,
}

#[derive(clap::Args)]
pub struct Restore {
    path: RemotePath,
    /// Which version of a file, as `skep drive trash` lists it [default: the newest]
    #[arg(long, value_name = "V")]
    version: Option<String>,
}

pub async fn list(Trash { path, empty }: Trash, client: &Client, json: bool) -> Result<()> {
    if empty {
        let count = client.drive_empty_trash(&path.bytes).await?;
        client.drive_sync().await?;
        let dropped = units::count(count, "old version");
        let line = format!("Dropped {dropped}. The space comes back once every device has heard of it.");
        return output::result(json, &json!({ "dropped": count }), [line]);
    }
    let versions = client.drive_trash(&path.bytes).await?;
    let readable = |old: &DriveVersion| {
        let mut value = json!(old);
        value["path"] = json!(RemotePath::new(&old.path.0));
        value
    };
    let row = |old: &DriveVersion| {
        let removed = time(old.removed_unix_secs);
        let expires = time(old.expires_unix_secs);
        let path = RemotePath::new(&old.path.0).to_string();
        vec![old.version.clone(), units::size(old.size), old.author.clone(), removed, expires, path]
    };
    let heading = ["VERSION", "SIZE", "WRITTEN BY", "REMOVED", "KEPT UNTIL", "PATH"];
    let lines = match &versions[..] {
        [] => vec![format!("There are no old versions under {path}.")],
        _ => output::headed_table(&heading, versions.iter().map(row)),
    };
    output::result(json, &json!({ "versions": Vec::from_iter(versions.iter().map(readable)) }), lines)
}

pub async fn restore(Restore { path, version }: Restore, client: &Client, json: bool) -> Result<()> {
    let restored = client.drive_restore(&path.bytes, version.as_deref()).await;
    let count = restored.with_context(|| format!("cannot restore {path}"))?;
    client.drive_sync().await?;
    let line = format!("Restored {}.", units::count(count, "file"));
    output::result(json, &json!({ "restored": count }), [line])
}
