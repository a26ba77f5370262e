//! A file on a disk that may be read-only, full, or unreadable in places. All bytes of the store pass through here.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;

#[cfg(test)]
use super::testing;
use super::{Fault, Progress, Result};

pub struct DiskFile {
    path: PathBuf,
    /// Never locked across a system call, so that a write that hangs keeps no reader waiting.
    handle: RwLock<Handle>,
}

#[derive(Clone)]
enum Handle {
    /// Reads as empty, and is created by the first change.
    Absent,
    /// Opened anew by the first change.
    Readable(Arc<File>),
    Writable(Arc<File>),
}

impl DiskFile {
    /// Opens or creates the file. On a disk that allows neither, it is opened for reading until a change succeeds.
    pub fn open(path: &Path) -> io::Result<DiskFile> {
        use ErrorKind::{NotFound, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        match open_private(path) {
            Err(error) if matches!(error.kind(), ReadOnlyFilesystem | StorageFull | QuotaExceeded) => {
                match DiskFile::open_to_read(path) {
                    Err(error) if error.kind() == NotFound => Ok(DiskFile::absent(path)),
                    opened => opened,
                }
            }
            opened => Ok(DiskFile::writable(path, opened?)),
        }
    }

    pub fn open_to_read(path: &Path) -> io::Result<DiskFile> {
        Ok(DiskFile::with(path, Handle::Readable(Arc::new(File::open(path)?))))
    }

    pub fn writable(path: &Path, file: File) -> DiskFile {
        DiskFile::with(path, Handle::Writable(Arc::new(file)))
    }

    pub fn absent(path: &Path) -> DiskFile {
        DiskFile::with(path, Handle::Absent)
    }

    fn with(path: &Path, handle: Handle) -> DiskFile {
        DiskFile { path: path.to_owned(), handle: RwLock::new(handle) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn handle(&self) -> Option<Arc<File>> {
        match &*self.handle.read() {
            Handle::Absent => None,
            Handle::Readable(file) | Handle::Writable(file) => Some(file.clone()),
        }
    }

    /// Opens or creates the file for changes, if that has not been done yet.
    pub fn writable_handle(&self) -> io::Result<Arc<File>> {
        let handle = self.handle.read().clone();
        if let Handle::Writable(file) = handle {
            return Ok(file);
        }
        let file = Arc::new(open_private(&self.path)?);
        *self.handle.write() = Handle::Writable(file.clone());
        Ok(file)
    }

    /// Locks the file for as long as the returned handle is open.
    pub fn lock(&self) -> Result<Arc<File>> {
        let handle = self.handle().map_or_else(|| self.writable_handle(), Ok)?;
        handle.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fault::Io("it is already in use".into()),
            TryLockError::Error(error) => error.into(),
        })?;
        Ok(handle)
    }

    pub fn length(&self) -> io::Result<u64> {
        self.handle().map_or(Ok(0), |file| Ok(file.metadata()?.len()))
    }

    /// Fills `out` as far as the file goes, and returns how far that is.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let Some(file) = self.handle() else { return Ok(0) };
        #[cfg(test)]
        testing::read(&self.path, offset..offset + out.len() as u64)?;
        let mut filled = 0;
        while filled < out.len() {
            match file.read_at(&mut out[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Progress::note();
        Ok(filled)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        #[cfg(test)]
        testing::write(&self.path, offset..offset + bytes.len() as u64)?;
        self.writable_handle()?.write_all_at(bytes, offset).inspect(|()| Progress::note())
    }

    /// Makes a range read as zeros and gives its blocks back. Says whether the file system did.
    pub fn punch(&self, range: Range<u64>) -> bool {
        #[cfg(test)]
        if testing::write(&self.path, range.clone()).is_err() {
            return false;
        }
        Progress::note();
        self.writable_handle().is_ok_and(|file| punch_hole(&file, range))
    }

    pub fn set_length(&self, length: u64) -> io::Result<()> {
        #[cfg(test)]
        testing::write(&self.path, 0..0)?;
        self.writable_handle()?.set_len(length)
    }

    /// If this fails, Linux keeps showing the changes, never writes them, and lets the next sync succeed. On
    /// ext4, new blocks then stay blank even if they are written again, unless [`DiskFile::evict`] comes between.
    pub fn sync(&self) -> io::Result<()> {
        #[cfg(test)]
        testing::sync(&self.path)?;
        self.writable_handle()?.sync_data().inspect(|()| Progress::note())
    }

    /// Asks that the next reads come from the disk, and not from the system's cache.
    pub fn evict(&self) {
        #[cfg(target_os = "linux")]
        if let Some(file) = self.handle() {
            let _ = rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed);
        }
    }

    /// The free bytes of the file system, if it tells.
    pub fn available_bytes(&self) -> u64 {
        available_bytes(match self.handle() {
            Some(file) => rustix::fs::fstatvfs(&file).ok(),
            None => rustix::fs::statvfs(folder_of(&self.path)).ok(),
        })
    }
}

/// `None` if there is no such file.
pub fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    use ErrorKind::{IsADirectory, NotADirectory, NotFound};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | IsADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Opens a file, or creates it for its owner alone.
pub fn open_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Makes the names in the directory that contains `path` durable.
pub fn sync_name(path: &Path) -> io::Result<()> {
    sync_folder(folder_of(path))
}

pub fn sync_folder(folder: &Path) -> io::Result<()> {
    #[cfg(test)]
    testing::sync(folder)?;
    File::open(folder)?.sync_all()
}

/// The free bytes of a file system, if it tells.
pub fn available_bytes(stats: Option<rustix::fs::StatVfs>) -> u64 {
    stats.filter(|stats| stats.f_blocks > 0).map_or(u64::MAX, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
}

// With no early exit, so that it compiles to vector code.
pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().fold(0, |all, byte| all | byte) == 0
}

#[cfg(target_os = "linux")]
fn punch_hole(file: &File, range: Range<u64>) -> bool {
    use rustix::fs::{FallocateFlags, fallocate};
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    fallocate(file, flags, range.start, range.end - range.start).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn punch_hole(_: &File, _: Range<u64>) -> bool {
    false
}
