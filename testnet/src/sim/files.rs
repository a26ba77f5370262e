//! Files in memory, which a crash treats as badly as the contract allows.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::world::{FileInfo, Files, StoreError, check_file_name};

use super::disk::io_error;
use super::pages::{PAGE, Pages};

const SECTOR: u64 = 512;

enum Change {
    Write(u64, Bytes),
    Erase(Range<u64>),
    Truncate(u64),
    Remove,
}

impl Change {
    fn apply(&self, file: Option<Pages>) -> Option<Pages> {
        let mut pages = if matches!(self, Change::Write(..)) { file.unwrap_or_default() } else { file? };
        match self {
            Change::Write(offset, bytes) => pages.write(*offset, bytes),
            Change::Erase(range) => pages.erase(range.clone()),
            Change::Truncate(length) => pages.truncate(*length),
            Change::Remove => return None,
        }
        Some(pages)
    }

    /// The bytes that it replaces.
    fn range(&self) -> Range<u64> {
        match self {
            Change::Write(offset, bytes) => *offset..offset + bytes.len() as u64,
            Change::Erase(range) => range.clone(),
            Change::Truncate(length) => *length..u64::MAX,
            Change::Remove => 0..u64::MAX,
        }
    }

    /// What is left of it after its sync has failed: the file system's own records, and none of the data.
    fn fail(&self, file: Option<Pages>) -> Option<Pages> {
        let Change::Write(_, bytes) = self else { return self.apply(file) };
        let mut pages = file.unwrap_or_default();
        if !bytes.is_empty() {
            pages.length = pages.length.max(self.range().end);
        }
        Some(pages)
    }

    /// What is left of it after a crash.
    fn crash(self, file: Option<Pages>, rng: &mut ChaCha8Rng) -> Option<Pages> {
        // Lost, torn or kept, with equal chances.
        match (rng.random_range(0..3), self) {
            (0, _) => file,
            (1, Change::Write(offset, bytes)) => {
                let mut pages = file.unwrap_or_default();
                for part in torn(offset..offset + bytes.len() as u64, rng) {
                    pages.write(part.start, &bytes[(part.start - offset) as usize..(part.end - offset) as usize]);
                }
                // A new length may reach the disk before the bytes do.
                if !bytes.is_empty() && rng.random() {
                    pages.length = pages.length.max(offset + bytes.len() as u64);
                }
                Some(pages)
            }
            (1, Change::Erase(range)) if !range.is_empty() => Change::Erase(part_of(range, rng)).apply(file),
            (_, whole) => whole.apply(file),
        }
    }
}

/// The numbers of the sectors that a range touches.
fn sectors(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / SECTOR..range.end.div_ceil(SECTOR) }
}

/// The parts of a write that reach the disk: one end of it, or any of its sectors.
fn torn(range: Range<u64>, rng: &mut ChaCha8Rng) -> Vec<Range<u64>> {
    if rng.random() {
        return vec![part_of(range, rng)];
    }
    let kept = sectors(&range).filter(|_| rng.random());
    kept.map(|sector| range.start.max(sector * SECTOR)..range.end.min((sector + 1) * SECTOR)).collect()
}

/// The front or the back of a range.
fn part_of(range: Range<u64>, rng: &mut ChaCha8Rng) -> Range<u64> {
    let cut = rng.random_range(range.start..=range.end);
    if rng.random() { range.start..cut } else { cut..range.end }
}

/// A file that does not read as it is on the disk.
struct Unsynced {
    on_disk: Option<Pages>,
    /// Since the last sync.
    changes: Vec<Change>,
    /// Whether a failed sync has left bytes in the cache that will never be written.
    has_lost_writes: bool,
}

impl Unsynced {
    fn settle(&mut self, apply: impl Fn(&Change, Option<Pages>) -> Option<Pages>) {
        self.on_disk = self.changes.drain(..).fold(self.on_disk.take(), |file, change| apply(&change, file));
    }
}

#[derive(Default)]
struct State {
    files: BTreeMap<String, Pages>,
    unsynced: BTreeMap<String, Unsynced>,
    bad_sectors: BTreeMap<String, BTreeSet<u64>>,
    is_disk_full: bool,
    capacity: Option<u64>,
    disk_bytes: u64,
    peak_disk_bytes: u64,
    bytes_written: u64,
}

impl State {
    fn change(&mut self, name: &str, change: Change) {
        let touched = sectors(&change.range());
        let bad = self.bad_sectors.get_mut(name).into_iter().flat_map(|bad| bad.extract_if(touched.clone(), |_| true));
        for sector in bad.collect::<Vec<_>>() {
            self.apply(name, Change::Erase(sector * SECTOR..(sector + 1) * SECTOR));
        }
        self.apply(name, change);
    }

