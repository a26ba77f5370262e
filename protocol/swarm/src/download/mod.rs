//! Reading whole files, manifests and feeds. It keeps no state between reads, so it is handed only the retriever.

pub(crate) mod feed;
mod file;
mod gather;
mod group;
mod joiner;
mod lookahead;
mod manifest;
mod options;
mod root;
mod strategy;
pub(crate) mod trees;
pub(crate) mod walk;

pub(crate) use file::open;
pub use file::{Download, File, ReadError, Report};
pub(crate) use gather::gather;
pub(crate) use manifest::Repeats;
pub use manifest::{Entry, Manifest};
pub use options::ReadOptions;
pub(crate) use root::{LARGEST_FILE, fetch_root, from_single_owner_replicas, parse_root};
pub use strategy::{ParseStrategyError, Strategy};
