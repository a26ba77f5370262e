//! Notices that a directory is no longer the one that was opened.
//!
//! When a disk drops out and is unmounted, its path leads to the mount point below. Files made there would look stored,
//! and be hidden once the disk is back.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    device: u64,
    inode: u64,
}

impl Place {
    fn of(path: &Path) -> io::Result<Place> {
        path.metadata().map(|found| Place { device: found.dev(), inode: found.ino() })
    }
}

#[derive(Clone)]
pub struct OpenedDir {
    path: PathBuf,
    /// `None` if there was no such directory.
    place: Option<Place>,
}

impl OpenedDir {
    pub fn at(path: &Path) -> OpenedDir {
        OpenedDir { path: path.to_owned(), place: Place::of(path).ok() }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn check(&self) -> io::Result<()> {
        let Some(place) = self.place else { return Ok(()) };
        match Place::of(&self.path) {
            Ok(now) if now == place => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(io::Error::other("the data directory was unmounted or moved; put it back, and restart the node")),
        }
    }
}
