//! The disk: a store for chunks, a notebook for small state, and files for other bulk data.
//!
//! The store's truth is two slot files of self-describing records. A redb index is a cache of them, which lags behind
//! by an overlay in memory. One thread owns all changes and acknowledges each once it is synced; readers run on tokio's
//! blocking threads and see only what is durable. An unclean stop loses nothing that was acknowledged.

mod change;
mod directory;
mod disk_store;
mod engine;
mod entry;
mod fault;
mod files;
mod files_meter;
mod files_tree;
mod index;
mod index_file;
mod ledger;
mod notebook;
mod plan;
mod record;
mod recovery;
mod removal;
mod slot_file;
mod space;
mod sweep;
#[cfg(test)]
mod tests;
mod view;
mod writer;

pub use disk_store::DiskStore;
pub use files::DiskFiles;
pub use notebook::DiskNotebook;
