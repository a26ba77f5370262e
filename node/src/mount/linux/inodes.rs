//! The inodes that the kernel knows, and the files that are open on them.
//!
//! An inode is an item at one epoch. Content that another device has replaced is thus another inode, so the kernel's
//! cached pages never go stale, and a program that has the old one open goes on reading that.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use fuser::{Errno, FileHandle, INodeNo};
use skep_protocol::drive::{Attributes, ItemId};

use super::handle::Handle;

pub(super) struct Inode {
    pub id: ItemId,
    pub epoch: u64,
    pub handles: Vec<Arc<Handle>>,
    /// A draft was lost, so the kernel may have pages that the file does not.
    pub has_stale_pages: bool,
    /// How often the kernel has been told of it, less what it has forgotten.
    lookups: u64,
}

impl Inode {
    fn new(id: ItemId, epoch: u64) -> Inode {
        Inode { id, epoch, handles: Vec::new(), has_stale_pages: false, lookups: 0 }
    }
}

pub(super) struct Inodes(HashMap<INodeNo, Inode>);

impl Inodes {
    pub fn new() -> Inodes {
        Inodes([(INodeNo::ROOT, Inode::new(ItemId::ROOT, 0))].into())
    }

    /// A hash, so that it outlasts the kernel's forgetting it: git and rsync compare these.
    pub fn number(&self, item: &Attributes) -> INodeNo {
        if item.id == ItemId::ROOT {
            return INodeNo::ROOT;
        }
        let key = (item.id, item.epoch);
        // 0 is no inode and 1 is the root. The shift leaves room to step past taken numbers.
        let mut number = (BuildHasherDefault::<DefaultHasher>::new().hash_one(key) >> 2) + 2;
        while self.0.get(&INodeNo(number)).is_some_and(|taken| (taken.id, taken.epoch) != key) {
            number += 1;
        }
        INodeNo(number)
    }

    /// Counts one more time that the kernel is told of an item.
    pub fn remember(&mut self, item: &Attributes) -> INodeNo {
        let number = self.number(item);
        self.0.entry(number).or_insert_with(|| Inode::new(item.id, item.epoch)).lookups += 1;
        number
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        let Ok(inode) = self.get(number) else { return };
        inode.lookups = inode.lookups.saturating_sub(lookups);
        if inode.lookups == 0 && number != INodeNo::ROOT && inode.handles.is_empty() {
            self.0.remove(&number);
        }
    }

    pub fn get(&mut self, number: INodeNo) -> Result<&mut Inode, Errno> {
        self.0.get_mut(&number).ok_or(Errno::ESTALE)
    }

    pub fn handle(&mut self, number: INodeNo, handle: FileHandle) -> Result<Arc<Handle>, Errno> {
        self.get(number)?.handles.iter().find(|open| open.number == handle).cloned().ok_or(Errno::EBADF)
    }

    pub fn close(&mut self, number: INodeNo, handle: FileHandle) {
        if let Ok(inode) = self.get(number) {
            inode.handles.retain(|open| open.number != handle);
        }
        // The kernel may have forgotten it already, and only this handle kept it.
        self.forget(number, 0);
    }

    pub fn open_handles(&self) -> Vec<(INodeNo, FileHandle)> {
        self.0.iter().flat_map(|(number, inode)| inode.handles.iter().map(|open| (*number, open.number))).collect()
    }
}
