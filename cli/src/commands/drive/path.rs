//! Paths on the drive.

use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use serde::{Serialize, Serializer};
use skep_client::Client;
use skep_client::api::DriveEntry;
use skep_protocol::drive::ItemKind;

use crate::folder::shown;

/// From the drive's top folder, whether or not it was written with a first slash.
#[derive(Clone)]
pub struct RemotePath {
    /// With a first slash and no needless one.
    pub bytes: Vec<u8>,
    /// It was written with a final slash.
    names_folder: bool,
}

impl From<OsString> for RemotePath {
    fn from(text: OsString) -> RemotePath {
        RemotePath::new(text.as_bytes())
    }
}

impl RemotePath {
    pub fn new(text: &[u8]) -> RemotePath {
        let names: Vec<_> = text.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).collect();
        RemotePath { bytes: [b"/", &names.join(&b'/')[..]].concat(), names_folder: text.ends_with(b"/") }
    }

    pub fn join(&self, below: &[u8]) -> RemotePath {
        RemotePath::new(&[&self.bytes[..], b"/", below].concat())
    }

    pub fn name(&self) -> &[u8] {
        self.bytes.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }

    async fn look(&self, client: &Client) -> Result<Option<DriveEntry>> {
        client.drive_item(&self.bytes).await.with_context(|| format!("cannot look for {self}"))
    }

    pub async fn find(&self, client: &Client) -> Result<DriveEntry> {
        let missing =
            || format!("{self} is not on the drive; see `skep drive ls`, or `skep drive trash` if it once was");
        self.look(client).await?.with_context(missing)
    }

    pub async fn is_folder(&self, client: &Client) -> Result<bool> {
        Ok(self.look(client).await?.is_some_and(|item| item.kind == ItemKind::Folder))
    }

    /// Where something called `name` goes when it is copied or moved to this path, as with `cp`.
    pub async fn or_inside(self, name: &[u8], client: &Client) -> Result<RemotePath> {
        Ok(if self.names_folder || self.is_folder(client).await? { self.join(name) } else { self })
    }
}

impl fmt::Display for RemotePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // An error's text may have lines, and a name must not add one.
        f.write_str(&shown(&self.bytes).replace('\n', "\\n"))
    }
}

impl Serialize for RemotePath {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&shown(&self.bytes))
    }
}
