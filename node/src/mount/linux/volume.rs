//! Names, folders and attributes, in the kernel's terms.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, RenameFlags, ReplyDirectoryPlus};
use parking_lot::Mutex;
use skep_protocol::drive::{Attributes, Drive, ItemId, ItemKind, Removal};

use super::inodes::Inodes;
use super::replies::{CACHE_TIME, Result, TimedAttr};

/// The most that the kernel sends at once, and so the size that programs are told to read and write in.
pub(super) const TRANSFER_BYTES: u32 = 1 << 20;
/// The unit of `statfs`. The drive has no blocks, so it is the usual size.
pub(super) const BLOCK_BYTES: u32 = 4096;
/// The unit of `st_blocks`, on every file system.
const STAT_BLOCK_BYTES: u64 = 512;

/// A name in a folder.
pub(super) struct DirEntry {
    pub folder: INodeNo,
    pub name: Vec<u8>,
}

impl DirEntry {
    pub fn new(folder: INodeNo, name: &OsStr) -> DirEntry {
        DirEntry { folder, name: name.as_bytes().to_vec() }
    }
}

/// The drive as the kernel sees it. What concerns open files is in `files`.
pub(super) struct Volume {
    pub drive: Drive,
    pub inodes: Mutex<Inodes>,
    /// The names in each open folder when its reading began, so that changes meanwhile shift no offsets.
    listings: Mutex<HashMap<FileHandle, Arc<[Bytes]>>>,
    handles_made: AtomicU64,
    /// The drive has no owners, so all is shown as the node's user's.
    uid: u32,
    gid: u32,
}

impl Volume {
    pub fn new(drive: Drive) -> Volume {
        let uid = rustix::process::getuid().as_raw();
        let gid = rustix::process::getgid().as_raw();
        Volume { drive, inodes: Inodes::new().into(), listings: Mutex::default(), handles_made: 0.into(), uid, gid }
    }

    pub fn new_handle(&self) -> FileHandle {
        FileHandle(self.handles_made.fetch_add(1, Ordering::Relaxed))
    }

    /// `ESTALE` if the item was removed or replaced, on which the kernel looks its path up afresh.
    pub fn item(&self, number: INodeNo) -> Result<Attributes> {
        let (id, epoch) = self.inodes.lock().get(number).map(|inode| (inode.id, inode.epoch))?;
        Ok(self.drive.attributes(id).ok().filter(|item| item.epoch == epoch).ok_or(Errno::ESTALE)?)
    }

    pub fn id(&self, number: INodeNo) -> Result<ItemId> {
        Ok(self.item(number)?.id)
    }

    fn timed_attr(&self, number: INodeNo, item: &Attributes) -> TimedAttr {
        let offset = Duration::from_nanos(item.modified.unsigned_abs());
        let time = if item.modified < 0 { UNIX_EPOCH - offset } else { UNIX_EPOCH + offset };
        let attr = FileAttr {
            ino: number,
            size: item.size,
            blocks: item.size.div_ceil(STAT_BLOCK_BYTES),
            atime: time,
            mtime: time,
            ctime: time,
            crtime: time,
            kind: match item.kind {
                ItemKind::File => FileType::RegularFile,
                ItemKind::Folder => FileType::Directory,
                ItemKind::Link => FileType::Symlink,
            },
            perm: item.mode,
            // For a folder this means that its subfolders are not counted.
            nlink: 1,
            uid: self.uid,
            gid: self.gid,
            rdev: 0,
            blksize: if item.kind == ItemKind::File { TRANSFER_BYTES } else { BLOCK_BYTES },
            flags: 0,
        };
        // A draft that fails takes its size with it.
        let is_draft = self.inodes.lock().get(number).is_ok_and(|inode| inode.handles.iter().any(|it| it.may_write));
        TimedAttr { attr, valid: if is_draft { Duration::ZERO } else { CACHE_TIME } }
    }

    /// For a reply that names an item, which the kernel later forgets.
    pub fn count_lookup(&self, item: &Attributes) -> TimedAttr {
        let number = self.inodes.lock().remember(item);
        self.timed_attr(number, item)
    }

    pub fn lookup(&self, folder: INodeNo, name: &OsStr) -> Result<TimedAttr> {
        Ok(self.count_lookup(&self.drive.lookup(self.id(folder)?, name.as_bytes())?))
    }

