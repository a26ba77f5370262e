//! The directory that a folder is downloaded to.
//!
//! Files arrive as drafts, and get their names only when all have come. A name is followed one part at a
//! time from an open directory and never through a link, so nothing can be written outside it.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, mkdirat, openat, renameat, statat};
use rustix::io::Errno;
use tempfile::TempDir;

use super::resume_dir::{self, ResumeDir};
use super::shown;
use crate::partial;

/// Dropping it removes the drafts that are left, unless they are kept for another run.
pub struct Destination<Drafts = TempDir> {
    root: OwnedFd,
    /// Whether the directory already had something in it, which may be replaced.
    pub is_occupied: bool,
    /// Whether it has files that an earlier run of this download placed.
    is_continued: bool,
    drafts: Drafts,
    // After `drafts`, so that the directory is empty by the time that this is dropped.
    _made: Option<NewDir>,
}

const NOT_EMPTY: &str = "it is not empty: name a new directory, or add to it with --overwrite";

/// A directory that was made for the download, and goes again if nothing came.
struct NewDir(PathBuf);

impl NewDir {
    /// `None` if the directory was there.
    fn make(path: &Path) -> Result<Option<NewDir>> {
        let made = match fs::create_dir(path) {
            Ok(()) => Some(NewDir(path.into())),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => None,
            Err(error) => return Err(error.into()),
        };
        ensure!(path.is_dir(), "the reference is a folder's, and this is not a directory");
        Ok(made)
    }
}

impl Drop for NewDir {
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
        let made = NewDir::make(path)?;
        let is_occupied = path.read_dir()?.next().is_some();
        ensure!(
            overwrite || !path.join(resume_dir::NAME).exists(),
            "it has part of a download: continue that with --resume"
        );
        ensure!(overwrite || !is_occupied, NOT_EMPTY);
        let drafts = tempfile::Builder::new().prefix(".skep-").suffix(".part").tempdir_in(path);
        // The full error names the temporary directory, which means nothing to the user.
        let drafts = drafts.map_err(|error| io::Error::from(error.kind()))?;
        Ok(Destination { root: File::open(path)?.into(), is_occupied, is_continued: false, drafts, _made: made })
    }

    pub fn draft(&self, number: usize) -> io::Result<File> {
        File::create_new(self.draft_path(number))
    }

    pub fn draft_path(&self, number: usize) -> PathBuf {
        self.drafts.path().join(number.to_string())
    }

    /// Gives a complete draft its name.
    pub fn place(&self, number: usize, path: &SafePath) -> Result<()> {
        self.rename(&self.draft_path(number), path)
    }
}

impl Destination<ResumeDir> {
    /// `download` tells this download from any other.
    pub fn resume(path: &Path, overwrite: bool, download: &[u8]) -> Result<Destination<ResumeDir>> {
        let made = NewDir::make(path)?;
        let drafts = ResumeDir::open(path)?;
        let has_files = path.read_dir()?.any(|entry| !entry.is_ok_and(|entry| entry.file_name() == resume_dir::NAME));
        let is_continued = has_files && drafts.is_claimed_for(download);
        ensure!(overwrite || !has_files || is_continued, NOT_EMPTY);
        if !has_files {
            drafts.claim_for(download)?;
        }
        let root = File::open(path)?.into();
        Ok(Destination { root, is_occupied: has_files && overwrite, is_continued, drafts, _made: made })
    }

    /// What the partial files for `path` are named after.
    pub fn stem(&self, SafePath(path): &SafePath) -> PathBuf {
        self.drafts.stem(path)
    }

    /// The regular file that has this name now, if any does.
    pub fn placed(&self, SafePath(path): &SafePath) -> Option<File> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let open = |dir: OwnedFd, part| match kind(&dir, part).ok()?? {
            FileType::Directory | FileType::RegularFile => openat(&dir, part, flags, Mode::empty()).ok(),
            _ => None,
        };
        let file = File::from(path.split(|byte| *byte == b'/').try_fold(self.root.try_clone().ok()?, open)?);
        file.metadata().ok()?.is_file().then_some(file)
    }

    /// Gives a complete partial file its name.
    pub fn place(&self, path: &SafePath) -> Result<()> {
        let top = path.0.split(|byte| *byte == b'/').next().unwrap_or_default();
        ensure!(!top.eq_ignore_ascii_case(resume_dir::NAME.as_bytes()), "--resume keeps its own files under that name");
        self.rename(&partial::data_path(&self.stem(path)), path)
    }

    /// Removes what was kept, once no run will need it.
    pub fn finish(self) -> io::Result<()> {
        self.drafts.remove()
    }
}

impl<Drafts> Destination<Drafts> {
    fn rename(&self, draft: &Path, SafePath(path): &SafePath) -> Result<()> {
        let mut parts = path.split(|byte| *byte == b'/');
        let name = parts.next_back().context("its path is empty")?;
        let dir = self.descend(parts)?;
        match kind(&dir, name)? {
            None => {}
            // Or a power cut could leave neither the old file nor the new.
            Some(FileType::RegularFile) if self.is_occupied => File::open(draft)?.sync_data()?,
            Some(FileType::RegularFile) if self.is_continued => {
                bail!("the file of that name has changed since the last run: replace it with --overwrite")
            }
            Some(FileType::RegularFile) => bail!("this file system takes its name for that of another file"),
            Some(FileType::Symlink) => bail!("a symbolic link has its name"),
            Some(FileType::Directory) => bail!("a folder has its name"),
            Some(_) => bail!("a device, pipe or socket has its name"),
        }
        Ok(renameat(CWD, draft, &dir, name)?)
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
}

fn kind(dir: &OwnedFd, name: &[u8]) -> io::Result<Option<FileType>> {
    match statat(dir, name, AtFlags::SYMLINK_NOFOLLOW) {
        Err(Errno::NOENT) => Ok(None),
        stat => Ok(Some(FileType::from_raw_mode(stat?.st_mode))),
    }
}
