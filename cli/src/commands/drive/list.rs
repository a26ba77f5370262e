//! `skep drive ls`.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use serde_json::{Value, json};
use skep_client::Client;
use skep_client::api::{DriveEntry, DrivePath};
use skep_protocol::drive::ItemKind;

use super::RemotePath;
use crate::folder::shown;
use crate::output;

#[derive(clap::Args)]
pub struct Args {
    #[arg(default_value = "/")]
    path: RemotePath,
    /// Show permissions, sizes, times (UTC) and the targets of links
    #[arg(short, long)]
    long: bool,
    /// List the folders in it too
    #[arg(short = 'R', long)]
    recursive: bool,
}

pub async fn run(args: Args, client: &Client, json: bool) -> Result<()> {
    let mut item = args.path.find(client).await?;
    let entries = if item.kind == ItemKind::Folder {
        client.drive_entries(&args.path.bytes, args.recursive).await?
    } else {
        item.path = DrivePath(args.path.name().into());
        vec![item]
    };
    if json {
        return output::result(true, &json!({ "entries": Vec::from_iter(entries.iter().map(readable)) }), []);
    }
    let lines = if args.long { output::table(entries.iter().map(row)) } else { entries.iter().map(name).collect() };
    output::result(false, &(), lines)
}

fn readable(entry: &DriveEntry) -> Value {
    let mut value = json!(entry);
    value["path"] = shown(&entry.path.0).into();
    value["target"] = entry.target.as_ref().map(|target| shown(&target.0)).into();
    value
}

fn name(entry: &DriveEntry) -> String {
    shown(&entry.path.0) + if entry.kind == ItemKind::Folder { "/" } else { "" }
}

fn row(entry: &DriveEntry) -> Vec<String> {
    let kind = match entry.kind {
        ItemKind::File => '-',
        ItemKind::Folder => 'd',
        ItemKind::Link => 'l',
    };
    let bits = "rwxrwxrwx".chars().enumerate().map(|(at, bit)| if entry.mode & (0o400 >> at) == 0 { '-' } else { bit });
    let target = entry.target.as_ref().map(|target| format!(" -> {}", shown(&target.0))).unwrap_or_default();
    let modified = u64::try_from(entry.modified_unix_nanos).map_or("before 1970".into(), |it| time(it / 1_000_000_000));
    vec![[kind].into_iter().chain(bits).collect(), entry.size.to_string(), modified, name(entry) + &target]
}

pub fn time(unix_secs: u64) -> String {
    /// The end of the year 9999, after which `humantime` fails.
    const LATEST: u64 = 253_402_300_799;
    humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH + Duration::from_secs(unix_secs.min(LATEST))).to_string()
}
