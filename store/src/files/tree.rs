//! The blocking work on the files. Each call opens its file anew, which costs little and keeps descriptors few.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use skep_host::world::{FileInfo, check_file_name};

use super::file_system::FileSystem;
use super::folders::Folders;
use super::meter::{BLOCK, Meter, disk_bytes};
use super::unsynced::{Unsynced, rewrite};
use crate::capacity::Capacity;
use crate::disk::{DiskFile, Fault, Format, Result, Sectors, open_private, unless_missing};

/// Changes to files whose names hash to one stripe run in turn, and so do their syncs. That bounds the locks.
pub(super) const STRIPES: usize = 256;
const FORMAT: &str = "skep-files 1";
/// No file can have this name, because of the dot.
const FORMAT_FILE: &str = "files.format";
/// The greatest offset that the system takes.
const MAX_LENGTH: u64 = i64::MAX as u64;
/// A longer read first asks how much there is.
const SHORT_READ_BYTES: usize = 1 << 20;

pub(super) struct FileTree {
    root: PathBuf,
    /// Whether the root and its version are on disk.
    root_exists: Mutex<bool>,
    folders: Folders,
    unsynced: Unsynced,
    file_system: FileSystem,
    stripes: Vec<Stripe>,
    meter: Meter,
}

#[derive(Default)]
struct Stripe {
    /// Keeps changes out of a file that is being written again.
    changing: Mutex<()>,
    /// A failure is reported once, so a second sync must not pass before the first has noted it.
    syncing: Mutex<()>,
}

pub(super) fn stripe(name: &str) -> usize {
    crc32fast::hash(name.as_bytes()) as usize % STRIPES
}

/// The folders on the way to a file, starting with the root.
pub(super) fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(name.match_indices('/').map(|(end, _)| &name[..end]))
}

impl FileTree {
    pub fn open(root: &Path, capacity: Arc<Capacity>) -> Result<FileTree> {
        let tree = FileTree {
            root: root.into(),
            root_exists: Mutex::new(false),
            folders: Folders::new(root),
            unsynced: Unsynced::default(),
            file_system: FileSystem::default(),
            stripes: (0..STRIPES).map(|_| Stripe::default()).collect(),
            meter: Meter::new(root, capacity),
        };
        if root.try_exists()? {
            Format::check(&tree.path(FORMAT_FILE), FORMAT)?;
            // On a disk that takes no write, the files can still be read. Creating one tries again.
            let _ = tree.create_root();
            let mut folders = Vec::from_iter(tree.meter.is_counting().then(String::new));
            while let Some(folder) = folders.pop() {
                for (name, metadata) in tree.entries(&folder)? {
                    let name = if folder.is_empty() { name } else { format!("{folder}/{name}") };
                    match metadata.is_dir() {
                        true => folders.push(name),
                        false => tree.meter.note(&name, 0, disk_bytes(&metadata)),
                    }
                }
            }
        }
        Ok(tree)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    pub fn room(&self) -> u64 {
        self.meter.room()
    }

    pub fn read(&self, name: &str, offset: u64, length: usize) -> Result<Vec<u8>> {
        let Some(file) = unless_missing(File::open(self.path(name)))? else { return Ok(Vec::new()) };
        let end = if length > SHORT_READ_BYTES { file.metadata()?.len() } else { MAX_LENGTH };
        let length = end.saturating_sub(offset).min(length as u64) as usize;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length).map_err(|error| Fault::Io(error.to_string()))?;
        while bytes.len() < length {
            let at = offset + bytes.len() as u64;
            let read = retry_on_intr(|| pread(&file, spare_capacity(&mut bytes), at));
            if unless_missing(read.map_err(Into::into))?.is_none_or(|read| read == 0) {
                break;
            }
        }
        bytes.truncate(length);
        bytes.shrink_to_fit();
        Ok(bytes)
    }

