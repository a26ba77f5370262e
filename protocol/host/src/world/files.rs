//! Bulk data that is not chunks.

use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;

use super::StoreError;

/// One entry of a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FileInfo {
    /// Its name, without the folder.
    pub name: String,
    /// The offset of its end.
    pub length: u64,
    /// The space that it takes, which erased ranges lower.
    pub disk_bytes: u64,
}

/// Refuses a name that [`Files`] does not allow.
pub fn check_file_name(name: &str) -> Result<(), StoreError> {
    let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    match name.split('/').all(|part| (1..=255).contains(&part.len()) && part.bytes().all(allowed)) {
        true => Ok(()),
        false => {
            Err(StoreError::Failed(format!("{name:?} is not a file name: use a-z, 0-9 and -, in parts joined by /")))
        }
    }
}

/// Named byte strings, for the fragments of ledgers and of the drive.
///
/// A name is one or more parts of lower-case letters, digits and `-`, joined by `/`. After a crash, any change that was
/// not synced may be there, be missing, or be there in part. A call whose future is dropped may still take effect, but
/// not after a later call that changes the same file.
///
/// # A failing disk
///
/// After a failed [`Files::sync`], any change that was not synced before, to any file, may turn back into the older
/// bytes or into zeros, even while the node runs. A later sync that succeeds makes durable what reads show by then,
/// which need not be what was written. So a retry alone proves nothing: write the bytes again and sync, or sync and then
/// read them back and check them. If the failure may have touched a file that the sync did not name, the next sync of
/// that file fails too.
///
/// A read that touches an unreadable sector fails. A write or an erasure there succeeds, and whatever else was
/// unreadable in the same 4 KiB page then reads as zeros.
#[async_trait]
pub trait Files: Send + Sync {
    /// Up to `length` bytes. There are fewer only at the file's end, and none if there is no such file.
    async fn read(&self, name: &str, offset: u64, length: usize) -> Result<Bytes, StoreError>;

    /// Writes, creating the file if need be. A gap before `offset` reads as zeros.
    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result<(), StoreError>;

    /// Makes a range read as zeros and gives its space back. The length stays.
    async fn erase(&self, name: &str, range: Range<u64>) -> Result<(), StoreError>;

    /// Cuts off what lies past `length`, if anything does.
    async fn truncate(&self, name: &str, length: u64) -> Result<(), StoreError>;

    /// Removes the file, if there is one.
    async fn remove(&self, name: &str) -> Result<(), StoreError>;

    /// Returns once every earlier change to these files, their creation included, is on disk. Missing ones are skipped.
    async fn sync(&self, names: Vec<String>) -> Result<(), StoreError>;

    /// The files directly in a folder, in name order. The top folder is `""`.
    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>, StoreError>;

    /// How many more bytes can be written before [`StoreError::Full`].
    fn room(&self) -> u64;
}
