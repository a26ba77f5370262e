//! The directory in which `get --resume` keeps a folder's partial files between runs.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};

use crate::partial::{self, lock};

pub const NAME: &str = ".skep-resume";
/// Locked by the run. It names the download that found the destination empty, if one did.
const CLAIM: &str = "claim";

/// One run has it at a time. Dropping it leaves the directory, unless that holds nothing.
pub struct ResumeDir {
    dir: PathBuf,
    claim: File,
}

impl ResumeDir {
    pub fn open(destination: &Path) -> io::Result<ResumeDir> {
        let dir = destination.join(NAME);
        match DirBuilder::new().mode(0o700).create(&dir) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            made => made?,
        }
        let metadata = dir.symlink_metadata()?;
        if !metadata.is_dir() || lock::is_planted(&dir, &metadata) {
            return Err(lock::in_the_way(&dir));
        }
        Ok(ResumeDir { claim: lock::take(&dir.join(CLAIM))?, dir })
    }

    /// Notes that whatever comes to be in the destination is from this download.
    pub fn claim_for(&self, download: &[u8]) -> io::Result<()> {
        self.claim.write_all_at(partial::hashed_name(download).as_bytes(), 0)
    }

    pub fn is_claimed_for(&self, download: &[u8]) -> bool {
        let wanted = partial::hashed_name(download);
        io::read_to_string((&self.claim).take(wanted.len() as u64)).is_ok_and(|found| found == wanted)
    }

    /// What a file's partial files are named after. Not its number, which changes if part of a listing is unreadable.
    pub fn stem(&self, path: &[u8]) -> PathBuf {
        self.dir.join(partial::hashed_name(path))
    }

    pub fn remove(self) -> io::Result<()> {
        fs::remove_dir_all(&self.dir)
    }
}

impl Drop for ResumeDir {
    fn drop(&mut self) {
        let only_claim = self.dir.read_dir().is_ok_and(|entries| entries.take(2).count() == 1);
        // Once removed, the name may be another run's.
        let is_ours = rustix::fs::fstat(&self.claim).is_ok_and(|it| it.st_nlink > 0);
        if only_claim && is_ours {
            let _ = fs::remove_file(self.dir.join(CLAIM));
            let _ = fs::remove_dir(&self.dir);
        }
    }
}
