//! The blocking work on the files. Each call opens its file anew, which costs little and keeps descriptors few.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use skep_protocol::world::{FileInfo, check_file_name};

use super::disk_file::{DiskFile, open_private};
use super::fault::{Fault, Result};
use super::files_folders::Folders;
use super::files_meter::{BLOCK, Meter, disk_bytes};
use super::files_system::FileSystem;
use super::files_unsynced::{Unsynced, rewrite};
use super::format::Format;
use super::sectors::Sectors;
use super::space::Space;

/// Changes to files whose names hash to one lane run in turn, and so do their syncs.
pub(super) const LANES: usize = 256;
const FORMAT: &str = "skep-files 1";
/// No file can have this name, because of the dot.
const FORMAT_FILE: &str = "files.format";
/// The greatest offset that the system takes.
const MAX_LENGTH: u64 = i64::MAX as u64;
/// A longer read first asks how much there is.
const BLIND_READ_BYTES: usize = 1 << 20;

pub(super) struct Tree {
    root: PathBuf,
    /// Whether the root and its version are on disk.
    founded: Mutex<bool>,
    folders: Folders,
    unsynced: Unsynced,
    file_system: FileSystem,
    lanes: Vec<Lane>,
    meter: Meter,
}

#[derive(Default)]
struct Lane {
    /// Keeps changes out of a file that is being written again.
    changing: Mutex<()>,
    /// A failure is reported once, so a second sync must not pass before the first has noted it.
    syncing: Mutex<()>,
}

pub(super) fn lane(name: &str) -> usize {
    crc32fast::hash(name.as_bytes()) as usize % LANES
}

/// The folders on the way to a file, starting with the root.
pub(super) fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(name.match_indices('/').map(|(end, _)| &name[..end]))
}

/// `None` if there is no such file.
pub(super) fn found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    use ErrorKind::{IsADirectory, NotADirectory, NotFound};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | IsADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Tree {
    pub fn open(root: &Path, space: Arc<Space>) -> Result<Tree> {
        let tree = Tree {
            root: root.into(),
            founded: Mutex::new(false),
            folders: Folders::new(root),
            unsynced: Unsynced::default(),
            file_system: FileSystem::default(),
            lanes: (0..LANES).map(|_| Lane::default()).collect(),
            meter: Meter::new(root, space),
        };
        if root.try_exists()? {
            Format::check(&tree.path(FORMAT_FILE), FORMAT)?;
            // On a disk that takes no write, the files can still be read. Creating one tries again.
            let _ = tree.found_root();
            let mut folders = Vec::from_iter(tree.meter.counts().then(String::new));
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
        let Some(file) = found(File::open(self.path(name)))? else { return Ok(Vec::new()) };
        let end = if length > BLIND_READ_BYTES { file.metadata()?.len() } else { MAX_LENGTH };
        let length = end.saturating_sub(offset).min(length as u64) as usize;
        let mut bytes = Vec::new();
        bytes.try_reserve_exact(length).map_err(|error| Fault::Io(error.to_string()))?;
        while bytes.len() < length {
            let at = offset + bytes.len() as u64;
            let read = retry_on_intr(|| pread(&file, spare_capacity(&mut bytes), at));
            if found(read.map_err(Into::into))?.is_none_or(|read| read == 0) {
                break;
            }
        }
        bytes.truncate(length);
        bytes.shrink_to_fit();
        Ok(bytes)
    }

    pub fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> Result<()> {
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= MAX_LENGTH).ok_or(Fault::Full)?;
        let _changing = self.lanes[lane(name)].changing.lock();
        let existing = self.open_to_change(name)?;
        let claimed = self.meter.claim(existing.as_ref(), offset..end)?;
        let file = existing.map_or_else(|| self.create(name), Ok).inspect_err(|_| self.meter.give_back(claimed))?;
        self.change(name, file, offset..end, claimed, |sectors| sectors.write(offset, bytes))
    }

    pub fn erase(&self, name: &str, range: Range<u64>) -> Result<()> {
        let _changing = self.lanes[lane(name)].changing.lock();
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
        let _changing = self.lanes[lane(name)].changing.lock();
        match self.open_to_change(name)? {
            Some(file) if file.metadata()?.len() > length => {
                self.change(name, file, length..u64::MAX, 0, |sectors| sectors.set_length(length))
            }
            _ => Ok(()),
        }
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let _changing = self.lanes[lane(name)].changing.lock();
        if found(fs::remove_file(self.path(name)))?.is_some() {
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
        self.meter.measure(name, claimed, &*sectors.file.changeable()?)?;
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
        let _syncing = self.lanes[lane(name)].syncing.lock();
        let began = self.unsynced.begin();
        if self.unsynced.tell(name) {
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

    pub fn is_folder_doubted(&self, folder: &str) -> bool {
        self.folders.is_doubted(folder)
    }

    pub fn has_unsynced_names(&self, folder: &str) -> bool {
        self.folders.is_unsynced(folder)
    }

    pub fn sync_folder(&self, folder: &str) -> Result<()> {
        Ok(self.folders.sync(folder)?)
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

    // Written again at once too, since the next process would not know that it has to.
    fn doubt(&self, named: &[String], others: &[String]) {
        others.iter().for_each(|name| self.unsynced.doubt(name, false));
        named.iter().for_each(|name| self.unsynced.doubt(name, true));
        let all: BTreeSet<_> = named.iter().chain(others).collect();
        all.into_iter().for_each(|name| drop(self.rewrite_doubted(name)));
    }

    fn rewrite_doubted(&self, name: &str) -> io::Result<()> {
        if !self.is_file_doubted(name) {
            return Ok(());
        }
        let _changing = self.lanes[lane(name)].changing.lock();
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
        found(File::options().read(true).write(true).open(self.path(name)))
    }

    fn create(&self, name: &str) -> Result<File> {
        self.found_root()?;
        let (path, folder) = (self.path(name), folders_of(name).last());
        let file = match found(open_private(&path))? {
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

    fn found_root(&self) -> Result<()> {
        let mut founded = self.founded.lock();
        if !*founded {
            create_private_dir(&self.root)?;
            self.file_system.watch(&self.root)?;
            Format::check(&self.path(FORMAT_FILE), FORMAT)?.establish()?;
            *founded = true;
        }
        Ok(())
    }

    /// The files and folders in a folder, without those whose names no call could have given.
    fn entries(&self, folder: &str) -> io::Result<Vec<(String, Metadata)>> {
        let mut entries = Vec::new();
        for entry in found(fs::read_dir(self.path(folder)))?.into_iter().flatten() {
            let entry = entry?;
            if let Some(name) = entry.file_name().into_string().ok().filter(|name| check_file_name(name).is_ok()) {
                entries.extend(found(entry.metadata())?.map(|metadata| (name, metadata)));
            }
        }
        Ok(entries)
    }
}

fn create_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
