//! Notices that a directory is no longer the one that was opened.
//!
//! When a disk drops out and is unmounted, its path leads to the mount point below. Files made there would look stored,
//! and be hidden once the disk is back.

use std::fs::Metadata;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// A path, with the directory that it led to at first.
#[derive(Clone)]
pub struct OpenedDir {
    path: PathBuf,
    /// `None` if there was no such directory.
    first: Option<Metadata>,
}

impl OpenedDir {
    /// Notes where `path` leads now.
    pub fn at(path: &Path) -> OpenedDir {
        OpenedDir { path: path.to_owned(), first: path.metadata().ok() }
    }

    /// The path as it was given.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Fails if the path has come to lead elsewhere.
    pub fn check(&self) -> io::Result<()> {
        let Some(first) = &self.first else { return Ok(()) };
        match self.path.metadata() {
            Ok(now) if now.dev() == first.dev() && now.ino() == first.ino() => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(io::Error::other("the data directory was unmounted or moved; put it back, and restart the node")),
        }
    }
}
