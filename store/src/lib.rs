//! A node's data on a real disk: [`DiskStore`] for chunks, [`DiskNotebook`] for small state, and [`DiskFiles`] for
//! other bulk data. Each has a folder here, and all three stand on `disk`. docs/storage.md has the formats and the map.
//!
//! Opening needs no write, and no reader waits for one, so a disk that is full, read-only or hung is still served from.

mod capacity;
mod chunks;
mod disk;
mod files;
mod notebook;
#[cfg(test)]
mod tests;

pub use chunks::DiskStore;
#[doc(hidden)]
pub use disk::{Need, OpenedDir, Reserve, is_full, is_unreadable, run_with_deadline};
pub use files::DiskFiles;
pub use notebook::DiskNotebook;
