//! One FUSE mount, from its start to its end.
//!
//! `requests` takes the kernel's requests, `volume` and `files` carry them out on the drive, and `replies` answers.

mod files;
mod handle;
mod inodes;
mod mount_point;
mod replies;
mod requests;
mod tasks;
mod volume;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use fuser::MountOption;
use requests::Requests;
use skep_protocol::drive::Drive;
use tasks::Tasks;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use volume::Volume;

use super::MountError;
use crate::blocking::blocking;

/// A copy of the mount in another mount namespace keeps the session going after it is unmounted here.
const END_DEADLINE: Duration = Duration::from_secs(2);

/// Dropping it unmounts by force, whatever still uses it.
pub(super) struct Mount {
    dir: PathBuf,
    volume: Arc<Volume>,
    tasks: Tasks,
    /// It is no longer mounted here. `ended` implies this.
    unmounted: CancellationToken,
    /// The kernel has nothing more to ask.
    ended: CancellationToken,
}

impl Mount {
    pub(super) async fn start(drive: Drive, dir: PathBuf, data_dir: PathBuf) -> Result<Mount, MountError> {
        let volume = Arc::new(Volume::new(drive));
        let tasks = Tasks::new();
        blocking(move || {
            check_device()?;
            let dir = mount_point::prepare(&dir, &data_dir)?;
            let ended = CancellationToken::new();
            let requests = Requests { volume: volume.clone(), tasks: tasks.clone() };
            serve(requests, &dir, ended.clone()).map_err(|cause| MountError::Mount(dir.clone(), cause))?;
            mount_point::widen_readahead(&dir);
            Ok(Mount { dir, volume, tasks, unmounted: ended.child_token(), ended })
        })
        .await
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    pub(super) fn is_live(&self) -> bool {
        !self.unmounted.is_cancelled()
    }

    pub(super) async fn is_at(&self, dir: PathBuf) -> bool {
        // Resolving a path inside the mount would have the node wait on itself.
        let is_inside = dir.starts_with(&self.dir) && dir != self.dir;
        !is_inside && blocking(move || mount_point::resolve(&dir)).await.is_ok_and(|dir| dir == self.dir)
    }

    /// Fails if the mount is in use. Otherwise all that was closed there is committed.
    pub(super) async fn unmount(&self) -> Result<(), MountError> {
        let dir = self.dir.clone();
        blocking(move || mount_point::unmount(&dir)).await.map_err(|cause| match cause.kind() {
            ErrorKind::ResourceBusy => MountError::Busy(self.dir.clone()),
            _ => MountError::Unmount(self.dir.clone(), cause),
        })?;
        self.unmounted.cancel();
        if timeout(END_DEADLINE, self.ended.cancelled()).await.is_ok() {
            self.tasks.finished().await;
            self.volume.release_all().await;
        }
        Ok(())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.is_live()
            && let Err(cause) = mount_point::force_unmount(&self.dir)
        {
            tracing::warn!("{}", MountError::Unmount(self.dir.clone(), cause));
        }
    }
}

fn check_device() -> Result<(), MountError> {
    let opened = std::fs::File::options().read(true).write(true).open("/dev/fuse");
    opened.map(drop).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => MountError::Unsupported("the node's user may not open /dev/fuse"),
        _ => MountError::Unsupported("this system has no working /dev/fuse (try `modprobe fuse`)"),
    })
}

/// Mounts, and answers the kernel from a new thread.
fn serve(requests: Requests, dir: &Path, ended: CancellationToken) -> io::Result<()> {
    let mut config = fuser::Config::default();
    config.mount_options =
        vec![MountOption::FSName(mount_point::SOURCE.into()), MountOption::DefaultPermissions, MountOption::NoAtime];
    let session = fuser::Session::new(requests, dir, &config)?;
    let run = move || {
        let _ended = ended.drop_guard();
        if let Err(error) = session.run() {
            tracing::warn!(%error, "the mount failed");
        }
    };
    std::thread::Builder::new().name("mount".into()).spawn(run).map(drop)
}
