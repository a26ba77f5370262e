//! The folder that the drive is mounted on. Everything here blocks.
//!
//! The node never looks inside its own mount: killed while it waited for itself, it could not exit.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::io::Errno;
use rustix::mount::UnmountFlags;

use crate::mount::MountError;

/// What the system's table of mounts calls the drive.
pub(super) const SOURCE: &str = "skep";
const MOUNTS: &str = "/proc/self/mountinfo";
const READAHEAD_KIB: &str = "2048";

/// The real path of a folder that need not exist yet.
pub(super) fn resolve(dir: &Path) -> io::Result<PathBuf> {
    // A final slash would have the system look into a mount that may be dead.
    let dir: PathBuf = dir.components().collect();
    dir.canonicalize().or_else(|error| match (dir.parent(), dir.file_name()) {
        (Some(parent), Some(name)) => Ok(parent.canonicalize()?.join(name)),
        _ => Err(error),
    })
}

/// Checks that mounting on `dir` would hide nothing, makes it if need be, and returns its real path.
pub(super) fn prepare(given: &Path, data_dir: &Path) -> Result<PathBuf, MountError> {
    let unsuitable = |why| MountError::Unsuitable(given.to_owned(), why);
    let failed = |cause: io::Error| match cause.kind() {
        ErrorKind::NotFound => unsuitable("the folder above it does not exist; make that first"),
        ErrorKind::NotADirectory => unsuitable("it is not a folder; name an empty or new one"),
        _ => MountError::Mount(given.to_owned(), cause),
    };
    if !given.is_absolute() {
        return Err(unsuitable("its path is relative; give the whole path"));
    }
    let dir = resolve(given).map_err(failed)?;
    let data_dir = data_dir.canonicalize().map_err(failed)?;
    if dir.starts_with(&data_dir) || data_dir.starts_with(&dir) {
        return Err(unsuitable("it is inside or above the node's data directory; choose a folder beside that"));
    }
    if device_at(&dir).is_some() {
        match dir.read_dir() {
            // What a killed node leaves.
            Err(error) if matches!(error.kind(), ErrorKind::NotConnected | ErrorKind::ConnectionAborted) => {
                force_unmount(&dir).map_err(|cause| MountError::Unmount(dir.clone(), cause))?;
            }
            _ => return Err(unsuitable("another node's drive is mounted there; choose another folder")),
        }
    }
    match dir.read_dir().map(|mut entries| entries.next()) {
        Ok(None) => {}
        Ok(Some(_)) => return Err(unsuitable("it is not empty; name an empty or new folder")),
        Err(error) if error.kind() == ErrorKind::NotFound => fs::create_dir(&dir).map_err(failed)?,
        Err(error) => return Err(failed(error)),
    }
    Ok(dir)
}

/// FUSE cannot ask for more than 128 KiB. Only root may raise that, and reads work without it.
pub(super) fn widen_readahead(dir: &Path) {
    if let Some(device) = device_at(dir) {
        let _ = fs::write(format!("/sys/class/bdi/{device}/read_ahead_kb"), READAHEAD_KIB);
    }
}

/// Fails with [`ErrorKind::ResourceBusy`] while programs use the mount.
pub(super) fn unmount(dir: &Path) -> io::Result<()> {
    unmount_with(dir, UnmountFlags::empty(), "-u")
}

/// Unmounts whoever uses the mount.
pub(super) fn force_unmount(dir: &Path) -> io::Result<()> {
    unmount_with(dir, UnmountFlags::DETACH | UnmountFlags::FORCE, "-uz")
}

fn unmount_with(dir: &Path, flags: UnmountFlags, helper_flags: &str) -> io::Result<()> {
    // After a lazy `umount` the session goes on, and another file system may have taken its place.
    if fs::read(MOUNTS).is_ok_and(|table| find_device(&table, dir).is_none()) {
        return Ok(());
    }
    match rustix::mount::unmount(dir, flags | UnmountFlags::NOFOLLOW) {
        // A user other than root must ask the setuid helper.
        Err(Errno::PERM) => {}
        outcome => return Ok(outcome?),
    }
    let run = |helper| {
        Command::new(helper).args([helper_flags, "--"]).arg(dir).env("LC_ALL", "C").stdin(Stdio::null()).output()
    };
    let output = run("fusermount3").or_else(|_| run("fusermount"))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        said if said.ends_with("busy") => Err(ErrorKind::ResourceBusy.into()),
        said => Err(io::Error::other(said)),
    }
}

/// The device number of the topmost mount on `dir`, if that is a drive.
fn device_at(dir: &Path) -> Option<String> {
    find_device(&fs::read(MOUNTS).ok()?, dir)
}

/// Each line of the table has the device third and the mount point fifth, and ends in the type, source and options. Later
/// lines lie on top.
fn find_device(table: &[u8], dir: &Path) -> Option<String> {
    let escape = |byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![*byte],
    };
    let point: Vec<u8> = dir.as_os_str().as_bytes().iter().flat_map(escape).collect();
    let mut mounts = table.rsplit(|byte| *byte == b'\n').map(|line| Vec::from_iter(line.split(|byte| *byte == b' ')));
    match mounts.find(|fields| fields.get(4) == Some(&&point[..]))?[..] {
        [_, _, device, .., b"fuse", source, _] if source == SOURCE.as_bytes() => String::from_utf8(device.into()).ok(),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_drive_on_top_is_found() {
        let table = b"30 1 0:40 / /my\\040drive rw shared:1 - fuse skep rw\n\
                      31 1 0:41 / /hidden rw - fuse skep rw\n\
                      32 31 0:42 / /hidden rw - tmpfs skep rw\n\
                      33 1 0:43 / /other rw - fuse sshfs rw\n";
        let found = ["/my drive", "/hidden", "/other", "/my"].map(|dir| find_device(table, Path::new(dir)));
        assert_eq!(found, [Some("0:40".into()), None, None, None]);
    }
}
