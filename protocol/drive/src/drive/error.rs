//! Why something could not be done on the drive.

use skep_host::world::StoreError;

/// Why something could not be done on the drive.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DriveError {
    /// Nothing has that name.
    #[error("no such file or folder")]
    NotFound,
    /// Something has that name already.
    #[error("it exists already")]
    Exists,
    /// A folder was needed.
    #[error("not a folder")]
    NotAFolder,
    /// A file was needed.
    #[error("it is a folder")]
    IsAFolder,
    /// The folder has entries.
    #[error("the folder is not empty")]
    NotEmpty,
    /// A name is over 255 bytes, or a link's target over 4,095.
    #[error("the name is too long")]
    NameTooLong,
    /// The request makes no sense, with the reason.
    #[error("{0}")]
    Invalid(&'static str),
    /// The file would pass [`super::MAX_FILE_BYTES`].
    #[error("a file on the drive can have at most 256 GiB")]
    TooLarge,
    /// This device has no room.
    #[error("this device has no room for it; raise --capacity, or delete files and run `skep drive trash --empty`")]
    Full,
    /// The tree has as many entries as a device can hold in memory.
    #[error("the drive has as many files as it can hold; delete some, and run `skep drive trash --empty`")]
    TooMany,
    /// The devices that are online have too little of the file.
    #[error("too little of it is within reach; {}", advice(.needed))]
    Unavailable {
        /// The names of the devices that have more.
        needed: Vec<String>,
    },
    /// The bytes to be written did not all arrive.
    #[error("the content could not be read: {0}")]
    Input(String),
    /// The disk failed, with the cause.
    #[error("the disk failed: {0}")]
    Disk(String),
    /// The node is stopping.
    #[error("the node is stopping")]
    Stopped,
}

fn advice(needed: &[String]) -> String {
    match needed {
        [] => "no paired device is known to have more, and `skep drive trash` lists older versions".into(),
        _ => format!("start or reconnect {}", needed.join(" or ")),
    }
}

impl From<StoreError> for DriveError {
    fn from(error: StoreError) -> DriveError {
        match error {
            StoreError::Full => DriveError::Full,
            StoreError::Failed(cause) => DriveError::Disk(cause),
            other => DriveError::Disk(other.to_string()),
        }
    }
}

pub(super) type Result<T, E = DriveError> = std::result::Result<T, E>;
