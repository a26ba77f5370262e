//! `--wait`: watching the drive's status until it is as wanted, or will not be.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use skep_client::Client;
use skep_client::api::DriveReport;
use skep_protocol::drive::{DeviceShare, DriveStatus};

use super::settings::PARTS;
use super::status::files;
use crate::{output, units};

/// How long the status may stay the same.
const STALL_DEADLINE: Duration = Duration::from_secs(60);
/// Long enough for a change of the devices or settings to have made new work.
const SETTLING_TIME: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Safe,
    /// Safe, with every share where it belongs.
    Settled,
    /// All that is kept is here.
    Kept,
}

/// The status, once it meets `goal`.
pub async fn status(client: &Client, goal: Option<Goal>) -> Result<DriveReport> {
    let Some(goal) = goal else { return Ok(client.drive_status().await?) };
    let bar = output::spinner("Waiting");
    let mut last = None;
    let mut moved_at = Instant::now();
    loop {
        let asked_at = Instant::now();
        let report = client.drive_status().await?;
        let status = &report.status;
        let (is_met, left) = match goal {
            Goal::Kept => (status.kept_missing_bytes == 0, units::size(status.kept_missing_bytes) + " to fetch"),
            _ if status.safe => (goal == Goal::Safe || status.settled, "shares to move".into()),
            _ => (false, files(status.not_safe.count, status.not_safe.bytes) + " not yet safe"),
        };
        if is_met {
            return Ok(report);
        }
        let stored = Vec::from_iter(status.devices.iter().map(|it| (it.stored_bytes, it.old_bytes)));
        let progress = Some((stored, status.not_safe.count, status.kept_missing_bytes));
        if progress != last {
            last = progress;
            moved_at = Instant::now();
        }
        if goal != Goal::Kept {
            let is_final = status.settled && why_delayed(status).is_none() && moved_at.elapsed() > SETTLING_TIME;
            let small = || "the shares are too small; see `skep drive status`, and `skep drive set --share`".into();
            if let Some(reason) = why_never_safe(status).or_else(|| is_final.then(small)) {
                bail!("the drive cannot become safe: {reason}");
            }
        }
        if moved_at.elapsed() > STALL_DEADLINE {
            let reason = why_delayed(status).unwrap_or("see `skep drive status` and the nodes' logs".into());
            bail!("nothing has moved for a minute, with {left}: {reason}");
        }
        bar.set_message(format!("Waiting, with {left}"));
        // The status of a large drive takes time that the node needs for the work itself.
        tokio::time::sleep(PAUSE + asked_at.elapsed() * 4).await;
    }
}

/// Why no amount of waiting would make the drive safe.
pub fn why_never_safe(status: &DriveStatus) -> Option<String> {
    match status.devices.len() {
        ..=1 => Some("it is on this device only; add another with `skep device pair`".into()),
        count if count <= status.tolerate => Some(format!(
            "it is set to survive the loss of {}, and has only {count}; pair more, or lower `skep drive set --tolerate`",
            units::count(status.tolerate, "device")
        )),
        _ => small_shares(status),
    }
}

/// Says so if shares that were fixed by hand leave less than a whole file after the losses that are to be survived.
pub fn small_shares(status: &DriveStatus) -> Option<String> {
    let mut shares = Vec::from_iter(status.devices.iter().map(|device| device.share_24ths));
    shares.sort_unstable();
    let left: usize = shares.iter().rev().skip(status.tolerate).sum();
    // A device has no share until it has said how large it is.
    let is_planned = status.devices.iter().all(|device| device.capacity_bytes.is_some());
    (left < PARTS && is_planned && status.devices.iter().any(|device| device.share_is_fixed))
        .then(|| "the fixed shares are too small; raise them with `skep drive set --share`".into())
}

/// What may be holding the drive up.
pub fn why_delayed(status: &DriveStatus) -> Option<String> {
    let named = |is_meant: fn(&DeviceShare) -> bool| {
        let names = Vec::from_iter(status.devices.iter().filter(|it| is_meant(it)).map(|it| &*it.name));
        (!names.is_empty()).then(|| names.join(", "))
    };
    let offline = named(|device| !device.online).map(|names| format!("start or reconnect {names}"));
    offline
        .or_else(|| {
            named(|device| device.failing).map(|names| format!("the disk of {names} is failing; repair or replace it"))
        })
        .or_else(|| named(|device| device.full).map(|names| format!("there is no room on {names}; raise --capacity")))
}
