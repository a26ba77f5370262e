//! Gives the drive this machine's disk, clock and UDP port.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use skep_protocol::device::Devices;
use skep_protocol::drive::{Drive, DriveOptions};
use skep_protocol::world::{Datagrams, Files, StoreError};

use crate::Config;
use crate::blocking::blocking;

/// `files_dir` is where `files` are on the disk.
pub(crate) async fn start(
    devices: &Devices,
    files: Arc<dyn Files>,
    files_dir: PathBuf,
    datagrams: Option<Arc<dyn Datagrams>>,
    config: &Config,
) -> Result<Drive, StoreError> {
    let capacity_bytes = match config.capacity_bytes {
        Some(bytes) => bytes,
        // Free space alone would shrink as the drive fills it, and so move shares for no reason.
        None => blocking(move || bytes_under(files_dir.join("drive"))).await.saturating_add(files.room()),
    };
    let mut options = DriveOptions::new(capacity_bytes, Arc::new(|| unix_nanos(SystemTime::now())));
    options.cache_bytes = config.drive_cache_bytes.unwrap_or(options.cache_bytes);
    options.datagrams = datagrams;
    options.way = config.transfer;
    Drive::start(devices, files, options).await
}

/// A time outside the years 1677 to 2262 becomes the nearest within them.
pub(crate) fn unix_nanos(time: SystemTime) -> i64 {
    match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos().try_into().unwrap_or(i64::MAX),
        Err(before) => i64::try_from(before.duration().as_nanos()).map_or(i64::MIN, |nanos| -nanos),
    }
}

/// What cannot be read counts as nothing: the drive reports that itself.
fn bytes_under(top: PathBuf) -> u64 {
    let mut bytes = 0;
    let mut folders = vec![top];
    while let Some(folder) = folders.pop() {
        for entry in folder.read_dir().into_iter().flatten().flatten() {
            match entry.metadata() {
                Ok(metadata) if metadata.is_dir() => folders.push(entry.path()),
                metadata => bytes += metadata.map_or(0, |metadata| metadata.len()),
            }
        }
    }
    bytes
}