    /// A file that was removed or replaced while it is open still has attributes, with no links.
    pub fn attributes(&self, number: INodeNo) -> Result<TimedAttr> {
        self.item(number).map(|item| self.timed_attr(number, &item)).or_else(|stale| {
            let open = self.inodes.lock().get(number)?.handles.last().cloned().ok_or(stale)?;
            let mut timed = self.timed_attr(number, &open.file.attributes());
            timed.attr.nlink = 0;
            Ok(timed)
        })
    }

    pub async fn touch(&self, number: INodeNo, mode: Option<u32>, modified: Option<i64>) -> Result<TimedAttr> {
        // A file that lives on only in its handles has no record to change.
        if let Ok(item) = self.item(number)
            && (mode.is_some() || modified.is_some())
        {
            self.drive.touch(item.id, mode.map(permissions), modified).await?;
        }
        self.attributes(number)
    }

    pub async fn make_folder(self: Arc<Self>, entry: DirEntry, mode: u32) -> Result<TimedAttr> {
        Ok(self.count_lookup(&self.drive.create_folder(self.id(entry.folder)?, &entry.name, permissions(mode)).await?))
    }

    pub async fn make_node(self: Arc<Self>, entry: DirEntry, mode: u32) -> Result<TimedAttr> {
        if rustix::fs::FileType::from_raw_mode(mode) != rustix::fs::FileType::RegularFile {
            return Err(Errno::EPERM.into());
        }
        Ok(self.count_lookup(&self.drive.create_file(self.id(entry.folder)?, &entry.name, permissions(mode)).await?))
    }

    pub async fn make_symlink(self: Arc<Self>, entry: DirEntry, target: OsString) -> Result<TimedAttr> {
        Ok(self.count_lookup(&self.drive.create_link(self.id(entry.folder)?, &entry.name, target.as_bytes()).await?))
    }

    /// A hard link is a copy.
    pub async fn link(self: Arc<Self>, source: INodeNo, entry: DirEntry) -> Result<TimedAttr> {
        self.commit_writers(source).await?;
        Ok(self.count_lookup(&self.drive.copy(self.id(source)?, self.id(entry.folder)?, &entry.name).await?))
    }

    pub async fn remove(self: Arc<Self>, entry: DirEntry, removal: Removal) -> Result<()> {
        Ok(self.drive.remove(self.id(entry.folder)?, &entry.name, removal).await?)
    }

    pub async fn rename(self: Arc<Self>, from: DirEntry, to: DirEntry, flags: RenameFlags) -> Result<()> {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return Err(Errno::EINVAL.into());
        }
        let from_folder = self.id(from.folder)?;
        let to_folder = self.id(to.folder)?;
        // A file that is renamed before it is closed must not replace another until its content is kept.
        let moved = self.drive.lookup(from_folder, &from.name)?;
        let moved = self.inodes.lock().number(&moved);
        self.commit_writers(moved).await?;
        Ok(self.drive.rename((from_folder, &from.name), (to_folder, &to.name), flags.is_empty()).await?)
    }

    /// Adds the entries from `offset` on, as many as fit.
    pub fn list(&self, number: INodeNo, handle: FileHandle, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<()> {
        let folder = self.item(number).map_err(|_| Errno::ENOENT)?;
        let begun = self.listings.lock().get(&handle).filter(|_| offset > 0).cloned();
        let names = match begun {
            Some(names) => names,
            None => {
                let names = self.drive.list(folder.id)?.into_iter().map(|(name, _)| name);
                let names: Arc<[Bytes]> = [".".into(), "..".into()].into_iter().chain(names).collect();
                self.listings.lock().insert(handle, names.clone());
                names
            }
        };
        for (place, name) in names.iter().enumerate().skip(offset.try_into().unwrap_or(usize::MAX)) {
            // The kernel caches what it is told here, so that must be the present and not the snapshot.
            let item = match place {
                0 => Ok(folder),
                1 => self.drive.parent(folder.id).and_then(|parent| self.drive.attributes(parent)),
                _ => self.drive.lookup(folder.id, name),
            };
            let Ok(item) = item else { continue };
            let number = self.inodes.lock().number(&item);
            let TimedAttr { attr, valid } = self.timed_attr(number, &item);
            if reply.add(number, place as u64 + 1, OsStr::from_bytes(name), &valid, &attr, Generation(0)) {
                break;
            }
            // The kernel does not count `.` and `..`.
            if place > 1 {
                self.inodes.lock().remember(&item);
            }
        }
        Ok(())
    }

    pub fn end_listing(&self, handle: FileHandle) {
        self.listings.lock().remove(&handle);
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o777) as u16
}
