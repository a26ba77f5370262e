//! Opening files whose names anyone can foresee.

use std::fs::{File, Metadata, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

/// Opens or makes a private file, and locks it until it is closed or the process dies.
pub fn take(path: &Path) -> io::Result<File> {
    let busy = || io::Error::other("another `skep get --resume` is writing to it: wait for that one, or stop it");
    let file = open_own(path, 0o600)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => busy(),
        TryLockError::Error(error) => error,
    })?;
    // A run that was just ending may have removed the file, and a lock on that shuts nobody out.
    let locked = file.metadata()?;
    let is_named = path.symlink_metadata().is_ok_and(|named| named.ino() == locked.ino());
    if is_named { Ok(file) } else { Err(busy()) }
}

/// Opens or makes a file, but not one that leads elsewhere or that another user has laid in wait.
pub fn open_own(path: &Path, mode: u32) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let file =
        File::from(rustix::fs::open(path, flags, Mode::from_raw_mode(mode as _)).map_err(|error| match error {
            Errno::NOENT => io::Error::new(ErrorKind::NotFound, "its directory does not exist"),
            Errno::LOOP | Errno::ISDIR => in_the_way(path),
            error => io::Error::other(format!("cannot open {path:?}: {error}")),
        })?);
    let metadata = file.metadata()?;
    if metadata.is_file() && metadata.nlink() <= 1 && !is_planted(path, &metadata) {
        Ok(file)
    } else {
        Err(in_the_way(path))
    }
}

/// Whether it is another user's, in a directory such as `/tmp`. Elsewhere a mount may give every file one owner.
pub fn is_planted(path: &Path, metadata: &Metadata) -> bool {
    let is_sticky = |dir: &Path| dir.metadata().is_ok_and(|it| it.mode() & 0o1000 != 0);
    metadata.uid() != rustix::process::geteuid().as_raw() && path.parent().is_some_and(is_sticky)
}

pub fn in_the_way(path: &Path) -> io::Error {
    io::Error::other(format!("{path:?} is in the way, and is not this user's partial download: move or remove it"))
}
