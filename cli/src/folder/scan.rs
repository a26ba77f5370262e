//! Finding and reading the files of a folder.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags, openat, statat};

use super::{Omission, shown};
use crate::input::FileVersion;
use crate::output;

/// The files under a directory, as they were when it was scanned.
pub struct Folder {
    root: OwnedFd,
    /// The directory's own name.
    pub name: String,
    /// In the order of their paths' bytes, on which the reference depends.
    pub members: Vec<Member>,
    pub skipped: Vec<Omission>,
}

pub struct Member {
    /// From the top of the folder.
    pub path: Vec<u8>,
    pub size: u64,
    /// The seconds and nanoseconds of its last change, which no program can set back.
    pub changed: [i64; 2],
}

impl Member {
    pub fn name(&self) -> &[u8] {
        self.path.rsplit(|byte| *byte == b'/').next().unwrap_or_default()
    }
}

impl Folder {
    /// Scans `path` if it is a directory, and reports on standard error what it skips.
    pub async fn at(path: &Path, json: bool) -> Result<Option<Folder>> {
        if path.as_os_str() == "-" || !path.is_dir() {
            return Ok(None);
        }
        let top = path.to_owned();
        let folder = output::waiting("Scanning", tokio::task::spawn_blocking(move || Folder::scan(top))).await??;
        if !json || folder.members.is_empty() {
            folder.skipped.iter().for_each(|it| output::note(&it.warning()));
        }
        ensure!(!folder.members.is_empty(), "{path:?} has no files in it, and a folder cannot be stored without one");
        Ok(Some(folder))
    }

    pub fn size(&self) -> u64 {
        self.members.iter().fold(0, |sum, member| sum.saturating_add(member.size))
    }

    /// Gives `work` the member's bytes, and fails if it no longer has the size that the scan saw.
    pub fn read<T>(
        &self,
        member: &Member,
        work: impl FnOnce(&mut (dyn Read + Send)) -> io::Result<T>,
    ) -> io::Result<T> {
        let read = || {
            // Something else may have taken the name since, and opening a FIFO would block.
            let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
            let file = File::from(openat(&self.root, &*member.path, flags, Mode::empty())?);
            let version = FileVersion::of(&file)?;
            let mut content = file.take(member.size);
            let result = work(&mut content)?;
            if content.limit() > 0 || content.get_mut().read(&mut [0])? > 0 {
                return Err(io::Error::other("its size changed while the folder was being read"));
            }
            FileVersion::confirm(version, content.get_ref()).map(|()| result)
        };
        read().map_err(|error: io::Error| io::Error::other(format!("{}: {error}", shown(&member.path))))
    }

    fn scan(top: PathBuf) -> Result<Folder> {
        let root = File::open(&top).with_context(|| format!("cannot open {top:?}"))?.into();
        // `.` and `..` have no name of their own.
        let name = top.canonicalize().ok().and_then(|path| Some(path.file_name()?.to_string_lossy().into_owned()));
        let mut folder = Folder { root, name: name.unwrap_or_default(), members: Vec::new(), skipped: Vec::new() };
        let mut unvisited = vec![Vec::new()];
        while let Some(dir) = unvisited.pop() {
            folder.visit(&dir, &mut unvisited).with_context(|| format!("cannot read {:?}", top.join(shown(&dir))))?;
        }
        folder.members.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        folder.skipped.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        Ok(folder)
    }

    /// `prefix` is empty or ends in a slash.
    fn visit(&mut self, prefix: &[u8], unvisited: &mut Vec<Vec<u8>>) -> Result<()> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let dir = openat(&self.root, prefix.strip_suffix(b"/").unwrap_or(b"."), flags, Mode::empty())?;
        let mut is_empty = true;
        for entry in Dir::read_from(&dir)? {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            if matches!(name, b"." | b"..") {
                continue;
            }
            is_empty = false;
            let path = [prefix, name].concat();
            let stat = statat(&dir, name, AtFlags::SYMLINK_NOFOLLOW).with_context(|| shown(name))?;
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::RegularFile => {
                    // The fields' types differ between systems.
                    #[allow(clippy::unnecessary_cast)]
                    let changed = [stat.st_ctime as i64, stat.st_ctime_nsec as i64];
                    self.members.push(Member { path, size: stat.st_size.try_into()?, changed });
                }
                FileType::Directory => unvisited.push([&path[..], b"/"].concat()),
                FileType::Symlink => self.skipped.push(Omission::new(&path, "it is a symbolic link")),
                FileType::Socket => self.skipped.push(Omission::new(&path, "it is a socket")),
                FileType::Fifo => self.skipped.push(Omission::new(&path, "it is a named pipe")),
                _ => self.skipped.push(Omission::new(&path, "it is a device")),
            }
        }
        if is_empty && !prefix.is_empty() {
            self.skipped.push(Omission::new(prefix, "it is an empty folder"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_changes_after_the_scan_is_an_error_that_names_it() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("log");
        std::fs::write(&path, "four").unwrap();
        let folder = Folder::scan(dir.path().into()).unwrap();
        let read = || folder.read(&folder.members[0], |content| io::read_to_string(content));
        assert_eq!(read().unwrap(), "four");
        for content in ["longer", "cut", ""] {
            std::fs::write(&path, content).unwrap();
            assert!(read().unwrap_err().to_string().starts_with("log: its size changed"));
        }
        std::fs::rename(&path, dir.path().join("other")).unwrap();
        assert!(read().unwrap_err().to_string().starts_with("log: No such file"));
        std::fs::write(dir.path().join("other"), "four").unwrap();
        std::os::unix::fs::symlink("other", &path).unwrap();
        assert!(read().is_err());
    }
}
