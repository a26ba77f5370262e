//! A drive that paired devices share: each has the whole tree, and its own random combinations of the content.
//!
//! [`Drive`] is the way in. Each folder has one job:
//!
//! | Folder | Job |
//! |---|---|
//! | `tree` | Names and versions, and in `tree/merge.rs` every rule for changes that were made apart |
//! | `inventory` | Who holds how much of each generation of content, and what still uses it |
//! | `placement` | Who ought to hold how much, and growing or shrinking to that |
//! | `peers` | How far the other devices have got, and exchanging changes with them |
//! | `storage` | This device's files of content, and the health of its disk |
//! | `journal` | Making changes durable |
//! | `transfers` | Fetching content from the other devices |
//! | `open` | Open files and their drafts |
//! | `maintenance` | Expiry, and freeing what nothing uses |
//!
//! `state.rs` says what must change together, and in what order locks are taken.

mod attributes;
mod content;
mod error;
pub(crate) mod fuzz;
mod inventory;
mod journal;
mod maintenance;
mod open;
mod peers;
mod placement;
mod serve;
mod service;
mod state;
mod status;
mod storage;
#[cfg(test)]
mod tests;
mod transfers;
mod tree;

pub use attributes::{Attributes, ItemKind};
pub use content::MAX_FILE_BYTES;
pub use error::DriveError;
pub use open::OpenFile;
pub use service::{Drive, DriveOptions, DriveSetting, Removal};
pub use status::{DeviceShare, DriveStatus, Paths};
pub use tree::{ItemId, MAX_TOLERANCE, OldVersion};
