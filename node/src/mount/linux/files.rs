//! Open files, and when their drafts are committed.

use std::sync::Arc;

use bytes::Bytes;
use fuser::{Errno, FileHandle, FopenFlags, INodeNo};
use rustix::fs::OFlags;
use skep_protocol::drive::{DriveError, OpenFile};

use super::handle::Handle;
use super::replies::{Failure, Opened, Result, TimedAttr};
use super::volume::{DirEntry, Volume, permissions};

impl Volume {
    async fn open_item(&self, number: INodeNo, may_write: bool) -> Result<OpenFile> {
        let item = self.item(number)?;
        match self.drive.open(item.id, may_write).await {
            Ok(file) if file.attributes().epoch == item.epoch => Ok(file),
            Ok(_) | Err(DriveError::NotFound) => Err(Errno::ESTALE.into()),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn open(&self, number: INodeNo, flags: OFlags) -> Result<Opened> {
        let may_write = flags.intersects(OFlags::WRONLY | OFlags::RDWR | OFlags::TRUNC);
        let file = self.open_item(number, may_write).await?;
        let handle = Arc::new(Handle::new(self.new_handle(), file, may_write));
        if flags.contains(OFlags::TRUNC) {
            self.note_failure(number, handle.set_size(0).await)?;
        }
        let mut inodes = self.inodes.lock();
        let inode = inodes.get(number)?;
        let mut flags = FopenFlags::empty();
        flags.set(FopenFlags::FOPEN_KEEP_CACHE, !inode.has_stale_pages);
        flags.set(FopenFlags::FOPEN_NOFLUSH, !may_write);
        inode.handles.push(handle.clone());
        Ok(Opened { handle: handle.number, flags })
    }

    pub async fn create(self: Arc<Self>, entry: DirEntry, mode: u32, flags: OFlags) -> Result<(TimedAttr, Opened)> {
        let item = match self.drive.create_file(self.id(entry.folder)?, &entry.name, permissions(mode)).await {
            // It has come since the kernel looked, which it must now do again.
            Err(DriveError::Exists) if !flags.contains(OFlags::EXCL) => return Err(Errno::ESTALE.into()),
            created => created?,
        };
        let timed = self.count_lookup(&item);
        let opened = self.open(timed.attr.ino, flags - OFlags::TRUNC).await;
        let opened = opened.inspect_err(|_| self.inodes.lock().forget(timed.attr.ino, 1))?;
        Ok((timed, opened))
    }

    fn handle(&self, number: INodeNo, handle: FileHandle) -> Result<Arc<Handle>> {
        Ok(self.inodes.lock().handle(number, handle)?)
    }

    pub async fn read(&self, number: INodeNo, handle: FileHandle, offset: u64, length: u32) -> Result<Bytes> {
        Ok(self.handle(number, handle)?.file.read(offset, length as usize).await?)
    }

    /// With no offset it appends.
    pub async fn write(&self, number: INodeNo, handle: FileHandle, offset: Option<u64>, data: Vec<u8>) -> Result<u32> {
        self.note_failure(number, self.handle(number, handle)?.write(offset, &data).await)?;
        Ok(data.len() as u32)
    }

    pub async fn truncate(&self, number: INodeNo, handle: Option<FileHandle>, size: u64) -> Result<()> {
        if let Some(handle) = handle {
            return self.note_failure(number, self.handle(number, handle)?.set_size(size).await);
        }
        let file = self.open_item(number, true).await?;
        self.note_failure(number, file.set_size(size).await)?;
        self.note_failure(number, file.commit().await)
    }

    /// At each `close`. A shell closes one descriptor of `> file` before the command has written to the other, so a
    /// draft that is only emptied waits for the release.
    pub async fn flush(&self, number: INodeNo, handle: FileHandle) -> Result<()> {
        let handle = self.handle(number, handle)?;
        if handle.has_writes() {
            self.note_failure(number, handle.commit().await)?;
        }
        Ok(())
    }

    /// Commits what any handle has written to the file.
    pub async fn commit_writers(&self, number: INodeNo) -> Result<()> {
        let handles = self.inodes.lock().get(number).map(|inode| inode.handles.clone()).unwrap_or_default();
        for handle in handles.iter().filter(|handle| handle.has_writes()) {
            self.note_failure(number, handle.commit().await)?;
        }
        Ok(())
    }

    pub async fn sync(&self, number: INodeNo, handle: FileHandle) -> Result<()> {
        self.note_failure(number, self.handle(number, handle)?.commit().await)?;
        Ok(self.drive.sync().await?)
    }

    /// After the last `close` or `munmap`.
    pub async fn release(&self, number: INodeNo, handle: FileHandle) -> Result<()> {
        let open = self.handle(number, handle)?;
        let outcome = if open.has_changes() { self.note_failure(number, open.commit().await) } else { Ok(()) };
        self.inodes.lock().close(number, handle);
        outcome
    }

    /// The kernel sends releases in the background, and an unmount drops those that are still waiting.
    pub async fn release_all(&self) {
        let handles = self.inodes.lock().open_handles();
        for (number, handle) in handles {
            if let Err(Failure::Drive(error)) = self.release(number, handle).await {
                tracing::warn!(%error, "a file on the mount keeps its old content");
            }
        }
    }

    /// Passes on the outcome of a change to the draft.
    fn note_failure(&self, number: INodeNo, outcome: Result<(), DriveError>) -> Result<()> {
        if outcome.is_err() {
            self.inodes.lock().get(number)?.has_stale_pages = true;
        }
        Ok(outcome?)
    }
}
