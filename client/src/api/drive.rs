//! The bodies of the drive's routes.

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Serialize};
use skep_protocol::drive::{Attributes, DriveStatus, ItemKind, OldVersion};

use super::percent::encode_path;

/// A path, whose bytes need not be UTF-8. In JSON it is percent-encoded.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(from = "String", into = "String")]
pub struct DrivePath(pub Vec<u8>);

impl From<String> for DrivePath {
    fn from(encoded: String) -> DrivePath {
        DrivePath(percent_decode_str(&encoded).collect())
    }
}

impl From<DrivePath> for String {
    fn from(path: DrivePath) -> String {
        encode_path(&path.0)
    }
}

/// The reply to `GET /skep/drive`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveReport {
    /// What the drive says of itself.
    #[serde(flatten)]
    pub status: DriveStatus,
    /// The folder that it is mounted on.
    pub mount: Option<String>,
    /// Why the node could not mount it again when it started.
    pub mount_error: Option<String>,
}
constructor!(DriveReport { status: DriveStatus, mount: Option<String>, mount_error: Option<String> });

/// A file, folder or link.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveEntry {
    /// From the path that was asked for, and so empty for that item itself.
    pub path: DrivePath,
    /// What it is.
    pub kind: ItemKind,
    /// Its length.
    pub size: u64,
    /// The nine permission bits.
    pub mode: u16,
    /// When it was last changed.
    pub modified_unix_nanos: i64,
    /// What a link points to.
    pub target: Option<DrivePath>,
}

impl DriveEntry {
    #[doc(hidden)]
    pub fn new(path: DrivePath, item: &Attributes, target: Option<DrivePath>) -> DriveEntry {
        let Attributes { kind, size, mode, modified, .. } = *item;
        DriveEntry { path, kind, size, mode, modified_unix_nanos: modified, target }
    }
}

/// A file as it was before it was deleted or overwritten.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveVersion {
    /// Where it was, from the root.
    pub path: DrivePath,
    /// Tells it from the other versions of that path.
    pub version: String,
    /// Its length.
    pub size: u64,
    /// The device that wrote it.
    pub author: String,
    /// Its own time.
    pub modified_unix_nanos: i64,
    /// When this device learned that it was gone.
    pub removed_unix_secs: u64,
    /// Until when it is kept.
    pub expires_unix_secs: u64,
}

impl From<OldVersion> for DriveVersion {
    fn from(old: OldVersion) -> DriveVersion {
        DriveVersion {
            path: DrivePath(old.path),
            version: old.version,
            size: old.size,
            author: old.author,
            modified_unix_nanos: old.modified,
            removed_unix_secs: old.removed_unix_secs,
            expires_unix_secs: old.expires_unix_secs,
        }
    }
}

/// A line of one of the drive's listings.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema), schemars(rename = "{T}Line"))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum DriveLine<T> {
    /// One of the things listed.
    Item(T),
    /// The listing is complete.
    End {},
}

/// How many things a request changed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveChanges {
    /// Files, versions or kept paths.
    pub count: usize,
}
constructor!(DriveChanges { count: usize });

/// The reply to a mount.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DriveMount {
    /// The folder's real path.
    pub mount: String,
}
constructor!(DriveMount { mount: String });
