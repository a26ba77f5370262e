//! The kernel's requests to a bad disk.
//!
//! The kernel is told to cache nothing, so a fault shows at once, and the disk plays the page cache itself. What is not
//! here is answered `ENOSYS`, and the kernel then does it alone, as it does locks.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation, INodeNo, LockOwner,
    OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyEmpty,
    ReplyEntry, ReplyOpen, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use parking_lot::Mutex;
use rustix::fs::FallocateFlags;

use super::bad_disk::{Access, BadDisk, PAGES};
use super::file::{File, PAGE_BYTES, SECTOR_BYTES};
use super::folder::Folder;
use super::tree::{Body, EntryName, Result};

const MAX_NAME_BYTES: u32 = 255;
const UNCACHED: Duration = Duration::ZERO;

pub(super) struct Requests {
    disk: Arc<Mutex<BadDisk>>,
    /// What each open folder held when it was opened, so that a removal meanwhile makes a reader skip nothing.
    listings: Mutex<BTreeMap<u64, Vec<Listed>>>,
    last_listing: AtomicU64,
}

struct Listed {
    name: OsString,
    attributes: FileAttr,
}

skep_node::fuse_replies! {
    ReplyEmpty: |reply, (): ()| reply.ok();
    ReplyData: |reply, bytes: Vec<u8>| reply.data(&bytes);
    ReplyWrite: |reply, length: usize| reply.written(length as u32);
    ReplyAttr: |reply, found: FileAttr| reply.attr(&UNCACHED, &found);
    ReplyEntry: |reply, found: FileAttr| reply.entry(&UNCACHED, &found, Generation(0));
    ReplyOpen: |reply, (): ()| reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    ReplyCreate: |reply, made: FileAttr| {
        reply.created(&UNCACHED, &made, Generation(0), FileHandle(0), FopenFlags::FOPEN_DIRECT_IO)
    };
}

impl Requests {
    pub fn new(disk: Arc<Mutex<BadDisk>>) -> Requests {
        Requests { disk, listings: Mutex::default(), last_listing: AtomicU64::new(0) }
    }

    fn answer<R: Reply>(
        &self,
        request: &Request,
        access: Access,
        reply: R,
        work: impl FnOnce(&mut BadDisk) -> Result<R::Value> + Send + 'static,
    ) {
        self.disk.lock().submit(access, request.pid(), Box::new(move |disk| reply.send(disk.and_then(work))));
    }

    /// Changes a name in a folder.
    fn change<R: Reply>(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        reply: R,
        work: impl FnOnce(&mut BadDisk, EntryName) -> Result<R::Value> + Send + 'static,
    ) {
        let name = name.to_owned();
        self.answer(request, Access::Change, reply, move |disk| {
            work(disk, EntryName { folder: folder.0, name: &name })
        });
    }
}

fn attributes(disk: &BadDisk, inode: u64) -> Result<FileAttr> {
    let item = disk.tree.item(inode)?;
    let file = disk.tree.file(inode).ok();
    Ok(FileAttr {
        ino: INodeNo(inode),
        size: file.map_or(PAGE_BYTES, File::length),
        blocks: file.map_or(1, File::page_count) * (PAGE_BYTES / SECTOR_BYTES),
        atime: item.modified,
        mtime: item.modified,
        ctime: item.modified,
        crtime: item.modified,
        kind: if file.is_some() { FileType::RegularFile } else { FileType::Directory },
        perm: item.mode,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: PAGE_BYTES as u32,
        flags: 0,
    })
}

fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn list(disk: &BadDisk, folder: u64) -> Result<Vec<Listed>> {
    let names = disk.tree.folder(folder)?.names().iter();
    names.map(|(name, inode)| Ok(Listed { name: name.clone(), attributes: attributes(disk, *inode)? })).collect()
}

