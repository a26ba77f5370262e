//! A disk that misbehaves under one directory, as Linux would show it. The store's calls ask here first.
//!
//! The real files play the page cache. What the disk has instead is kept here, sector by sector.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::io::Errno;

use super::{PAGE, pieces};

const SECTOR: u64 = 512;

static DISKS: Mutex<Vec<Weak<BadDisk>>> = Mutex::new(Vec::new());

pub struct BadDisk {
    dir: PathBuf,
    state: Mutex<State>,
    freed: Condvar,
}

#[derive(Default)]
pub struct State {
    pub unplugged: bool,
    pub read_only: bool,
    /// Calls that wait for the disk to stop hanging.
    pub waiting: usize,
    pub failed_syncs: usize,
    hangs: bool,
    failing: Option<Failing>,
    files: BTreeMap<PathBuf, Cached>,
}

/// Which syncs are to fail.
struct Failing {
    path: PathBuf,
    after: usize,
    count: usize,
}

#[derive(Default)]
struct Cached {
    /// A file that is replaced starts afresh. It is kept open so that its number is not given out again.
    file: Option<File>,
    bad_pages: BTreeSet<u64>,
    /// What the disk has of the sectors that the next sync will write.
    dirty: BTreeMap<u64, Vec<u8>>,
    /// The same for those that a failed sync covered, and no sync will write.
    forgotten: BTreeMap<u64, Vec<u8>>,
}

impl BadDisk {
    pub fn under(dir: &Path) -> Arc<BadDisk> {
        let disk = Arc::new(BadDisk { dir: dir.to_owned(), state: Mutex::default(), freed: Condvar::new() });
        DISKS.lock().push(Arc::downgrade(&disk));
        disk
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn hang(&self, hangs: bool) {
        self.state().hangs = hangs;
        self.freed.notify_all();
    }

    /// Makes a page unreadable until it is written whole.
    pub fn spoil(&self, name: &str, page: u64) {
        self.state().cached(&self.dir.join(name)).bad_pages.insert(page * PAGE);
    }

    pub fn bad_pages(&self, name: &str) -> usize {
        self.state().cached(&self.dir.join(name)).bad_pages.len()
    }

    /// Lets `after` syncs of this file pass, and fails the next `count`.
    pub fn fail_syncs(&self, name: &str, after: usize, count: usize) {
        self.state().failing = Some(Failing { path: self.dir.join(name), after, count });
    }

    /// Writes into `target` what a power cut would leave. `survives` decides for each unsynced sector.
    pub fn cut_power(&self, target: &Path, mut survives: impl FnMut() -> bool) {
        let mut state = self.state();
        let mut folders = vec![self.dir.clone()];
        while let Some(folder) = folders.pop() {
            for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
                let copy = target.join(path.strip_prefix(&self.dir).unwrap());
                if path.is_dir() {
                    std::fs::create_dir(copy).unwrap();
                    folders.push(path);
                    continue;
                }
                let mut bytes = std::fs::read(&path).unwrap();
                let cached = state.cached(&path);
                for (offset, old) in cached.dirty.iter().filter(|_| !survives()).chain(&cached.forgotten) {
                    bytes.iter_mut().skip(*offset as usize).zip(old).for_each(|(byte, old)| *byte = *old);
                }
                std::fs::write(copy, bytes).unwrap();
            }
        }
    }

    fn wait(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.state();
        state.waiting += 1;
        self.freed.wait_while(&mut state, |state| state.hangs);
        state.waiting -= 1;
        match *state {
            State { unplugged: true, .. } => Err(Errno::IO.into()),
            State { read_only: true, .. } => Err(Errno::ROFS.into()),
            _ => Ok(state),
        }
    }
}

impl State {
    fn cached(&mut self, path: &Path) -> &mut Cached {
        let cached = self.files.entry(path.to_owned()).or_default();
        let number = |found: io::Result<std::fs::Metadata>| found.ok().map(|found| found.ino());
        match &cached.file {
            Some(file) if number(file.metadata()) == number(path.metadata()) => {}
            Some(_) => *cached = Cached { file: File::open(path).ok(), ..Cached::default() },
            None => cached.file = File::open(path).ok(),
        }
        cached
    }

    fn sync(&mut self, path: &Path) -> io::Result<()> {
        let fails = match &mut self.failing {
            Some(failing) if failing.path == path && failing.after > 0 => {
                failing.after -= 1;
                false
            }
            Some(failing) if failing.path == path && failing.count > 0 => {
                failing.count -= 1;
                true
            }
            _ => false,
        };
        self.failed_syncs += usize::from(fails);
        if fails { Err(Errno::IO.into()) } else { Ok(()) }
    }
}

impl Cached {
    fn finish(&mut self, outcome: &io::Result<()>) {
        let dirty = std::mem::take(&mut self.dirty);
        if outcome.is_err() {
            self.forgotten.extend(dirty);
        }
    }
}

fn disk_of(path: &Path) -> Option<Arc<BadDisk>> {
    DISKS.lock().iter().filter_map(Weak::upgrade).find(|disk| path.starts_with(&disk.dir))
}

pub fn read(path: &Path, range: Range<u64>) -> io::Result<()> {
    let Some(disk) = disk_of(path) else { return Ok(()) };
    let mut state = disk.state();
    let is_bad = state.cached(path).bad_pages.range(range.start / PAGE * PAGE..range.end).next().is_some();
    if is_bad || state.unplugged { Err(Errno::IO.into()) } else { Ok(()) }
}

pub fn write(path: &Path, range: Range<u64>) -> io::Result<()> {
    let Some(disk) = disk_of(path) else { return Ok(()) };
    let mut state = disk.wait()?;
    let cached = state.cached(path);
    let is_partly_bad =
        |piece: Range<u64>| piece.end - piece.start < PAGE && cached.bad_pages.contains(&(piece.start / PAGE * PAGE));
    if pieces(range.clone(), PAGE).any(is_partly_bad) {
        return Err(Errno::IO.into());
    }
    cached.bad_pages.retain(|page| !range.contains(page));
    for offset in pieces(range, SECTOR).map(|piece| piece.start / SECTOR * SECTOR) {
        let old = cached.forgotten.remove(&offset).unwrap_or_else(|| {
            let mut bytes = vec![0; SECTOR as usize];
            cached.file.iter().for_each(|file| drop(file.read_at(&mut bytes, offset)));
            bytes
        });
        cached.dirty.entry(offset).or_insert(old);
    }
    Ok(())
}

pub fn sync(path: &Path) -> io::Result<()> {
    let Some(disk) = disk_of(path) else { return Ok(()) };
    let mut state = disk.wait()?;
    let outcome = state.sync(path);
    state.cached(path).finish(&outcome);
    outcome
}

pub fn sync_all_under(dir: &Path) -> io::Result<()> {
    let Some(disk) = disk_of(dir) else { return Ok(()) };
    let mut state = disk.wait()?;
    let outcome = state.sync(dir);
    state.files.iter_mut().filter(|(path, _)| path.starts_with(dir)).for_each(|(_, cached)| cached.finish(&outcome));
    outcome
}
