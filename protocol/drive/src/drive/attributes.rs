//! What a listing says of a file or folder.

use super::content::Content;
use super::tree::{FOLDER_MODE, Item, ItemId};

/// What an item is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub enum ItemKind {
    /// A regular file.
    File,
    /// A folder.
    Folder,
    /// A symbolic link.
    Link,
}

/// What a listing says of a file or folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// Its id.
    pub id: ItemId,
    /// What it is.
    pub kind: ItemKind,
    /// Its length, with what has been written to it here and not yet committed.
    pub size: u64,
    /// The nine permission bits.
    pub mode: u16,
    /// In nanoseconds since 1970.
    pub modified: i64,
    /// Changes when its content is replaced other than through an open handle, as by another device. Handles that are
    /// open then keep the old content, so to them it is another file.
    pub epoch: u64,
}

impl Attributes {
    pub(super) fn of(item: &Item, epoch: u64) -> Attributes {
        let kind = match item.content() {
            Content::Folder => ItemKind::Folder,
            Content::Link(_) => ItemKind::Link,
            Content::Inline(_) | Content::Coded { .. } => ItemKind::File,
        };
        let (mode, modified) = item.body().map_or((FOLDER_MODE, 0), |body| (body.mode, body.modified));
        Attributes { id: item.id, kind, size: item.content().size(), mode, modified, epoch }
    }
}
