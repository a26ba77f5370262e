//! The shared drive. Its paths are bytes, from its top folder.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use reqwest::Method;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::api::requests::DriveSettingsQuery;
use crate::api::{DriveChanges, DriveEntry, DriveLine, DriveMount, DriveReport, DriveVersion, percent};
use crate::client::optional;
use crate::lines::Lines;
use crate::{ByteRange, Client, ClientError, Download};

/// An item's permission bits, and its time in nanoseconds since 1970.
pub type Stamp = (u16, i64);

/// The queries of routes with a path are written out, because serde's form encoding takes only UTF-8.
fn route(name: &str, path: &[u8]) -> String {
    format!("/skep/drive/{name}?path={}", percent::encode(path))
}

fn route_with_stamp(name: &str, path: &[u8], stamp: Option<Stamp>) -> String {
    route(name, path) + &stamp.map(|(mode, modified)| format!("&mode={mode}&modified={modified}")).unwrap_or_default()
}

fn mount_route(dir: &Path) -> String {
    format!("/skep/drive/mount?dir={}", percent::encode(dir.as_os_str().as_bytes()))
}

impl Client {
    /// How safe the drive is, and where it is mounted.
    pub async fn drive_status(&self) -> Result<DriveReport, ClientError> {
        self.long_call(Method::GET, "/skep/drive").await
    }

    /// What is at a path, if anything is.
    pub async fn drive_item(&self, path: &[u8]) -> Result<Option<DriveEntry>, ClientError> {
        optional(self.long_call(Method::GET, &route("item", path)).await)
    }

    /// What is in a folder, in the order of the names. Each folder comes before its own contents.
    pub async fn drive_entries(&self, path: &[u8], recursive: bool) -> Result<Vec<DriveEntry>, ClientError> {
        self.drive_listing(&format!("{}&recursive={recursive}", route("entries", path))).await
    }

    /// Starts to read a file, or a range of it.
    pub async fn drive_read(&self, path: &[u8], range: Option<ByteRange>) -> Result<Download, ClientError> {
        self.download_range(self.request(Method::GET, &route("file", path)), range).await
    }

    /// Stores a file, and makes the folders above it. If this fails, what was there is untouched.
    pub async fn drive_write<S>(&self, path: &[u8], stamp: Option<Stamp>, data: S) -> Result<(), ClientError>
    where
        S: Stream<Item = io::Result<Bytes>> + Send + Unpin + 'static,
    {
        let request = self.request(Method::PUT, &route_with_stamp("file", path, stamp));
        self.successful_json::<IgnoredAny>(self.send_body(request, data.boxed()).await?).await.map(drop)
    }

    /// Stores a symbolic link, with its time in nanoseconds since 1970.
    pub async fn drive_link(&self, path: &[u8], target: &[u8], modified: i64) -> Result<(), ClientError> {
        let route = format!("{}&target={}&modified={modified}", route("link", path), percent::encode(target));
        self.drive_call(Method::PUT, &route).await
    }

    /// Makes a folder and those above it, unless they exist.
    pub async fn drive_folder(&self, path: &[u8], stamp: Option<Stamp>) -> Result<(), ClientError> {
        self.drive_call(Method::PUT, &route_with_stamp("folder", path, stamp)).await
    }

    /// Removes a file or a link, or with `recursive` a folder too.
    pub async fn drive_remove(&self, path: &[u8], recursive: bool) -> Result<(), ClientError> {
        self.drive_call(Method::DELETE, &format!("{}&recursive={recursive}", route("item", path))).await
    }

    /// Renames an item, as POSIX does.
    pub async fn drive_move(&self, from: &[u8], to: &[u8]) -> Result<(), ClientError> {
        let route = format!("/skep/drive/move?from={}&to={}", percent::encode(from), percent::encode(to));
        self.drive_call(Method::POST, &route).await
    }

    /// Returns once every change so far would outlive a loss of power on the node's device.
    pub async fn drive_sync(&self) -> Result<(), ClientError> {
        self.drive_call(Method::POST, "/skep/drive/sync").await
    }

    /// Starts or stops holding a path whole on the node's device. Returns whether that is a change.
    pub async fn drive_keep(&self, path: &[u8], is_kept: bool) -> Result<bool, ClientError> {
        let method = if is_kept { Method::PUT } else { Method::DELETE };
        Ok(self.long_call::<DriveChanges>(method, &route("keep", path)).await?.count > 0)
    }

    /// The old versions under a path.
    pub async fn drive_trash(&self, path: &[u8]) -> Result<Vec<DriveVersion>, ClientError> {
        self.drive_listing(&route("trash", path)).await
    }

    /// Drops the old versions under a path for good, and returns how many.
    pub async fn drive_empty_trash(&self, path: &[u8]) -> Result<usize, ClientError> {
        Ok(self.long_call::<DriveChanges>(Method::DELETE, &route("trash", path)).await?.count)
    }

    /// Brings back a version of a file, or the files that are gone from a folder. Returns how many.
    pub async fn drive_restore(&self, path: &[u8], version: Option<&str>) -> Result<usize, ClientError> {
        let version = version.map(|it| format!("&version={}", percent::encode(it.as_bytes()))).unwrap_or_default();
        Ok(self.long_call::<DriveChanges>(Method::POST, &(route("restore", path) + &version)).await?.count)
    }

    /// Sets how many devices the drive must be able to lose.
    pub async fn drive_tolerate(&self, devices: usize) -> Result<(), ClientError> {
        self.drive_set(DriveSettingsQuery { tolerate: Some(devices), ..Default::default() }).await
    }

    /// Sets how long old versions can be restored.
    pub async fn drive_keep_old(&self, time: Duration) -> Result<(), ClientError> {
        self.drive_set(DriveSettingsQuery { keep_old: Some(format!("{}s", time.as_secs())), ..Default::default() })
            .await
    }

    /// Sets a device's share in 24ths, or with `None` lets it follow from the capacities.
    pub async fn drive_share(&self, device: &str, share: Option<usize>) -> Result<(), ClientError> {
        let share = Some(share.map_or("auto".into(), |share| share.to_string()));
        self.drive_set(DriveSettingsQuery { device: Some(device.to_owned()), share, ..Default::default() }).await
    }

    /// Mounts the drive on an absolute path of the node's machine, and returns its real path.
    pub async fn drive_mount(&self, dir: &Path) -> Result<String, ClientError> {
        Ok(self.long_call::<DriveMount>(Method::PUT, &mount_route(dir)).await?.mount)
    }

    /// Unmounts the drive. With `dir`, only if it is there.
    pub async fn drive_unmount(&self, dir: Option<&Path>) -> Result<(), ClientError> {
        self.drive_call(Method::DELETE, &mount_route(dir.unwrap_or(Path::new("")))).await
    }

    async fn drive_set(&self, setting: DriveSettingsQuery) -> Result<(), ClientError> {
        self.long_command(self.request(Method::POST, "/skep/drive/settings").query(&setting)).await
    }

    async fn drive_call(&self, method: Method, route: &str) -> Result<(), ClientError> {
        self.long_command(self.request(method, route)).await
    }

    async fn drive_listing<T: DeserializeOwned>(&self, route: &str) -> Result<Vec<T>, ClientError> {
        let mut lines = Lines::start(self, self.request(Method::GET, route)).await?;
        let mut items = Vec::new();
        while let DriveLine::Item(item) = lines.next().await? {
            items.push(item);
        }
        Ok(items)
    }
}
