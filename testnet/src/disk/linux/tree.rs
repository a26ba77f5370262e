//! All the files and folders of a bad disk, by inode.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::path::PathBuf;
use std::time::SystemTime;

use fuser::Errno;
use rand_chacha::ChaCha8Rng;

use super::file::File;
use super::folder::{Change, Folder};

pub(super) const ROOT: u64 = 1;

pub(super) type Result<T = ()> = std::result::Result<T, Errno>;

#[derive(Clone)]
pub(super) enum Body {
    File(File),
    Folder(Folder),
}

#[derive(Clone)]
pub(super) struct Item {
    pub body: Body,
    pub mode: u16,
    pub modified: SystemTime,
    /// How often it is open.
    pub handles: usize,
}

/// A name in a folder.
#[derive(Clone, Copy)]
pub(super) struct EntryName<'a> {
    pub folder: u64,
    pub name: &'a OsStr,
}

#[derive(Clone)]
pub(super) struct Tree {
    items: BTreeMap<u64, Item>,
    /// No number is used twice, since the kernel may still know the old item.
    last_inode: u64,
    used_pages: u64,
}

impl Item {
    fn new(body: Body, mode: u16) -> Item {
        Item { body, mode, modified: SystemTime::now(), handles: 0 }
    }
}

impl Tree {
    pub fn new() -> Tree {
        let root = Item::new(Body::Folder(Folder::default()), 0o700);
        Tree { items: BTreeMap::from([(ROOT, root)]), last_inode: ROOT, used_pages: 0 }
    }

    pub fn used_pages(&self) -> u64 {
        self.used_pages
    }

    pub fn item(&self, inode: u64) -> Result<&Item> {
        self.items.get(&inode).ok_or(Errno::ENOENT)
    }

    pub fn item_mut(&mut self, inode: u64) -> Result<&mut Item> {
        self.items.get_mut(&inode).ok_or(Errno::ENOENT)
    }

    pub fn file(&self, inode: u64) -> Result<&File> {
        match &self.item(inode)?.body {
            Body::File(file) => Ok(file),
            Body::Folder(_) => Err(Errno::EISDIR),
        }
    }

    pub fn folder(&self, inode: u64) -> Result<&Folder> {
        match &self.item(inode)?.body {
            Body::Folder(folder) => Ok(folder),
            Body::File(_) => Err(Errno::ENOTDIR),
        }
    }

    pub fn find(&self, entry: EntryName) -> Result<u64> {
        self.folder(entry.folder)?.get(entry.name).ok_or(Errno::ENOENT)
    }

    /// Keeps the count of used pages true.
    pub fn change_file<T>(&mut self, inode: u64, change: impl FnOnce(&mut File) -> Result<T>) -> Result<T> {
        let item = self.items.get_mut(&inode).ok_or(Errno::ENOENT)?;
        let Body::File(file) = &mut item.body else { return Err(Errno::EISDIR) };
        let before = file.page_count();
        let outcome = change(file);
        self.used_pages = (self.used_pages + file.page_count()).saturating_sub(before);
        item.modified = SystemTime::now();
        outcome
    }

    pub fn create(&mut self, entry: EntryName, body: Body, mode: u16) -> Result<u64> {
        let inode = self.last_inode + 1;
        self.link(entry, inode)?;
        self.items.insert(inode, Item::new(body, mode));
        self.last_inode = inode;
        Ok(inode)
    }

    pub fn link(&mut self, entry: EntryName, inode: u64) -> Result {
        if self.find(entry).is_ok() {
            return Err(Errno::EEXIST);
        }
        self.folder_mut(entry.folder)?.change(Change { removed: None, added: Some((entry.name.into(), inode)) });
        Ok(())
    }

    pub fn remove(&mut self, entry: EntryName) -> Result {
        self.refuse_filled_folder(self.find(entry)?)?;
        self.folder_mut(entry.folder)?.change(Change { removed: Some(entry.name.into()), added: None });
        self.collect_garbage();
        Ok(())
    }

