//! All that is known of one file or folder, in a form that merges the same way on every device.
//!
//! Its places, its bodies and its past are three sets under one clock. `merge` says how they merge, and which place and
//! which body count.

use bytes::Bytes;

use super::clock::{Clock, Dot};
use crate::drive::content::{Content, Hash};

/// Names a file or folder for as long as it exists, whatever it is renamed to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ItemId(pub(crate) u128);

impl ItemId {
    /// The drive's top folder.
    pub const ROOT: ItemId = ItemId(0);
    pub(crate) const LAST: ItemId = ItemId(u128::MAX);

    /// An id on which all devices agree.
    pub(crate) fn derive(parts: &[&[u8]]) -> ItemId {
        ItemId(u128::from_be_bytes(Hash::of(&parts.concat()).0.as_chunks().0[0]))
    }

    /// What one of a file's concurrent bodies is called when it stands alone.
    pub(crate) fn copy(self, body: &Body) -> ItemId {
        ItemId::derive(&[&self.0.to_be_bytes(), &body.dot.to_bytes()])
    }

    /// Eight hex digits that tell one body of this file from the others, on every device alike.
    pub(crate) fn tag(self, body: &Body) -> String {
        format!("{:08x}", self.copy(body).0 >> 96)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub parent: ItemId,
    pub name: Bytes,
}

/// One version of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Body {
    pub dot: Dot,
    /// The edits that led to it. Of concurrent bodies, the one with the most keeps the name.
    pub depth: u64,
    /// Changes of `mode` and `modified` alone, the last by that writer. They keep the dot, and so conflict with
    /// nothing.
    pub revision: Dot,
    pub mode: u16,
    /// Nanoseconds since 1970. Shown, and never compared.
    pub modified: i64,
    /// The start of its device's name, padded with zeros.
    pub author: [u8; 16],
    /// Where the file was when this was written.
    pub home: Place,
    pub content: Content,
}

impl Body {
    /// As far as it is fit for a file name.
    pub fn author(&self) -> String {
        self.author
            .iter()
            .take_while(|byte| **byte != 0)
            .map(|byte| if byte.is_ascii_alphanumeric() { char::from(*byte) } else { '-' })
            .collect()
    }
}

/// A body that was deleted or overwritten. Its `home` is where it was then.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Past {
    pub dot: Dot,
    pub body: Body,
    /// When this device heard of it, by its trash's clock. Each device counts by its own.
    pub noticed: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub id: ItemId,
    pub is_folder: bool,
    pub clock: Clock,
    /// A file has these only if it was renamed. Deleting it drops them, so that an edit which outlives an editor's
    /// backup-and-replace stays under the name that it was made to.
    pub places: Vec<(Dot, Place)>,
    /// None if it is deleted, and several if it was edited apart.
    pub bodies: Vec<Body>,
    pub past: Vec<Past>,
}

impl Record {
    pub fn new(id: ItemId, is_folder: bool) -> Record {
        Record { id, is_folder, clock: Clock::default(), places: Vec::new(), bodies: Vec::new(), past: Vec::new() }
    }
}
