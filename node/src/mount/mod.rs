//! The drive as a folder of this machine. A node has at most one mount, and makes it again when it restarts.

#[cfg(not(target_os = "linux"))]
mod elsewhere;
#[cfg(target_os = "linux")]
mod linux;

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[cfg(not(target_os = "linux"))]
use elsewhere::Mount;
#[cfg(target_os = "linux")]
use linux::Mount;
use skep_protocol::drive::Drive;
use skep_protocol::world::{Note, Notebook, Shelf, StoreError};
use tokio::sync::Mutex;

/// Where the notebook keeps the folder, for the next start.
const SHELF: Shelf = Shelf("drive-mount");
const KEY: &[u8] = b"dir";

#[derive(Debug, thiserror::Error)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub(crate) enum MountError {
    #[error("the drive cannot be mounted here, as {0}; use `skep drive ls`, `put`, `get`, `mv` and `rm` instead")]
    Unsupported(&'static str),
    #[error("cannot mount the drive on {0:?}: {1}")]
    Unsuitable(PathBuf, &'static str),
    #[error("the drive is mounted on {0:?} already; run `skep drive unmount` first")]
    Mounted(PathBuf),
    #[error("the drive is not mounted; `skep drive mount DIR` mounts it")]
    NotMounted,
    #[error("the drive is mounted on {0:?}, not there; leave out the folder")]
    Elsewhere(PathBuf),
    #[error("{0:?} is in use; close the files that are open there, leave it in every shell, and try again")]
    Busy(PathBuf),
    #[error("cannot mount the drive on {0:?}: {1}; check that the node's user owns it, and that fuse3 is installed")]
    Mount(PathBuf, io::Error),
    #[error("cannot unmount {0:?}: {1}; try `fusermount3 -u` on it")]
    Unmount(PathBuf, io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Makes and ends the mount, one change at a time.
pub(crate) struct Mounter {
    drive: Drive,
    notebook: Arc<dyn Notebook>,
    data_dir: PathBuf,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    mount: Option<Mount>,
    /// Why the last run's mount was not made again.
    failure: Option<String>,
}

impl State {
    /// Anyone may have ended it with `umount`.
    fn live(&self) -> Option<&Mount> {
        self.mount.as_ref().filter(|mount| mount.is_live())
    }
}

impl Mounter {
    pub(crate) fn new(drive: Drive, notebook: Arc<dyn Notebook>, data_dir: &Path) -> Mounter {
        Mounter { drive, notebook, data_dir: data_dir.to_owned(), state: Mutex::default() }
    }

    /// Mounts where the last run had. A node that cannot is still of use, so that is only reported.
    pub(crate) async fn resume(&self) {
        let resumed = async {
            let Some((_, dir)) = self.notebook.scan(SHELF, KEY.into(), 1).await?.pop() else { return Ok(()) };
            self.mount(OsString::from_vec(dir).into()).await.map(drop)
        };
        if let Err(error) = resumed.await {
            tracing::warn!("{error}");
            self.state.lock().await.failure = Some(error.to_string());
        }
    }

    /// Where the drive is mounted, and why it is not where it last was.
    pub(crate) async fn status(&self) -> (Option<PathBuf>, Option<String>) {
        let state = self.state.lock().await;
        (state.live().map(|mount| mount.dir().to_owned()), state.failure.clone())
    }

    /// Returns the folder's real path, once programs can use it.
    pub(crate) async fn mount(&self, dir: PathBuf) -> Result<PathBuf, MountError> {
        let mut state = self.state.lock().await;
        if let Some(mount) = state.live() {
            let mounted = mount.dir().to_owned();
            return if mount.is_at(dir).await { Ok(mounted) } else { Err(MountError::Mounted(mounted)) };
        }
        let mount = Mount::start(self.drive.clone(), dir, self.data_dir.clone()).await?;
        let dir = mount.dir().to_owned();
        self.remember(Some(dir.clone())).await?;
        *state = State { mount: Some(mount), failure: None };
        tracing::info!(?dir, "mounted the drive");
        Ok(dir)
    }

    /// Unmounts for good. With `dir`, only if the drive is there.
    pub(crate) async fn unmount(&self, dir: Option<PathBuf>) -> Result<(), MountError> {
        let mut state = self.state.lock().await;
        if let Some(mount) = state.live() {
            if let Some(dir) = dir
                && !mount.is_at(dir).await
            {
                return Err(MountError::Elsewhere(mount.dir().to_owned()));
            }
            mount.unmount().await?;
        } else if state.mount.is_none() && state.failure.is_none() {
            return Err(MountError::NotMounted);
        }
        *state = State::default();
        self.remember(None).await
    }

    /// Unmounts until the next start, even under programs that have files open.
    pub(crate) async fn close(&self) {
        let mount = self.state.lock().await.mount.take();
        if let Some(mount) = mount.filter(Mount::is_live)
            && let Err(error) = mount.unmount().await
        {
            tracing::warn!(%error, "cutting the mount off; what was not closed there is lost");
        }
    }

    async fn remember(&self, dir: Option<PathBuf>) -> Result<(), MountError> {
        let value = dir.map(|dir| dir.into_os_string().into_vec());
        Ok(self.notebook.write(vec![Note { shelf: SHELF, key: KEY.into(), value }]).await?)
    }
}
