//! What `get --resume` keeps between runs: `NAME.skep-part` with the bytes so far, and `NAME.skep-sums` with their
//! digests. Neither is synced as it grows, since the next run trusts only the blocks on which they agree.

pub mod lock;
mod sums;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use indicatif::ProgressBar;
use sha2::{Digest, Sha256};
use sums::Sums;
pub use sums::{ContentId, Found};

/// Leaves room for a suffix in the 255 bytes that most file systems allow.
const MAX_NAME_BYTES: usize = 200;

/// One run has it at a time. Dropping it leaves its files, unless they hold nothing.
pub struct Partial {
    data: File,
    data_path: PathBuf,
    sums: Sums,
    sums_path: PathBuf,
}

impl Partial {
    /// Opens or makes the files beside `path`, and changes nothing that they hold.
    pub fn open(path: &Path, content_id: ContentId, mode: u32) -> io::Result<Partial> {
        let data_path = data_path(path);
        let sums_path = beside(path, ".skep-sums");
        let sums = Sums::new(lock::take(&sums_path)?, content_id);
        match lock::open_own(&data_path, mode | 0o600) {
            Ok(data) => Ok(Partial { data, data_path, sums, sums_path }),
            Err(error) => {
                if sums.is_blank() {
                    let _ = fs::remove_file(sums_path);
                }
                Err(error)
            }
        }
    }

    /// Finds how much of the file is there already, by reading it.
    pub async fn confirm(&mut self, bar: &ProgressBar) -> io::Result<Found> {
        self.sums.confirm(&self.data, bar).await
    }

    /// Whether `file` is the finished file, which an earlier run has moved to its place.
    pub async fn became(&mut self, file: &File) -> io::Result<bool> {
        self.sums.confirm(file, &ProgressBar::hidden()).await?;
        let is_same = self.is_whole() && file.metadata()?.len() == self.kept();
        if !is_same {
            self.sums.rewind();
        }
        Ok(is_same)
    }

    /// The bytes that are confirmed or written.
    pub fn kept(&self) -> u64 {
        self.sums.position()
    }

    pub fn is_whole(&self) -> bool {
        self.sums.is_whole()
    }

    pub fn path(&self) -> &Path {
        &self.data_path
    }

    /// Drops whatever was not confirmed, to make way for the `rest`.
    pub fn begin(&mut self, rest: u64) -> io::Result<()> {
        self.sums.begin(rest)?;
        self.data.set_len(self.kept())?;
        self.data.seek(SeekFrom::Start(self.kept())).map(drop)
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.data.write_all(bytes)?;
        self.sums.add(bytes)
    }

    /// Gives the whole file its name, and removes the digests.
    pub fn finish(self, destination: &Path, permissions: Option<fs::Permissions>) -> io::Result<()> {
        // With the digests gone, nothing would show what a power cut had done.
        self.data.sync_data()?;
        fs::rename(&self.data_path, destination)?;
        if let Some(permissions) = permissions {
            // Where the file system has permissions at all.
            let _ = self.data.set_permissions(permissions);
        }
        fs::remove_file(&self.sums_path)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        if self.sums.is_blank() && self.data.metadata().is_ok_and(|it| it.len() == 0) {
            let _ = fs::remove_file(&self.data_path);
            let _ = fs::remove_file(&self.sums_path);
        }
    }
}

/// A short name that stands for any bytes.
pub fn hashed_name(bytes: &[u8]) -> String {
    hex::encode(&Sha256::digest(bytes)[..16])
}

/// The path of the bytes that are kept for `path`.
pub fn data_path(path: &Path) -> PathBuf {
    beside(path, ".skep-part")
}

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let stem = if name.len() > MAX_NAME_BYTES { hashed_name(name).into_bytes() } else { name.into() };
    path.with_file_name(OsStr::from_bytes(&[&stem, suffix.as_bytes()].concat()))
}
