//! The contact of a node whose data directory takes no write.
//!
//! It lies in a place for temporary files, under a name that follows from the lock file, and counts only while its node
//! holds a lock on it.

use std::fs::{self, File, Metadata};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::files;
use super::lock::{LOCK_FILE, is_held};

/// Fixed, since a node and its clients need not share an environment. The first is on no disk.
const PLACES: [&str; 2] = ["/dev/shm", "/tmp"];

/// Removed when it is dropped.
pub(super) struct Outside {
    pub path: PathBuf,
    _locked: File,
}

impl Outside {
    pub fn write(dir: &Path, bytes: &[u8]) -> io::Result<Outside> {
        let [first, second] = paths(&dir.join(LOCK_FILE).metadata()?);
        Outside::write_at(first, bytes).or_else(|_| Outside::write_at(second, bytes))
    }

    fn write_at(path: PathBuf, bytes: &[u8]) -> io::Result<Outside> {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&path)?;
        file.write_all(bytes).and_then(|()| file.lock()).inspect_err(|_| drop(fs::remove_file(&path)))?;
        Ok(Outside { path, _locked: file })
    }
}

impl Drop for Outside {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Removes what a killed node has left outside `dir`.
pub(super) fn clear(dir: &Path) {
    for path in dir.join(LOCK_FILE).metadata().iter().flat_map(paths) {
        let _ = fs::remove_file(path);
    }
}

/// What a running node has left outside `dir`, if it has.
pub(super) fn read(dir: &Path) -> Option<Vec<u8>> {
    let lock = dir.join(LOCK_FILE).metadata().ok()?;
    // Anyone can make files in those places.
    let owners = [lock.uid(), rustix::process::geteuid().as_raw()];
    let is_ours = |found: Metadata| found.is_file() && found.nlink() == 1 && owners.contains(&found.uid());
    let counts = |path: &PathBuf| path.symlink_metadata().is_ok_and(is_ours) && is_held(path).unwrap_or(false);
    files::read_small(&paths(&lock).into_iter().find(counts)?).ok()?
}

fn paths(lock: &Metadata) -> [PathBuf; 2] {
    PLACES.map(|place| Path::new(place).join(format!("skep-contact-{}-{}.json", lock.dev(), lock.ino())))
}
