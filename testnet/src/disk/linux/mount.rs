//! Mounting a bad disk nowhere.
//!
//! The mount is never attached to a directory: it lives by a file descriptor, and is reached through `/proc`. So the end
//! of the keeper, even by SIGKILL, fails whatever waits for the disk, and the kernel removes the rest.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;

use fuser::{Config, Session, SessionACL};
use parking_lot::Mutex;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, fsconfig_create, fsconfig_set_flag, fsconfig_set_string, fsmount, fsopen,
};

use super::bad_disk::BadDisk;
use super::file::PAGE_BYTES;
use super::requests::Requests;
use crate::lab::{LOSETUP, LabError, path_of};

const FUSE: &str = "/dev/fuse";
const LOOP_CONTROL: &str = "/dev/loop-control";
/// Plain `fuse` is never told of a `syncfs`.
const FILE_SYSTEM: &str = "fuseblk";

pub(super) struct Mount(OwnedFd);

/// Names everything that this machine lacks for bad disks.
pub fn check() -> Result<(), LabError> {
    let mut lacks = match LOSETUP.path() {
        Err(LabError::Lacks(lacks)) => lacks,
        _ => Vec::new(),
    };
    if let Err(cause) = fsopen(FILE_SYSTEM, FsOpenFlags::FSOPEN_CLOEXEC) {
        lacks.push(format!("root (use sudo, or a privileged container), since mounting {FILE_SYSTEM} gave: {cause}"));
    }
    for device in [FUSE, LOOP_CONTROL] {
        lacks.extend(open(device).err().map(|cause| format!("{device}, which gave: {cause}")));
    }
    if lacks.is_empty() { Ok(()) } else { Err(LabError::Lacks(lacks)) }
}

impl Mount {
    /// This process must never open a file on the disk: closing it at its exit would wait for an answer from itself.
    pub fn new(device: Arc<Mutex<BadDisk>>) -> Result<Mount, LabError> {
        let block_device = block_device()?;
        let mount = || {
            let channel = open(FUSE)?;
            let context = fsopen(FILE_SYSTEM, FsOpenFlags::FSOPEN_CLOEXEC)?;
            fsconfig_set_string(&context, "source", path_of(&block_device))?;
            fsconfig_set_string(&context, "fd", channel.as_raw_fd().to_string())?;
            for (key, value) in [("rootmode", "40000"), ("user_id", "0"), ("group_id", "0"), ("blksize", "4096")] {
                fsconfig_set_string(&context, key, value)?;
            }
            fsconfig_set_flag(&context, "allow_other")?;
            fsconfig_set_flag(&context, "default_permissions")?;
            fsconfig_create(&context)?;
            let session = Session::from_fd(Requests::new(device), channel.into(), SessionACL::All, Config::default())?;
            thread::Builder::new().spawn(move || session.run())?;
            Ok(Mount(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?))
        };
        mount().map_err(LabError::to("mount a bad disk"))
    }

    /// Where other processes find it.
    pub fn path(&self) -> PathBuf {
        path_of(&self.0)
    }
}

/// `fuseblk` wants a block device, though it never reads it. This one goes when its last user does.
fn block_device() -> Result<File, LabError> {
    let backing = tempfile::tempfile().and_then(|file| file.set_len(PAGE_BYTES).map(|()| file));
    let backing = backing.map_err(LabError::to("make a temporary file"))?;
    let name = losetup(&["--find", "--show"], &path_of(&backing))?;
    let device = File::open(&name);
    // While the device is open, this only marks it.
    losetup(&["--detach"], Path::new(&name))?;
    device.map_err(LabError::to("open a loop device"))
}

fn losetup(flags: &[&str], path: &Path) -> Result<String, LabError> {
    let output = LOSETUP.command()?.args(flags).arg(path).output();
    LOSETUP.outcome(output).map(|text| text.trim().into())
}

fn open(device: &str) -> io::Result<File> {
    File::options().read(true).write(true).open(device)
}