    fn apply(&mut self, name: &str, change: Change) {
        let file = self.take(name);
        if file.is_some() || matches!(change, Change::Write(..)) {
            let clean = || Unsynced { on_disk: file.clone(), changes: Vec::new(), has_lost_writes: false };
            let unsynced = self.unsynced.entry(name.to_owned()).or_insert_with(clean);
            let file = change.apply(file);
            unsynced.changes.push(change);
            self.put(name, file);
        }
    }

    fn take(&mut self, name: &str) -> Option<Pages> {
        self.files.remove(name).inspect(|file| self.disk_bytes -= file.disk_bytes())
    }

    fn put(&mut self, name: &str, file: Option<Pages>) {
        if let Some(file) = file {
            self.disk_bytes += file.disk_bytes();
            self.peak_disk_bytes = self.peak_disk_bytes.max(self.disk_bytes);
            self.files.insert(name.to_owned(), file);
        }
    }

    fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a Pages)> {
        self.files.range(prefix.to_owned()..).map_while(move |(name, file)| Some((name.strip_prefix(prefix)?, file)))
    }

    fn clashes_with_folder(&self, name: &str) -> bool {
        self.under(&format!("{name}/")).next().is_some()
            || name.match_indices('/').any(|(end, _)| self.files.contains_key(&name[..end]))
    }

    fn room(&self) -> u64 {
        if self.is_disk_full {
            return 0;
        }
        self.capacity.map_or(u64::MAX, |capacity| capacity.saturating_sub(self.disk_bytes))
    }
}

/// [`Files`] that survive a node's restart for as long as their owner keeps them. Space goes in blocks of 4 KiB.
#[derive(Default)]
pub struct MemoryFiles {
    state: Mutex<State>,
}

impl MemoryFiles {
    /// No files yet, and room for `capacity` bytes.
    pub fn new(capacity: Option<u64>) -> MemoryFiles {
        MemoryFiles { state: Mutex::new(State { capacity, ..State::default() }) }
    }

    /// Changes the room. What is stored stays.
    pub fn set_capacity(&self, capacity: Option<u64>) {
        self.state.lock().capacity = capacity;
    }

    /// A power cut: the seed decides for each unsynced change whether it is kept, lost or torn.
    pub fn crash(&self, seed: u64) {
        let mut state = self.state.lock();
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        for (name, Unsynced { on_disk, changes, .. }) in std::mem::take(&mut state.unsynced) {
            // Or a file with many changes would hardly ever lose them all.
            let untouched = rng.random_ratio(1, 4);
            let changes = changes.into_iter().filter(|_| !untouched);
            let file = changes.fold(on_disk, |file, change| change.crash(file, &mut rng));
            state.take(&name);
            state.put(&name, file);
        }
    }

    /// What Linux does when a sync of these files fails: what was written stays readable until [`MemoryFiles::evict`] or
    /// a power cut, is never written, and does not fail the next sync.
    pub fn fail_sync(&self, names: &[String]) {
        let mut state = self.state.lock();
        for (_, unsynced) in state.unsynced.iter_mut().filter(|(name, _)| names.contains(name)) {
            unsynced.settle(Change::fail);
            unsynced.has_lost_writes = true;
        }
    }

    /// Drops from the cache what failed syncs have left there.
    pub fn evict(&self) {
        let mut state = self.state.lock();
        for (name, mut unsynced) in std::mem::take(&mut state.unsynced) {
            state.take(&name);
            state.put(&name, unsynced.changes.iter().fold(unsynced.on_disk.clone(), |file, change| change.apply(file)));
            unsynced.has_lost_writes = false;
            state.unsynced.insert(name, unsynced);
        }
    }

    /// Fails every read that touches the 512 bytes around `offset`, until a change touches them. What it
    /// does not replace of them is then zeros.
    pub fn spoil_sector(&self, name: &str, offset: u64) {
        self.state.lock().bad_sectors.entry(name.to_owned()).or_default().insert(offset / SECTOR);
    }

    /// How many sectors cannot be read.
    pub fn bad_sectors(&self) -> usize {
        self.state.lock().bad_sectors.values().map(BTreeSet::len).sum()
    }

    /// Spoils a sector of some file whose name starts with `prefix`, if there is one.
    pub(crate) fn spoil_some_sector(&self, prefix: &str, rng: &mut ChaCha8Rng) {
        if let Some((name, offset)) = self.some_byte(prefix, rng) {
            self.spoil_sector(&name, offset);
        }
    }

    /// A file and an offset in it that takes space. Each file is as likely as any other, or small ones would be spared.
    pub(crate) fn some_byte(&self, prefix: &str, rng: &mut ChaCha8Rng) -> Option<(String, u64)> {
        let state = self.state.lock();
        let files: Vec<_> =
            state.files.iter().filter(|(name, file)| name.starts_with(prefix) && file.disk_bytes() > 0).collect();
        let (name, file) = files.choose(rng)?;
        let page = *file.offsets().filter(|page| *page < file.length).collect::<Vec<_>>().choose(rng)?;
        Some((name.to_string(), rng.random_range(page..file.length.min(page + PAGE))))
    }

