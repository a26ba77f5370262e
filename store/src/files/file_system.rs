//! One sync for many files, where the system has it.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::OnceLock;

use parking_lot::Mutex;

#[derive(Default)]
pub(super) struct FileSystem {
    watched: OnceLock<Watched>,
    /// A failure is reported once, so a second sync must not pass before the first has noted it.
    syncing: Mutex<()>,
}

struct Watched {
    /// Kept open: a descriptor hears of every failure since it was opened, and a new one only of those that no other
    /// program has heard of.
    root: File,
    #[cfg(test)]
    path: std::path::PathBuf,
    reports_failures: bool,
}

impl FileSystem {
    pub fn watch(&self, path: &Path) -> io::Result<()> {
        let root = File::open(path)?;
        let reports_failures = reports_failures(&root);
        let _ = self.watched.set(Watched {
            root,
            #[cfg(test)]
            path: path.into(),
            reports_failures,
        });
        Ok(())
    }

    /// Says whether success proves anything. If not, it has only made the syncs of single files quick.
    pub fn sync(&self, on_failure: impl FnOnce()) -> io::Result<bool> {
        let Some(watched) = self.watched.get() else { return Ok(false) };
        let _syncing = self.syncing.lock();
        watched.sync().inspect_err(|_| on_failure())?;
        Ok(watched.reports_failures)
    }
}

impl Watched {
    fn sync(&self) -> io::Result<()> {
        #[cfg(test)]
        crate::disk::testing::sync_all_under(&self.path)?;
        sync_file_system(&self.root)
    }
}

#[cfg(target_os = "linux")]
fn sync_file_system(root: &File) -> io::Result<()> {
    Ok(rustix::fs::syncfs(root)?)
}

/// `syncfs` hides failures before Linux 5.8, and plain FUSE never receives it.
#[cfg(target_os = "linux")]
fn reports_failures(root: &File) -> bool {
    // ext4, XFS, Btrfs, F2FS and tmpfs.
    const KINDS: [u32; 5] = [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994];
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let version: Vec<u32> = release.split(['.', '-']).take(2).filter_map(|part| part.parse().ok()).collect();
    version >= vec![5, 8] && rustix::fs::fstatfs(root).is_ok_and(|found| KINDS.contains(&(found.f_type as u32)))
}

#[cfg(not(target_os = "linux"))]
fn sync_file_system(_: &File) -> io::Result<()> {
    Ok(())
}

#[cfg(not(target_os = "linux"))]
fn reports_failures(_: &File) -> bool {
    false
}