    pub fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_LENGTH).ok_or(Fault::Full)?;
        let _changing = self.stripes[stripe(name)].changing.lock();
        let existing = self.open_to_change(name)?;
        let claimed = self.meter.claim(existing.as_ref(), offset..end)?;
        let file = existing.map_or_else(|| self.create(name), Ok).inspect_err(|_| self.meter.give_back(claimed))?;
        self.change(name, file, offset..end, claimed, |sectors| sectors.write(offset, bytes))
    }

    pub fn erase(&self, name: &str, range: Range<u64>) -> Result<()> {
        let _changing = self.stripes[stripe(name)].changing.lock();
        let Some(file) = self.open_to_change(name)? else { return Ok(()) };
        let length = file.metadata()?.len();
        let end = range.end.min(length);
        if range.start >= end {
            return Ok(());
        }
        // The last block is freed only by a hole that covers what lies past the end too.
        let hole = range.start..if end == length { end.next_multiple_of(BLOCK) } else { end };
        self.change(name, file, hole.clone(), 0, |sectors| sectors.punch(hole))
    }

    pub fn truncate(&self, name: &str, length: u64) -> Result<()> {
        let _changing = self.stripes[stripe(name)].changing.lock();
        match self.open_to_change(name)? {
            Some(file) if file.metadata()?.len() > length => {
                self.change(name, file, length..u64::MAX, 0, |sectors| sectors.set_length(length))
            }
            _ => Ok(()),
        }
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let _changing = self.stripes[stripe(name)].changing.lock();
        if unless_missing(fs::remove_file(self.path(name)))?.is_some() {
            self.folders.changed(folders_of(name).last());
        }
        self.unsynced.removed(name);
        self.meter.note(name, 0, 0);
        Ok(())
    }

    /// Changes `range` of a file, for which `claimed` bytes were set aside.
    fn change(
        &self,
        name: &str,
        file: File,
        range: Range<u64>,
        claimed: u64,
        work: impl FnOnce(&Sectors) -> io::Result<()>,
    ) -> Result<()> {
        let sectors = self.sectors(name, file);
        // Before, for a sync that fails meanwhile. After, for one that works but began too early.
        self.unsynced.changed(name, range.clone());
        let outcome = work(&sectors);
        self.unsynced.changed(name, range);
        self.meter.measure(name, claimed, &*sectors.file.writable_handle()?)?;
        Ok(outcome?)
    }

    pub fn list(&self, folder: &str) -> Result<Vec<FileInfo>> {
        let files = self.entries(folder)?.into_iter().filter(|(_, metadata)| metadata.is_file());
        let info =
            |(name, file): (String, Metadata)| FileInfo { name, length: file.len(), disk_bytes: disk_bytes(&file) };
        let mut files: Vec<_> = files.map(info).collect();
        files.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        Ok(files)
    }

    pub fn sync_file(&self, name: &str) -> Result<()> {
        let _syncing = self.stripes[stripe(name)].syncing.lock();
        let began = self.unsynced.begin();
        if self.unsynced.take_unreported(name) {
            return Err(Fault::Io("a sync of the whole disk has failed since this file was changed".into()));
        }
        self.rewrite_doubted(name)?;
        let Some(file) = self.open_to_change(name)? else { return Ok(()) };
        self.sectors(name, file).file.sync().inspect_err(|_| self.doubt(&[name.to_owned()], &[]))?;
        self.unsynced.synced(name, began);
        Ok(())
    }

    pub fn is_file_doubted(&self, name: &str) -> bool {
        self.unsynced.doubted(name).is_some()
    }

    pub fn folders(&self) -> &Folders {
        &self.folders
    }

    /// Syncs the whole file system. Says whether that has made `names` durable, but for what is in doubt.
    pub fn sync_file_system(&self, names: &[String]) -> Result<bool> {
        let began = self.unsynced.begin();
        let proves = self.file_system.sync(|| {
            self.folders.doubt_all(names.iter().flat_map(|name| folders_of(name)));
            self.doubt(names, &self.unsynced.names());
        })?;
        for name in names.iter().filter(|name| proves && !self.is_file_doubted(name)) {
            self.unsynced.synced(name, began);
        }
        Ok(proves)
    }

    /// Notes a failed sync of the `named` files, which covered `others` too.
    fn doubt(&self, named: &[String], others: &[String]) {
        others.iter().for_each(|name| self.unsynced.doubt(name, false));
        named.iter().for_each(|name| self.unsynced.doubt(name, true));
        // Written again at once too, since the next process would not know that it has to.
        let all: BTreeSet<_> = named.iter().chain(others).collect();
        all.into_iter().for_each(|name| drop(self.rewrite_doubted(name)));
    }

    fn rewrite_doubted(&self, name: &str) -> io::Result<()> {
        if !self.is_file_doubted(name) {
            return Ok(());
        }
        let _changing = self.stripes[stripe(name)].changing.lock();
        match (self.open_to_change(name)?, self.unsynced.doubted(name)) {
            (Some(file), Some(span)) => rewrite(&self.sectors(name, file), span)?,
            (Some(_), None) => {}
            (None, _) => self.unsynced.removed(name),
        }
        Ok(())
    }

    fn sectors(&self, name: &str, file: File) -> Sectors {
        Sectors::new(DiskFile::writable(&self.path(name), file))
    }

    fn open_to_change(&self, name: &str) -> io::Result<Option<File>> {
        unless_missing(File::options().read(true).write(true).open(self.path(name)))
    }

    fn create(&self, name: &str) -> Result<File> {
        self.create_root()?;
        let path = self.path(name);
        let folder = folders_of(name).last();
        let file = match unless_missing(open_private(&path))? {
            Some(file) => file,
            None => {
                create_private_dir(&self.path(folder.unwrap_or_default()))?;
                open_private(&path)?
            }
        };
        self.unsynced.created(name);
        // Another call may have made the folders, and be yet to say so.
        if folder.is_some_and(|folder| self.folders.has_gained_a_file(folder)) {
            self.folders.changed(folder)
        } else {
            self.folders.gained_a_file(folders_of(name))
        }
        Ok(file)
    }

    fn create_root(&self) -> Result<()> {
        let mut root_exists = self.root_exists.lock();
        if !*root_exists {
            create_private_dir(&self.root)?;
            self.file_system.watch(&self.root)?;
            Format::check(&self.path(FORMAT_FILE), FORMAT)?.make_durable()?;
            *root_exists = true;
        }
        Ok(())
    }

    /// The files and folders in a folder, without those whose names no call could have given.
    fn entries(&self, folder: &str) -> io::Result<Vec<(String, Metadata)>> {
        let mut entries = Vec::new();
        for entry in unless_missing(fs::read_dir(self.path(folder)))?.into_iter().flatten() {
            let entry = entry?;
            if let Some(name) = entry.file_name().into_string().ok().filter(|name| check_file_name(name).is_ok()) {
                entries.extend(unless_missing(entry.metadata())?.map(|metadata| (name, metadata)));
            }
        }
        Ok(entries)
    }
}

fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
