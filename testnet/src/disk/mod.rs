//! Disks and clocks that fail, for real processes.
//!
//! A bad disk is a file system in the memory of a [`keeper`], served through FUSE. It keeps apart what programs see and
//! what has been synced, file by file and folder by folder. Real ext4 on a loop device would be kinder than POSIX: its
//! journal makes one file's sync cover the names and lengths of all, and so hides a sync that is missing.

pub(crate) mod clock;
mod fault;
mod jump;
#[cfg(target_os = "linux")]
mod linux;
pub(crate) mod messages;
mod part;

pub use fault::{BadSector, DiskFault};
pub use jump::Jump;
#[cfg(target_os = "linux")]
pub use linux::{keeper, mount::check};
pub use part::Part;

/// Names everything that this machine lacks for bad disks.
#[cfg(not(target_os = "linux"))]
pub fn check() -> Result<(), crate::lab::LabError> {
    Err(crate::lab::LabError::Lacks(vec!["Linux, for its bad disks".into()]))
}
