//! The disk: a store for chunks, a notebook for small state, and files for other bulk data.
//!
//! The store's truth is two slot files of self-describing records. A redb index is a cache of them, which lags behind
//! by an overlay in memory. One thread owns all changes and acknowledges each once it is synced; readers run on tokio's
//! blocking threads and see only what is durable. An unclean stop loses nothing that was acknowledged.
//!
//! Opening needs no write, and no reader waits for one, so a disk that is full, read-only or hung is still served from.

mod anchor;
mod change;
mod database_file;
mod directory;
mod disk_file;
mod disk_store;
mod engine;
mod entry;
mod fault;
mod file_copy;
mod files;
mod files_folders;
mod files_meter;
mod files_system;
mod files_tree;
mod files_unsynced;
mod format;
mod index;
mod ledger;
mod notebook;
mod notebook_file;
mod plan;
mod pulse;
mod record;
mod recovery;
mod removal;
mod reserve;
mod sectors;
mod slot_file;
mod space;
mod sweep;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod view;
mod writer;

#[doc(hidden)]
pub use anchor::OpenedDir;
pub use disk_store::DiskStore;
pub use files::DiskFiles;
pub use notebook::DiskNotebook;
#[doc(hidden)]
pub use pulse::run_with_deadline;
#[doc(hidden)]
pub use reserve::{Need, Reserve};
#[doc(hidden)]
pub use sectors::{is_full, is_unreadable};
