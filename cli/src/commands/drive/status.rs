//! `skep drive status`.

use anyhow::Result;
use skep_client::Client;
use skep_client::api::DriveReport;
use skep_protocol::drive::{DeviceShare, DriveStatus, Paths};

use super::settings::PARTS;
use super::wait::{self, Goal};
use crate::{output, units};

pub async fn run(wait: bool, client: &Client, json: bool) -> Result<()> {
    let report = wait::status(client, wait.then_some(Goal::Settled)).await?;
    output::result(json, &report, lines(&report))
}

/// What `put` or `get` has copied.
pub struct Copied {
    pub files: u64,
    pub bytes: u64,
}

pub fn files(count: u64, bytes: u64) -> String {
    format!("{} ({})", units::count(count, "file"), units::size(bytes))
}

/// One sentence on whether the drive keeps its promise.
pub fn safety(status: &DriveStatus) -> String {
    if let Some(reason) = wait::small_shares(status).filter(|_| status.safe) {
        return format!("The drive will not stay safe: {reason}.");
    }
    match wait::why_never_safe(status).or_else(|| wait::why_delayed(status)) {
        _ if status.safe && status.tolerate == 0 => "The drive is set to survive no loss of a device.".into(),
        _ if status.safe && status.cut_off => {
            "No other device is online. The drive was safe when they were last heard from.".into()
        }
        _ if status.safe => {
            format!("The drive is safe: it survives the loss of any {}.", units::count(status.tolerate, "device"))
        }
        Some(reason) => format!("The drive is not yet safe: {reason}."),
        None => "The drive is not yet safe: the other devices are still taking their shares.".into(),
    }
}

fn lines(DriveReport { status, mount, mount_error, .. }: &DriveReport) -> Vec<String> {
    let mut may_fail = format!("{}, of {} asked for", units::count(status.survives_devices, "device"), status.tolerate);
    if status.devices.iter().any(|device| !device.online) {
        may_fail += &format!("; {} of those that are online", status.survives_online);
    }
    let folders = units::count(status.folders, "folder");
    let cache = units::size(status.cache_bytes);
    let mut facts = vec![
        ("mount", mount.clone().or(mount_error.clone()).unwrap_or("none".into())),
        ("contents", format!("{} in {folders}", files(status.files, status.bytes))),
        ("may fail", may_fail),
        ("shares", if status.settled { "settled" } else { "not settled" }.into()),
        ("free here", format!("{}, counting {cache} of cache", units::size(status.free_bytes))),
        ("old versions", format!("kept for {}", units::duration(status.keep_old_secs))),
    ];
    let received = [status.transfers.stream_bytes, status.transfers.coded_bytes];
    if received != [0, 0] {
        let [streamed, coded] = received.map(units::size);
        facts.push(("received", format!("{streamed} over connections, {coded} as coded datagrams")));
    }
    facts.extend(status.disk_error.clone().map(|error| ("disk", error)));
    if status.damage_found > 0 {
        facts.push(("damage", format!("{} found here since the start", units::count(status.damage_found, "file"))));
    }
    facts.extend(status.kept.iter().map(|path| ("kept here", path.clone())));
    if status.kept_missing_bytes > 0 {
        facts.push(("still to fetch", units::size(status.kept_missing_bytes)));
    }
    if !status.needed_devices.is_empty() {
        facts.push(("needed", format!("start or reconnect {}", status.needed_devices.join(" or "))));
    }

    let mut lines = vec![safety(status), String::new()];
    lines.extend(output::facts(facts));
    lines.push(String::new());
    let heading = ["DEVICE", "STATE", "SHARE", "STORED", "OLD VERSIONS", "CAPACITY"];
    lines.extend(output::headed_table(&heading, status.devices.iter().enumerate().map(row)));
    let lists = [
        ("Cannot be read now", &status.unreadable),
        ("Not yet safe", &status.not_safe),
        ("Conflicts", &status.conflicts),
    ];
    lines.extend(lists.into_iter().filter(|(_, list)| list.count > 0).flat_map(|(title, list)| section(title, list)));
    lines
}

fn row((place, device): (usize, &DeviceShare)) -> Vec<String> {
    // The node lists itself first.
    let state = match (place, device.online) {
        (0, _) => "this one",
        (_, true) => "online",
        (_, false) => "offline",
    };
    let disk = match device {
        DeviceShare { failing: true, .. } => ", disk failing",
        DeviceShare { full: true, .. } => ", full",
        _ => "",
    };
    vec![
        device.name.clone(),
        format!("{state}{disk}"),
        format!("{}/{PARTS}{}", device.share_24ths, if device.share_is_fixed { ", fixed" } else { "" }),
        units::size(device.stored_bytes),
        units::size(device.old_bytes),
        device.capacity_bytes.map_or("unknown".into(), units::size),
    ]
}

fn section(title: &str, list: &Paths) -> Vec<String> {
    let mut lines = vec![String::new(), format!("{title}: {}", files(list.count, list.bytes))];
    lines.extend(list.paths.iter().map(|path| format!("  /{path}")));
    let more = list.count.saturating_sub(list.paths.len() as u64);
    lines.extend((more > 0).then(|| format!("  and {more} more")));
    lines
}
