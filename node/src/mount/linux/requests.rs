//! The kernel's requests, as fuser's one thread hands them over.
//!
//! What is not here is answered `ENOSYS`. The kernel then does it itself (locks, `lseek`, `copy_file_range`) or tells
//! programs `EOPNOTSUPP` (extended attributes, `fallocate`, `O_TMPFILE`).

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::{
    BsdFileFlags, FileHandle, Filesystem, FopenFlags, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyStatfs,
    ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::OFlags;
use skep_protocol::drive::Removal;

use super::replies::{Opened, Reply, Result};
use super::tasks::Tasks;
use super::volume::{BLOCK_BYTES, DirEntry, TRANSFER_BYTES, Volume};
use crate::drive::unix_nanos;

/// Reads ahead and releases that the kernel has under way. They leave most of the tasks to other requests.
const BACKGROUND_REQUESTS: u16 = 48;
/// Linux's `NAME_MAX`.
const NAME_BYTES: u32 = 255;

pub(super) struct Requests {
    pub volume: Arc<Volume>,
    pub tasks: Tasks,
}

impl Requests {
    /// For a request that may have to wait. Others are answered on fuser's thread.
    fn answer<R: Reply, F>(&self, reply: R, work: impl FnOnce(Arc<Volume>) -> F)
    where
        F: Future<Output = Result<R::Value>> + Send + 'static,
    {
        let work = work(self.volume.clone());
        self.tasks.run(async move { reply.send(work.await) });
    }
}

fn open_flags(flags: i32) -> OFlags {
    OFlags::from_bits_retain(flags as u32)
}

impl Filesystem for Requests {
    /// There is no writeback cache: a write that cannot be kept must fail in the program that made it.
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_ATOMIC_O_TRUNC | InitFlags::FUSE_DO_READDIRPLUS;
        config.add_capabilities(needed).map_err(|flags| io::Error::other(format!("the kernel lacks {flags:?}")))?;
        // These only add speed.
        let _ = config.add_capabilities(InitFlags::FUSE_PARALLEL_DIROPS);
        let _ = config.set_max_write(TRANSFER_BYTES);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        Ok(())
    }

    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        reply.send(self.volume.lookup(folder, name));
    }

    fn forget(&self, _: &Request, inode: INodeNo, lookups: u64) {
        self.volume.inodes.lock().forget(inode, lookups);
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.send(self.volume.attributes(inode));
    }

    /// A `chown` that the kernel allows succeeds and changes nothing, or `cp -a` and `tar x` would fail for root.
    fn setattr(
        &self,
        _: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let modified = modified.map(|time| match time {
            TimeOrNow::SpecificTime(time) => unix_nanos(time),
            TimeOrNow::Now => unix_nanos(SystemTime::now()),
        });
        self.answer(reply, |volume| async move {
            if let Some(size) = size {
                volume.truncate(inode, handle, size).await?;
            }
            volume.touch(inode, mode, modified).await
        });
    }

    fn readlink(&self, _: &Request, inode: INodeNo, reply: ReplyData) {
        reply.send(self.volume.id(inode).and_then(|link| Ok(self.volume.drive.read_link(link)?)));
    }

    fn mknod(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.answer(reply, |volume| volume.make_node(DirEntry::new(folder, name), mode));
    }

    fn mkdir(&self, _: &Request, folder: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.answer(reply, |volume| volume.make_folder(DirEntry::new(folder, name), mode));
    }

    fn unlink(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(reply, |volume| volume.remove(DirEntry::new(folder, name), Removal::File));
    }

    fn rmdir(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.answer(reply, |volume| volume.remove(DirEntry::new(folder, name), Removal::EmptyFolder));
    }

    fn symlink(&self, _: &Request, folder: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        self.answer(reply, |volume| volume.make_symlink(DirEntry::new(folder, name), target.into()));
    }

    fn rename(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        new_folder: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let from = DirEntry::new(folder, name);
        let to = DirEntry::new(new_folder, new_name);
        self.answer(reply, |volume| volume.rename(from, to, flags));
    }

    fn link(&self, request: &Request, inode: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        // A local `git clone` dies when a link turns out to be a copy. Refused one, git copies or renames by itself.
        if std::fs::read(format!("/proc/{}/comm", request.pid())).is_ok_and(|program| program == b"git\n") {
            return reply.error(fuser::Errno::EPERM);
        }
        self.answer(reply, |volume| volume.link(inode, DirEntry::new(folder, name)));
    }

    fn open(&self, _: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer(reply, |volume| async move { volume.open(inode, open_flags(flags.0)).await });
    }

    fn create(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.answer(reply, |volume| volume.create(DirEntry::new(folder, name), mode, open_flags(flags)));
    }

    fn read(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.answer(reply, |volume| async move { volume.read(inode, handle, offset, length).await });
    }

    fn write(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        origin: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel's idea of the end may be that of a draft that was lost.
        let appends = open_flags(flags.0).contains(OFlags::APPEND) && !origin.contains(WriteFlags::FUSE_WRITE_CACHE);
        let offset = (!appends).then_some(offset);
        let data = data.to_vec();
        self.answer(reply, |volume| async move { volume.write(inode, handle, offset, data).await });
    }

    fn flush(&self, _: &Request, inode: INodeNo, handle: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        self.answer(reply, |volume| async move { volume.flush(inode, handle).await });
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.answer(reply, |volume| async move { volume.release(inode, handle).await });
    }

    fn fsync(&self, _: &Request, inode: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(reply, |volume| async move { volume.sync(inode, handle).await });
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let flags = FopenFlags::empty();
        reply.send(self.volume.item(inode).map(|_| Opened { handle: self.volume.new_handle(), flags }));
    }

    fn readdirplus(&self, _: &Request, inode: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        let outcome = self.volume.list(inode, handle, offset, &mut reply);
        reply.send(outcome);
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.volume.end_listing(handle);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(reply, |volume| async move { Ok(volume.drive.sync().await?) });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let (free, capacity) = self.volume.drive.space();
        let blocks = capacity / u64::from(BLOCK_BYTES);
        let free_blocks = free.min(capacity) / u64::from(BLOCK_BYTES);
        reply.statfs(blocks, free_blocks, free_blocks, 0, 0, BLOCK_BYTES, NAME_BYTES, BLOCK_BYTES);
    }
}