    pub(super) fn set_disk_full(&self, is_full: bool) {
        self.state.lock().is_disk_full = is_full;
    }

    /// Becomes what `other` reads as, all of it on disk.
    pub(super) fn copy_from(&self, other: &MemoryFiles) {
        let mut state = self.state.lock();
        let other = other.state.lock();
        state.files.clone_from(&other.files);
        state.bad_sectors.clone_from(&other.bad_sectors);
        state.unsynced.clear();
        state.disk_bytes = other.disk_bytes;
        state.peak_disk_bytes = state.peak_disk_bytes.max(other.disk_bytes);
    }

    /// The space taken by the files whose names start with `folder_prefix`.
    pub fn disk_bytes(&self, folder_prefix: &str) -> u64 {
        self.state.lock().under(folder_prefix).map(|(_, file)| file.disk_bytes()).sum()
    }

    /// The most space that all files ever took together.
    pub fn peak_disk_bytes(&self) -> u64 {
        self.state.lock().peak_disk_bytes
    }

    /// The full names of all files, in order.
    pub fn names(&self) -> Vec<String> {
        self.state.lock().files.keys().cloned().collect()
    }

    /// Bit rot: inverts the lowest bit of a byte. Panics if there is no such byte.
    pub fn flip(&self, name: &str, offset: u64) {
        let mut state = self.state.lock();
        let mut file = state.take(name).expect("the file exists");
        assert!(file.flip(offset), "{name} ends before {offset}");
        state.put(name, Some(file));
        if let Some(Unsynced { on_disk: Some(on_disk), .. }) = state.unsynced.get_mut(name) {
            on_disk.flip(offset);
        }
    }

    /// The bytes of all successful writes so far.
    pub fn bytes_written(&self) -> u64 {
        self.state.lock().bytes_written
    }

    fn change(&self, name: &str, change: Change) -> Result<(), StoreError> {
        check_file_name(name).map(|()| self.state.lock().change(name, change))
    }
}

#[async_trait]
impl Files for MemoryFiles {
    async fn read(&self, name: &str, offset: u64, length: usize) -> Result<Bytes, StoreError> {
        check_file_name(name)?;
        let state = self.state.lock();
        let bytes = state.files.get(name).map(|file| file.read(offset, length)).unwrap_or_default();
        let touched = sectors(&(offset..offset + bytes.len() as u64));
        match state.bad_sectors.get(name).and_then(|bad| bad.range(touched).next()) {
            Some(_) => Err(io_error()),
            None => Ok(bytes.into()),
        }
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result<(), StoreError> {
        check_file_name(name)?;
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= i64::MAX as u64);
        let range = offset..end.ok_or(StoreError::Full)?;
        let mut state = self.state.lock();
        let file = state.files.get(name);
        if file.is_none() && state.clashes_with_folder(name) {
            return Err(StoreError::Failed(format!("{name} needs one name for both a file and a folder")));
        }
        if file.unwrap_or(&Pages::default()).growth(range) > state.room() {
            return Err(StoreError::Full);
        }
        state.bytes_written += bytes.len() as u64;
        state.change(name, Change::Write(offset, bytes));
        Ok(())
    }

    async fn erase(&self, name: &str, range: Range<u64>) -> Result<(), StoreError> {
        self.change(name, Change::Erase(range))
    }

    async fn truncate(&self, name: &str, length: u64) -> Result<(), StoreError> {
        self.change(name, Change::Truncate(length))
    }

    async fn remove(&self, name: &str) -> Result<(), StoreError> {
        self.change(name, Change::Remove)
    }

    async fn sync(&self, names: Vec<String>) -> Result<(), StoreError> {
        names.iter().try_for_each(|name| check_file_name(name))?;
        let mut state = self.state.lock();
        for name in names {
            if let Some(mut unsynced) = state.unsynced.remove(&name).filter(|unsynced| unsynced.has_lost_writes) {
                unsynced.settle(Change::apply);
                state.unsynced.insert(name, unsynced);
            }
        }
        Ok(())
    }

    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>, StoreError> {
        let prefix =
            if folder.is_empty() { String::new() } else { check_file_name(folder).map(|()| format!("{folder}/"))? };
        let state = self.state.lock();
        let files = state.under(&prefix).filter(|(name, _)| !name.contains('/'));
        let info = |(name, file): (&str, &Pages)| FileInfo {
            name: name.into(),
            length: file.length,
            disk_bytes: file.disk_bytes(),
        };
        Ok(files.map(info).collect())
    }

    fn room(&self) -> u64 {
        self.state.lock().room()
    }
}