    pub fn rename(&mut self, from: EntryName, to: EntryName) -> Result {
        let added = Some((to.name.into(), self.find(from)?));
        let removed = Some(from.name.into());
        if let Ok(replaced) = self.find(to) {
            self.refuse_filled_folder(replaced)?;
        }
        if from.folder == to.folder {
            self.folder_mut(to.folder)?.change(Change { removed, added });
        } else {
            // Folders lose their changes apart, which would leave the item in both or in neither.
            self.folder_mut(to.folder)?.change(Change { removed: None, added });
            self.folder_mut(from.folder)?.change(Change { removed, added: None });
            self.sync(to.folder)?;
            self.sync(from.folder)?;
        }
        self.collect_garbage();
        Ok(())
    }

    pub fn sync(&mut self, inode: u64) -> Result {
        match &mut self.item_mut(inode)?.body {
            Body::File(file) => file.sync(),
            Body::Folder(folder) => folder.sync(),
        }
        Ok(())
    }

    pub fn inodes(&self) -> Vec<u64> {
        self.items.keys().copied().collect()
    }

    pub fn files_mut(&mut self) -> impl Iterator<Item = &mut File> {
        self.items.values_mut().filter_map(|item| match &mut item.body {
            Body::File(file) => Some(file),
            Body::Folder(_) => None,
        })
    }

    /// What has a name under a folder, with its path from there. A folder comes before its contents.
    pub fn walk(&self, top: u64) -> Vec<(PathBuf, u64)> {
        let mut found = vec![(PathBuf::new(), top)];
        let mut visited = 0;
        while let Some((path, inode)) = found.get(visited).cloned() {
            let names = self.folder(inode).into_iter().flat_map(Folder::names);
            found.extend(names.map(|(name, inode)| (path.join(name), *inode)));
            visited += 1;
        }
        found
    }

    pub fn cut_power(&mut self, rng: &mut ChaCha8Rng) {
        for item in self.items.values_mut() {
            match &mut item.body {
                Body::File(file) => file.cut_power(rng),
                Body::Folder(folder) => folder.cut_power(rng),
            }
        }
        self.collect_garbage();
    }

    /// All that programs see at this moment, synced.
    pub fn copy(&self) -> Tree {
        let mut copy = self.clone();
        for item in copy.items.values_mut() {
            item.handles = 0;
            match &mut item.body {
                Body::File(file) => *file = file.copy(),
                Body::Folder(folder) => folder.sync(),
            }
        }
        copy.collect_garbage();
        copy
    }

    pub fn roll_back(&mut self, copy: &Tree) {
        *self = Tree { last_inode: self.last_inode, ..copy.clone() };
    }

    /// Drops what no name could lead to again, and counts the pages of what is named or open.
    pub fn collect_garbage(&mut self) {
        let open = self.items.iter().filter(|(_, item)| item.handles > 0).map(|(inode, _)| *inode);
        let roots: Vec<u64> = open.chain([ROOT]).collect();
        let live = self.reach(&roots, |folder| folder.names().values().copied().collect());
        let kept = self.reach(&roots, |folder| folder.possible_inodes().collect());
        self.items.retain(|inode, _| kept.contains(inode));
        self.used_pages = live.into_iter().filter_map(|inode| self.file(inode).ok()).map(File::page_count).sum();
    }

    fn reach(&self, roots: &[u64], children: fn(&Folder) -> Vec<u64>) -> BTreeSet<u64> {
        let mut reached = BTreeSet::new();
        let mut waiting = roots.to_vec();
        while let Some(inode) = waiting.pop() {
            if reached.insert(inode) {
                waiting.extend(self.folder(inode).map(children).unwrap_or_default());
            }
        }
        reached
    }

    fn refuse_filled_folder(&self, inode: u64) -> Result {
        if self.folder(inode).is_ok_and(|folder| !folder.names().is_empty()) { Err(Errno::ENOTEMPTY) } else { Ok(()) }
    }

    fn folder_mut(&mut self, inode: u64) -> Result<&mut Folder> {
        match &mut self.item_mut(inode)?.body {
            Body::Folder(folder) => Ok(folder),
            Body::File(_) => Err(Errno::ENOTDIR),
        }
    }
}
