//! Files in memory, which a crash treats as badly as the contract allows.

use std::collections::BTreeMap;
use std::ops::Range;

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use skep_protocol::world::{FileInfo, Files, StoreError, check_file_name};

use super::pages::Pages;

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

    /// What is left of it after a crash.
    fn crash(self, file: Option<Pages>, rng: &mut ChaCha8Rng) -> Option<Pages> {
        match (rng.random_range(0..3), self) {
            (0, _) => file,
            (1, Change::Write(offset, bytes)) => {
                let part = part_of(0..bytes.len() as u64, rng);
                let kept = bytes.slice(part.start as usize..part.end as usize);
                let mut pages = Change::Write(offset + part.start, kept).apply(file)?;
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

/// The front or the back of a range.
fn part_of(range: Range<u64>, rng: &mut ChaCha8Rng) -> Range<u64> {
    let cut = rng.random_range(range.start..=range.end);
    if rng.random() { range.start..cut } else { cut..range.end }
}

#[derive(Default)]
struct State {
    files: BTreeMap<String, Pages>,
    /// Each changed file as it was at its last sync, and the changes since.
    unsynced: BTreeMap<String, (Option<Pages>, Vec<Change>)>,
    capacity: Option<u64>,
    disk_bytes: u64,
    peak_disk_bytes: u64,
    bytes_written: u64,
}

impl State {
    fn change(&mut self, name: &str, change: Change) {
        let file = self.take(name);
        if file.is_some() || matches!(change, Change::Write(..)) {
            let (_, changes) = self.unsynced.entry(name.to_owned()).or_insert_with(|| (file.clone(), Vec::new()));
            let file = change.apply(file);
            changes.push(change);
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
        let (mut state, mut rng) = (self.state.lock(), ChaCha8Rng::seed_from_u64(seed));
        for (name, (synced, changes)) in std::mem::take(&mut state.unsynced) {
            // Or a file with many changes would hardly ever lose them all.
            let untouched = rng.random_ratio(1, 4);
            let changes = changes.into_iter().filter(|_| !untouched);
            let file = changes.fold(synced, |file, change| change.crash(file, &mut rng));
            state.take(&name);
            state.put(&name, file);
        }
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
        if let Some((Some(synced), _)) = state.unsynced.get_mut(name) {
            synced.flip(offset);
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
        Ok(self.state.lock().files.get(name).map(|file| file.read(offset, length)).unwrap_or_default().into())
    }

    async fn write(&self, name: &str, offset: u64, bytes: Bytes) -> Result<(), StoreError> {
        check_file_name(name)?;
        let end = offset.checked_add(bytes.len() as u64).filter(|end| *end <= i64::MAX as u64);
        let (range, mut state) = (offset..end.ok_or(StoreError::Full)?, self.state.lock());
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
        names.iter().for_each(|name| drop(state.unsynced.remove(name)));
        Ok(())
    }

    async fn list(&self, folder: &str) -> Result<Vec<FileInfo>, StoreError> {
        let prefix =
            if folder.is_empty() { String::new() } else { check_file_name(folder).map(|()| format!("{folder}/"))? };
        let state = self.state.lock();
        let files = state.under(&prefix).filter(|(name, _)| !name.contains('/'));
        Ok(files
            .map(|(name, file)| FileInfo { name: name.into(), length: file.length, disk_bytes: file.disk_bytes() })
            .collect())
    }

    fn room(&self) -> u64 {
        self.state.lock().room()
    }
}
