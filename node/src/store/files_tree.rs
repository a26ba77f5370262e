//! The blocking work on the files. Each call opens its file anew, which costs little and keeps descriptors few.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::buffer::spare_capacity;
use rustix::io::{pread, retry_on_intr};
use skep_protocol::world::{FileInfo, check_file_name};

use super::directory::{check_format, open_private, sync_name};
use super::fault::{Fault, Result};
use super::files_meter::{BLOCK, Meter, disk_bytes};
use super::slot_file::punch_hole;
use super::space::Space;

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
    /// By folder: how often its names changed, and that count at its last sync. A folder that was never synced may
    /// hold what a killed process left in the page cache.
    folders: Mutex<HashMap<String, (u64, Option<u64>)>>,
    meter: Meter,
}

/// The folders on the way to a file, starting with the root.
pub(super) fn folders_of(name: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(name.match_indices('/').map(|(end, _)| &name[..end]))
}

/// `None` if there is no such file.
fn found<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    use ErrorKind::{IsADirectory, NotADirectory, NotFound};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory | IsADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}

impl Tree {
    pub fn open(root: &Path, space: Arc<Space>) -> Result<Tree> {
        let meter = Meter::new(root, space);
        let tree = Tree { root: root.into(), founded: Mutex::new(false), folders: Mutex::default(), meter };
        if root.try_exists()? {
            tree.found_root()?;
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
        let existing = self.open_to_change(name)?;
        let claimed = self.meter.claim(existing.as_ref(), offset..end)?;
        let file = existing.map_or_else(|| self.create(name), Ok).inspect_err(|_| self.meter.give_back(claimed))?;
        let written = file.write_all_at(bytes, offset);
        self.meter.measure(name, claimed, &file)?;
        Ok(written?)
    }

    pub fn erase(&self, name: &str, range: Range<u64>) -> Result<()> {
        let Some(file) = self.open_to_change(name)? else { return Ok(()) };
        let length = file.metadata()?.len();
        let (start, end) = (range.start, range.end.min(length));
        // The last block is freed only by a hole that covers what lies past the end too.
        let hole_end = if end == length { end.next_multiple_of(BLOCK) } else { end };
        if start < end && !punch_hole(&file, start, hole_end - start) {
            static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];
            let zero = |at: u64| file.write_all_at(&ZEROS[..(end - at).min(BLOCK) as usize], at);
            (start..end).step_by(ZEROS.len()).try_for_each(zero)?;
        }
        self.meter.measure(name, 0, &file)
    }

    pub fn truncate(&self, name: &str, length: u64) -> Result<()> {
        match self.open_to_change(name)? {
            Some(file) if file.metadata()?.len() > length => {
                file.set_len(length)?;
                self.meter.measure(name, 0, &file)
            }
            _ => Ok(()),
        }
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        if found(fs::remove_file(self.path(name)))?.is_some() {
            self.names_changed(folders_of(name).last());
        }
        self.meter.note(name, 0, 0);
        Ok(())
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
        Ok(self.open_to_change(name)?.map_or(Ok(()), |file| file.sync_data())?)
    }

    pub fn has_unsynced_names(&self, folder: &str) -> bool {
        self.folders.lock().get(folder).is_none_or(|(changes, synced)| *synced != Some(*changes))
    }

    pub fn sync_folder(&self, folder: &str) -> Result<()> {
        let changes = self.folders.lock().get(folder).map_or(0, |(changes, _)| *changes);
        if let Some(handle) = found(File::open(self.path(folder)))? {
            handle.sync_all()?;
            let mut folders = self.folders.lock();
            let (_, synced) = folders.entry(folder.into()).or_default();
            *synced = Some(changes).max(*synced);
        }
        Ok(())
    }

    #[cfg(target_os = "linux")]
    pub fn sync_file_system(&self) -> Result<()> {
        Ok(found(File::open(&self.root))?.map_or(Ok(()), rustix::fs::syncfs).map_err(io::Error::from)?)
    }

    fn open_to_change(&self, name: &str) -> io::Result<Option<File>> {
        found(File::options().write(true).open(self.path(name)))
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
        // Another call may have made the folders, and be yet to say so.
        let known =
            folder.is_some_and(|folder| self.folders.lock().get(folder).is_some_and(|(changes, _)| *changes > 0));
        if known {
            self.names_changed(folder)
        } else {
            self.names_changed(folders_of(name))
        }
        Ok(file)
    }

    fn found_root(&self) -> Result<()> {
        let mut founded = self.founded.lock();
        if !*founded {
            create_private_dir(&self.root)?;
            let format = self.path(FORMAT_FILE);
            check_format(&open_private(&format)?, FORMAT)?;
            sync_name(&format)?;
            sync_name(&self.root)?;
            *founded = true;
        }
        Ok(())
    }

    fn names_changed<'a>(&self, changed: impl IntoIterator<Item = &'a str>) {
        let mut folders = self.folders.lock();
        changed.into_iter().for_each(|folder| folders.entry(folder.into()).or_default().0 += 1);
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