impl Filesystem for Requests {
    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let disk = self.disk.lock();
        reply.send(disk.tree.find(EntryName { folder: folder.0, name }).and_then(|inode| attributes(&disk, inode)));
    }

    fn getattr(&self, _: &Request, inode: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.send(attributes(&self.disk.lock(), inode.0));
    }

    fn setattr(
        &self,
        request: &Request,
        inode: INodeNo,
        mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        size: Option<u64>,
        _accessed: Option<TimeOrNow>,
        _modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        self.answer(request, Access::Change, reply, move |disk| {
            if let Some(size) = size {
                disk.tree.change_file(inode.0, |file| file.set_length(size))?;
            }
            if let Some(mode) = mode {
                disk.tree.item_mut(inode.0)?.mode = permissions(mode);
            }
            attributes(disk, inode.0)
        });
    }

    fn mkdir(&self, request: &Request, folder: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.change(request, folder, name, reply, move |disk, entry| {
            if disk.free_pages() == 0 {
                return Err(Errno::ENOSPC);
            }
            let inode = disk.tree.create(entry, Body::Folder(Folder::default()), permissions(mode))?;
            attributes(disk, inode)
        });
    }

    fn create(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        self.change(request, folder, name, reply, move |disk, entry| {
            let inode = disk.tree.create(entry, Body::File(File::default()), permissions(mode))?;
            disk.tree.item_mut(inode)?.handles += 1;
            attributes(disk, inode)
        });
    }

    fn link(&self, request: &Request, inode: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.change(request, folder, name, reply, move |disk, entry| {
            let found = attributes(disk, inode.0)?;
            disk.tree.link(entry, inode.0).map(|()| found)
        });
    }

    fn unlink(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.change(request, folder, name, reply, |disk, entry| disk.tree.remove(entry));
    }

    fn rmdir(&self, request: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.unlink(request, folder, name, reply);
    }

    fn rename(
        &self,
        request: &Request,
        folder: INodeNo,
        name: &OsStr,
        new_folder: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        // The kernel has seen to that one already.
        if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let new_name = new_name.to_owned();
        self.change(request, folder, name, reply, move |disk, from| {
            disk.tree.rename(from, EntryName { folder: new_folder.0, name: &new_name })
        });
    }

    fn open(&self, request: &Request, inode: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        self.answer(request, Access::Nothing, reply, move |disk| {
            if disk.is_read_only() && !matches!(flags.acc_mode(), OpenAccMode::O_RDONLY) {
                return Err(Errno::EROFS);
            }
            disk.tree.item_mut(inode.0).map(|item| item.handles += 1)
        });
    }

    fn release(
        &self,
        _: &Request,
        inode: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        // A roll-back may have come between the open and this.
        if let Ok(item) = self.disk.lock().tree.item_mut(inode.0) {
            item.handles = item.handles.saturating_sub(1);
        }
        reply.ok();
    }

    fn read(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        count: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        // Clients find a node by its small files, which on a real machine stay in the cache.
        let is_small = self.disk.lock().tree.file(inode.0).is_ok_and(|file| file.length() <= PAGE_BYTES);
        let access = if is_small { Access::Nothing } else { Access::Read };
        self.answer(request, access, reply, move |disk| disk.tree.file(inode.0)?.read(offset, count.into()));
    }

    fn write(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let bytes = bytes.to_vec();
        self.answer(request, Access::Change, reply, move |disk| {
            let room = disk.free_pages();
            disk.tree.change_file(inode.0, |file| file.write(offset, &bytes, room))
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        inode: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        let bytes = offset..offset.saturating_add(length);
        self.answer(request, Access::Change, reply, move |disk| {
            let room = disk.free_pages();
            disk.tree.change_file(inode.0, |file| match flags {
                _ if flags.contains(FallocateFlags::PUNCH_HOLE) => file.punch(bytes),
                _ if flags.is_empty() => file.allocate(bytes, room),
                _ => Err(Errno::EOPNOTSUPP),
            })
        });
    }

    fn fsync(&self, request: &Request, inode: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.answer(request, Access::Sync, reply, move |disk| disk.sync(&[inode.0]));
    }

    fn fsyncdir(&self, request: &Request, inode: INodeNo, handle: FileHandle, is_data_only: bool, reply: ReplyEmpty) {
        self.fsync(request, inode, handle, is_data_only, reply);
    }

    fn syncfs(&self, request: &Request, _: INodeNo, reply: ReplyEmpty) {
        self.answer(request, Access::Sync, reply, |disk| disk.sync(&disk.tree.inodes()));
    }

    fn opendir(&self, _: &Request, inode: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        match list(&self.disk.lock(), inode.0) {
            Ok(listing) => {
                let handle = self.last_listing.fetch_add(1, Ordering::Relaxed);
                self.listings.lock().insert(handle, listing);
                reply.opened(FileHandle(handle), FopenFlags::empty());
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        let listings = self.listings.lock();
        for (next, listed) in (1..).zip(listings.get(&handle.0).into_iter().flatten()).skip(offset as usize) {
            if reply.add(listed.attributes.ino, next, listed.attributes.kind, &listed.name) {
                break;
            }
        }
        reply.ok();
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.lock().remove(&handle.0);
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let free = self.disk.lock().free_pages();
        reply.statfs(PAGES, free, free, PAGES, PAGES, PAGE_BYTES as u32, MAX_NAME_BYTES, PAGE_BYTES as u32);
    }
}
