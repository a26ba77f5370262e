//! What the kernel is told: results, and the number of each error.

use std::time::Duration;

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FopenFlags, Generation, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus,
    ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite,
};
use skep_protocol::drive::DriveError;

/// How long `stat` may miss a change that did not come through the mount. `open` never does.
pub(super) const CACHE_TIME: Duration = Duration::from_secs(1);

pub(super) type Result<T, E = Failure> = std::result::Result<T, E>;

pub(super) enum Failure {
    Drive(DriveError),
    System(Errno),
}

impl From<DriveError> for Failure {
    fn from(error: DriveError) -> Failure {
        Failure::Drive(error)
    }
}

impl From<Errno> for Failure {
    fn from(errno: Errno) -> Failure {
        Failure::System(errno)
    }
}

impl From<Failure> for Errno {
    fn from(failure: Failure) -> Errno {
        match failure {
            Failure::System(errno) => errno,
            Failure::Drive(DriveError::NotFound) => Errno::ENOENT,
            Failure::Drive(DriveError::Exists) => Errno::EEXIST,
            Failure::Drive(DriveError::NotAFolder) => Errno::ENOTDIR,
            Failure::Drive(DriveError::IsAFolder) => Errno::EISDIR,
            Failure::Drive(DriveError::NotEmpty) => Errno::ENOTEMPTY,
            Failure::Drive(DriveError::NameTooLong) => Errno::ENAMETOOLONG,
            Failure::Drive(DriveError::Invalid(_)) => Errno::EINVAL,
            Failure::Drive(DriveError::TooLarge) => Errno::EFBIG,
            Failure::Drive(DriveError::Full | DriveError::TooMany) => Errno::ENOSPC,
            Failure::Drive(error) => {
                // The number cannot say which devices are needed.
                tracing::warn!(%error, "a program on the mount gets an I/O error");
                Errno::EIO
            }
        }
    }
}

/// Attributes, and how long the kernel may keep them.
pub(super) struct TimedAttr {
    pub attr: FileAttr,
    pub valid: Duration,
}

pub(super) struct Opened {
    pub handle: FileHandle,
    pub flags: FopenFlags,
}

/// fuser has a type of reply for each kind of request, and nothing that they share for sending a `Result`. This defines
/// a trait `Reply` for that, over the caller's `Result`, whose error must convert to an `Errno`. The lab's disks use it too.
#[doc(hidden)]
#[macro_export]
macro_rules! fuse_replies {
    ($($kind:ty: |$reply:ident, $value:tt: $type:ty| $success:expr;)*) => {
        pub(super) trait Reply: Send + 'static {
            type Value;

            fn send(self, result: Result<Self::Value>);
        }

        $(impl Reply for $kind {
            type Value = $type;

            fn send(self, result: Result<$type>) {
                let $reply = self;
                match result {
                    Ok($value) => $success,
                    Err(failure) => $reply.error(failure.into()),
                }
            }
        })*
    };
}

fuse_replies! {
    ReplyEmpty: |reply, (): ()| reply.ok();
    ReplyDirectoryPlus: |reply, (): ()| reply.ok();
    ReplyData: |reply, bytes: Bytes| reply.data(&bytes);
    ReplyWrite: |reply, length: u32| reply.written(length);
    ReplyAttr: |reply, timed: TimedAttr| reply.attr(&timed.valid, &timed.attr);
    ReplyEntry: |reply, timed: TimedAttr| reply.entry_with_ttls(&timed.valid, &CACHE_TIME, &timed.attr, Generation(0));
    ReplyOpen: |reply, opened: Opened| reply.opened(opened.handle, opened.flags);
    ReplyCreate: |reply, (timed, opened): (TimedAttr, Opened)| {
        reply.created(&CACHE_TIME, &timed.attr, Generation(0), opened.handle, opened.flags)
    };
}
