//! Whole files and manifests: the uploader and the joiner.

mod abandon;
mod download;
mod gaps;
mod gather;
mod group;
mod joiner;
pub(crate) mod journal;
pub(crate) mod keeping;
pub(crate) mod listing;
mod lookahead;
mod manifest;
pub(crate) mod note;
mod options;
mod pieces;
pub(crate) mod pool;
pub(crate) mod recall;
pub(crate) mod removal;
pub(crate) mod renote;
mod resume;
mod root;
mod session;
pub(crate) mod suspended;
mod upload;

pub(crate) use abandon::Unfinished;
pub(crate) use download::open;
pub use download::{Download, File, ReadError, Report};
pub(crate) use gather::gather;
pub use journal::UploadEntry;
pub(crate) use manifest::Repeats;
pub use manifest::{Entry, Manifest};
pub use options::{ParseStrategyError, ReadOptions, Resume, Strategy, UploadOptions};
pub use removal::{Removal, RemoveError};
pub(crate) use root::{fetch_root, from_single_owner_replicas, parse_root};
pub use suspended::SuspendedUpload;
pub use upload::{Upload, Uploaded};
