//! Names, folders and attributes, in the kernel's terms.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{Errno, FileAttr, FileHandle, FileType, Generation, INodeNo, RenameFlags, ReplyDirectoryPlus};
use parking_lot::Mutex;
use skep_protocol::drive::{Attributes, Drive, ItemKind, Removal};

use super::inodes::Inodes;
use super::replies::{CACHE_TIME, Result, Shown};

/// The most that the kernel sends at once, and so the size that programs are told to read and write in.
pub(super) const TRANSFER_BYTES: u32 = 1 << 20;

/// A name in a folder.
pub(super) struct Entry(pub INodeNo, pub OsString);

pub(super) struct Volume {
    pub drive: Drive,
    pub inodes: Mutex<Inodes>,
    /// The names in each open folder when its reading began, so that changes meanwhile shift no offsets.
    listings: Mutex<HashMap<FileHandle, Arc<[Bytes]>>>,
    handles_made: AtomicU64,
    /// The drive has no owners, so all is shown as the node's user's.
    owner: (u32, u32),
}

impl Volume {
    pub fn new(drive: Drive) -> Volume {
        let owner = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
        Volume { drive, inodes: Inodes::new().into(), listings: Mutex::default(), handles_made: 0.into(), owner }
    }

    pub fn new_handle(&self) -> FileHandle {
        FileHandle(self.handles_made.fetch_add(1, Ordering::Relaxed))
    }

    /// `ESTALE` if the item was removed or replaced, on which the kernel looks its path up afresh.
    pub fn current(&self, number: INodeNo) -> Result<Attributes> {
        let (id, epoch) = self.inodes.lock().get(number).map(|inode| (inode.id, inode.epoch))?;
        Ok(self.drive.attributes(id).ok().filter(|item| item.epoch == epoch).ok_or(Errno::ESTALE)?)
    }

    fn show(&self, number: INodeNo, item: &Attributes) -> Shown {
        let (since, epoch) = (Duration::from_nanos(item.modified.unsigned_abs()), SystemTime::UNIX_EPOCH);
        let time = if item.modified < 0 { epoch - since } else { epoch + since };
        let attr = FileAttr {
            ino: number,
            size: item.size,
            blocks: item.size.div_ceil(512),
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
            uid: self.owner.0,
            gid: self.owner.1,
            rdev: 0,
            blksize: if item.kind == ItemKind::File { TRANSFER_BYTES } else { 4096 },
            flags: 0,
        };
        // A draft that fails takes its size with it.
        let is_draft = self.inodes.lock().get(number).is_ok_and(|inode| inode.handles.iter().any(|it| it.may_write));
        Shown { attr, valid: if is_draft { Duration::ZERO } else { CACHE_TIME } }
    }

    /// For a reply that names an item, which the kernel later forgets.
    pub fn introduce(&self, item: &Attributes) -> Shown {
        let number = self.inodes.lock().remember(item);
        self.show(number, item)
    }

    pub fn lookup(&self, folder: INodeNo, name: &OsStr) -> Result<Shown> {
        Ok(self.introduce(&self.drive.lookup(self.current(folder)?.id, name.as_bytes())?))
    }

    pub fn attributes(&self, number: INodeNo) -> Result<Shown> {
        self.current(number).map(|item| self.show(number, &item)).or_else(|stale| {
            let open = self.inodes.lock().get(number)?.handles.last().cloned().ok_or(stale)?;
            let mut shown = self.show(number, &open.file.attributes());
            shown.attr.nlink = 0;
            Ok(shown)
        })
    }

    pub async fn touch(&self, number: INodeNo, mode: Option<u32>, modified: Option<i64>) -> Result<Shown> {
        // A file that lives on only in its handles has no record to change.
        if let Ok(item) = self.current(number)
            && (mode.is_some() || modified.is_some())
        {
            self.drive.touch(item.id, mode.map(permissions), modified).await?;
        }
        self.attributes(number)
    }

    pub async fn make_folder(&self, Entry(folder, name): Entry, mode: u32) -> Result<Shown> {
        let folder = self.current(folder)?.id;
        Ok(self.introduce(&self.drive.create_folder(folder, name.as_bytes(), permissions(mode)).await?))
    }

    pub async fn make_node(&self, Entry(folder, name): Entry, mode: u32) -> Result<Shown> {
        if rustix::fs::FileType::from_raw_mode(mode) != rustix::fs::FileType::RegularFile {
            return Err(Errno::EPERM.into());
        }
        let folder = self.current(folder)?.id;
        Ok(self.introduce(&self.drive.create_file(folder, name.as_bytes(), permissions(mode)).await?))
    }

    pub async fn make_symlink(&self, Entry(folder, name): Entry, target: OsString) -> Result<Shown> {
        let folder = self.current(folder)?.id;
        Ok(self.introduce(&self.drive.create_link(folder, name.as_bytes(), target.as_bytes()).await?))
    }

    /// A hard link is a copy.
    pub async fn link(&self, source: INodeNo, Entry(folder, name): Entry) -> Result<Shown> {
        self.commit_writers(source).await?;
        let (source, folder) = (self.current(source)?.id, self.current(folder)?.id);
        Ok(self.introduce(&self.drive.copy(source, folder, name.as_bytes()).await?))
    }

    pub async fn remove(&self, Entry(folder, name): Entry, removal: Removal) -> Result<()> {
        Ok(self.drive.remove(self.current(folder)?.id, name.as_bytes(), removal).await?)
    }

    pub async fn rename(&self, from: Entry, to: Entry, flags: RenameFlags) -> Result<()> {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return Err(Errno::EINVAL.into());
        }
        let (from, to) = ((self.current(from.0)?.id, from.1.as_bytes()), (self.current(to.0)?.id, to.1.as_bytes()));
        // A file that is renamed before it is closed must not replace another until its content is kept.
        let moved = self.drive.lookup(from.0, from.1)?;
        let moved = self.inodes.lock().number(&moved);
        self.commit_writers(moved).await?;
        Ok(self.drive.rename(from, to, flags.is_empty()).await?)
    }

    /// Adds the entries from `offset` on, as many as fit.
    pub fn list(&self, number: INodeNo, handle: FileHandle, offset: u64, reply: &mut ReplyDirectoryPlus) -> Result<()> {
        let folder = self.current(number).map_err(|_| Errno::ENOENT)?;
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
            let Shown { attr, valid } = self.show(number, &item);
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
