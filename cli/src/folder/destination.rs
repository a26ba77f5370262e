//! The directory that a folder is downloaded to.
//!
//! Files arrive as numbered drafts, and get their names only when all have come. A name is followed one part at a
//! time from an open directory and never through a link, so nothing can be written outside it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, mkdirat, openat, renameat, statat};
use rustix::io::Errno;
use tempfile::TempDir;

use super::shown;

/// Dropping it removes the drafts that are left.
pub struct Destination {
    root: OwnedFd,
    /// Whether the directory already had something in it.
    pub is_occupied: bool,
    drafts: TempDir,
    // After `drafts`, so that the directory is empty by the time that this is dropped.
    _made: Option<Made>,
}

/// A directory that was made for the download, and goes again if nothing came.
struct Made(PathBuf);

impl Drop for Made {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

/// A path that stays below the directory that it is joined to, and has no other spelling.
pub struct SafePath(Vec<u8>);

impl SafePath {
    pub fn new(path: &[u8]) -> Result<SafePath, &'static str> {
        let has = |wanted: &[u8]| path.split(|byte| *byte == b'/').any(|part| part == wanted);
        match path {
            [b'/', ..] => Err("its path is absolute"),
            _ if has(b"..") => Err("its path has `..` in it"),
            _ if path.contains(&0) => Err("its path has a NUL byte in it"),
            _ if has(b"") || has(b".") => Err("a part of its path is empty or `.`"),
            _ => Ok(SafePath(path.into())),
        }
    }
}

impl Destination {
    pub fn open(path: &Path, overwrite: bool) -> Result<Destination> {
        let made = match fs::create_dir(path) {
            Ok(()) => Some(Made(path.into())),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => None,
            Err(error) => return Err(error.into()),
        };
        ensure!(path.is_dir(), "the reference is a folder's, and this is not a directory");
        let is_occupied = path.read_dir()?.next().is_some();
        ensure!(overwrite || !is_occupied, "it is not empty: name a new directory, or add to it with --overwrite");
        let drafts = tempfile::Builder::new().prefix(".skep-").suffix(".part").tempdir_in(path);
        // The full error names the temporary directory, which means nothing to the user.
        let drafts = drafts.map_err(|error| io::Error::from(error.kind()))?;
        Ok(Destination { root: File::open(path)?.into(), is_occupied, drafts, _made: made })
    }

    pub fn draft(&self, number: usize) -> io::Result<File> {
        File::create_new(self.draft_path(number))
    }

    /// Gives a complete draft its name.
    pub fn place(&self, number: usize, SafePath(path): &SafePath) -> Result<()> {
        let mut parts = path.split(|byte| *byte == b'/');
        let name = parts.next_back().context("its path is empty")?;
        let dir = self.descend(parts)?;
        let draft = self.draft_path(number);
        match kind(&dir, name)? {
            None => {}
            // Or a power cut could leave neither the old file nor the new.
            Some(FileType::RegularFile) if self.is_occupied => File::open(&draft)?.sync_data()?,
            Some(FileType::RegularFile) => bail!("this file system takes its name for that of another file"),
            Some(FileType::Symlink) => bail!("a symbolic link has its name"),
            Some(FileType::Directory) => bail!("a folder has its name"),
            Some(_) => bail!("a device, pipe or socket has its name"),
        }
        Ok(renameat(CWD, &draft, &dir, name)?)
    }

    /// Opens a folder, which is made if need be.
    pub fn folder(&self, SafePath(path): &SafePath) -> Result<File> {
        Ok(self.descend(path.split(|byte| *byte == b'/'))?.into())
    }

    fn descend<'a>(&self, parts: impl Iterator<Item = &'a [u8]>) -> Result<OwnedFd> {
        let mut dir = self.root.try_clone()?;
        for part in parts {
            match kind(&dir, part)? {
                None => mkdirat(&dir, part, Mode::from_raw_mode(0o777))?,
                Some(FileType::Directory) => {}
                Some(FileType::Symlink) => bail!("{} is a symbolic link, which is not followed", shown(part)),
                Some(_) => bail!("{} is a file, and cannot be a folder too", shown(part)),
            }
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            dir = openat(&dir, part, flags, Mode::empty())?;
        }
        Ok(dir)
    }

    pub fn draft_path(&self, number: usize) -> PathBuf {
        self.drafts.path().join(number.to_string())
    }
}

fn kind(dir: &OwnedFd, name: &[u8]) -> io::Result<Option<FileType>> {
    match statat(dir, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        stat => Ok(Some(FileType::from_raw_mode(stat?.st_mode))),
    }
}
