//! Whole files: the uploader and the joiner.

mod download;
mod gather;
mod group;
mod joiner;
pub(crate) mod journal;
mod options;
mod root;
mod upload;

pub(crate) use download::open;
pub use download::{Download, File, ReadError, Report};
pub(crate) use gather::gather;
pub use journal::{LastCheck, RemoveError, UploadEntry};
pub use options::{ParseStrategyError, ReadOptions, Strategy, UploadOptions};
pub(crate) use root::fetch_root;
pub use upload::Uploaded;
pub(crate) use upload::{put_chunk, upload};
