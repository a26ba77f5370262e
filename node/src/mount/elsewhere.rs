//! Where there is no FUSE, there is never a mount.

use std::path::{Path, PathBuf};

use skep_protocol::drive::Drive;

use super::MountError;

pub(super) enum Mount {}

impl Mount {
    pub(super) async fn start(_: Drive, _dir: PathBuf, _data_dir: PathBuf) -> Result<Mount, MountError> {
        Err(MountError::Unsupported("that needs Linux"))
    }

    pub(super) fn dir(&self) -> &Path {
        match *self {}
    }

    pub(super) fn is_live(&self) -> bool {
        match *self {}
    }

    pub(super) async fn is_at(&self, _dir: PathBuf) -> bool {
        match *self {}
    }

    pub(super) async fn unmount(&self) -> Result<(), MountError> {
        match *self {}
    }
}
