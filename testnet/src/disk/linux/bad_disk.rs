//! One bad disk: its files, its present faults, and the requests that wait for it.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use fuser::Errno;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::file::{File, PAGE_BYTES, SECTOR_BYTES};
use super::tree::{Result, Tree};
use crate::disk::messages::DiskCommand;
use crate::disk::{BadSector, DiskFault, Part};

/// 2 GiB, all of it in the keeper's memory.
pub(super) const PAGES: u64 = 1 << 19;
/// If whoever began a power cut has not finished it by then, the disk carries on.
const FAILING_POWER: Duration = Duration::from_secs(30);
const MOST_COPIES: usize = 64;
/// How often each part gets a bad sector, of those that a disk has.
const ODDS: [(Part, usize); 5] =
    [(Part::Chunks, 6), (Part::Index, 1), (Part::Notebook, 1), (Part::Drive, 1), (Part::Ledger, 1)];

/// What a request asks of the disk itself.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Access {
    /// The cache can answer.
    Nothing,
    Read,
    Change,
    Sync,
}

/// Gets the disk, or else the error to reply with.
type Work = Box<dyn FnOnce(Result<&mut BadDisk>) + Send>;

struct Waiting {
    access: Access,
    thread: u32,
    work: Work,
}

pub(super) struct BadDisk {
    pub tree: Tree,
    node: usize,
    /// The inode of the data directory.
    top: u64,
    usable_pages: u64,
    is_read_only: bool,
    is_hung: bool,
    fails_next_sync: bool,
    power_fails_until: Option<Instant>,
    /// Each thread waits for one request at most, which bounds these.
    waiting: Vec<Waiting>,
    copies: BTreeMap<usize, Tree>,
}

/// A page that could go bad.
struct Target<'a> {
    file: &'a PathBuf,
    inode: u64,
    offset: u64,
}

impl BadDisk {
    pub fn new(node: usize, tree: Tree, top: u64) -> BadDisk {
        BadDisk {
            tree,
            node,
            top,
            usable_pages: PAGES,
            is_read_only: false,
            is_hung: false,
            fails_next_sync: false,
            power_fails_until: None,
            waiting: Vec::new(),
            copies: BTreeMap::new(),
        }
    }

    pub fn top(&self) -> u64 {
        self.top
    }

    pub fn free_pages(&self) -> u64 {
        self.usable_pages.saturating_sub(self.tree.used_pages())
    }

    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// Does a thread's `work` now, or when the disk answers again.
    pub fn submit(&mut self, access: Access, thread: u32, work: Work) {
        let is_power_failing = self.power_fails_until.is_some_and(|end| Instant::now() < end);
        if (self.is_hung && access != Access::Nothing) || (is_power_failing && access == Access::Sync) {
            self.waiting.push(Waiting { access, thread, work });
        } else if self.is_read_only && matches!(access, Access::Change | Access::Sync) {
            work(Err(Errno::EROFS));
        } else {
            work(Ok(self));
        }
    }

    /// Takes up the requests that wait. A killed thread cannot end before it has an answer, so it gets an error.
    pub fn resume(&mut self) {
        for waiting in std::mem::take(&mut self.waiting) {
            if is_killed(waiting.thread) {
                (waiting.work)(Err(Errno::EIO));
            } else {
                self.submit(waiting.access, waiting.thread, waiting.work);
            }
        }
    }

    pub fn sync(&mut self, inodes: &[u64]) -> Result {
        let has_data = |inode: &u64| self.tree.file(*inode).is_ok_and(File::has_data_to_write);
        let failing = inodes.iter().copied().find(has_data).filter(|_| self.fails_next_sync);
        for inode in inodes.iter().copied().filter(|inode| Some(*inode) != failing) {
            self.tree.sync(inode)?;
        }
        let Some(failing) = failing else { return Ok(()) };
        self.fails_next_sync = false;
        self.tree.change_file(failing, |file| {
            file.fail_sync();
            Err(Errno::EIO)
        })
    }

    /// Returns the sectors that have gone bad by it.
    pub fn handle(&mut self, order: DiskCommand, rng: &mut ChaCha8Rng) -> std::result::Result<Vec<BadSector>, String> {
        match order {
            DiskCommand::Harm(DiskFault::BadSectors { count, part }) => return self.spoil(count, part, rng),
            DiskCommand::Harm(DiskFault::FsyncFails) => self.fails_next_sync = true,
            DiskCommand::Harm(DiskFault::Evict) => self.evict(),
            DiskCommand::Harm(DiskFault::Full) => {
                self.tree.collect_garbage();
                self.usable_pages = self.tree.used_pages();
            }
            DiskCommand::Harm(DiskFault::ReadOnly) => self.is_read_only = true,
            DiskCommand::Harm(DiskFault::Hang) => self.is_hung = true,
            DiskCommand::Relieve => self.relieve(),
            DiskCommand::FailPower => self.power_fails_until = Some(Instant::now() + FAILING_POWER),
            DiskCommand::CutPower => {
                self.tree.cut_power(rng);
                self.power_fails_until = None;
            }
            DiskCommand::Copy { label } if self.copies.len() >= MOST_COPIES && !self.copies.contains_key(&label) => {
                return Err(format!("node {} has {MOST_COPIES} copies of its disk: replace one of them", self.node));
            }
            DiskCommand::Copy { label } => drop(self.copies.insert(label, self.tree.copy())),
            DiskCommand::FindCopy { label } | DiskCommand::RollBack { label } => {
                let missing = || format!("node {} has no copy of its disk: take one with `copy` first", self.node);
                let copy = self.copies.get(&label).ok_or_else(missing)?;
                if matches!(order, DiskCommand::RollBack { .. }) {
                    self.tree.roll_back(copy);
                }
            }
        }
        Ok(Vec::new())
    }

    pub fn heal(&mut self) {
        self.tree.files_mut().for_each(File::mend);
        self.relieve();
    }

    fn relieve(&mut self) {
        self.usable_pages = PAGES;
        self.is_read_only = false;
        self.is_hung = false;
        self.fails_next_sync = false;
        self.evict();
        self.resume();
    }

    fn evict(&mut self) {
        self.tree.files_mut().for_each(File::evict);
        self.tree.collect_garbage();
    }

    fn spoil(
        &mut self,
        count: usize,
        part: Option<Part>,
        rng: &mut ChaCha8Rng,
    ) -> std::result::Result<Vec<BadSector>, String> {
        let paths = self.tree.walk(self.top);
        let odds = ODDS.into_iter().filter(|(listed, _)| part.is_none_or(|part| part == *listed));
        let mut pools: Vec<_> = odds.map(|(part, odds)| (self.targets(&paths, part), odds)).collect();
        let mut spoilt = Vec::new();
        while spoilt.len() < count {
            pools.retain(|(targets, _)| !targets.is_empty());
            let lots: Vec<usize> = pools.iter().enumerate().flat_map(|(pool, (_, odds))| vec![pool; *odds]).collect();
            let Some(pool) = lots.choose(rng) else { break };
            let (targets, _) = &mut pools[*pool];
            let target = targets.swap_remove(rng.random_range(0..targets.len()));
            let spoil = |file: &mut File| {
                file.spoil(target.offset);
                Ok(file.length().saturating_sub(target.offset).clamp(1, PAGE_BYTES).div_ceil(SECTOR_BYTES))
            };
            let sectors = self.tree.change_file(target.inode, spoil).unwrap_or(1);
            let offset = target.offset + rng.random_range(0..sectors) * SECTOR_BYTES;
            spoilt.push(BadSector { node: self.node, file: target.file.clone(), offset });
        }
        if spoilt.is_empty() {
            return Err(format!("node {} has nothing there for a bad sector to lie in: store something", self.node));
        }
        Ok(spoilt)
    }

    fn targets<'a>(&self, paths: &'a [(PathBuf, u64)], part: Part) -> Vec<Target<'a>> {
        let mut targets = Vec::new();
        for (file, inode) in paths.iter().filter(|(path, _)| Part::of(path) == Some(part)) {
            let offsets = self.tree.file(*inode).into_iter().flat_map(File::spoilable);
            targets.extend(offsets.map(|offset| Target { file, inode: *inode, offset }));
        }
        targets
    }
}

/// A process that exits sends SIGKILL to its other threads too.
fn is_killed(thread: u32) -> bool {
    const SIGKILL_BIT: u64 = 1 << 8;
    let status = std::fs::read_to_string(format!("/proc/{thread}/status")).unwrap_or_default();
    let mut pending = status.lines().filter_map(|line| line.strip_prefix("SigPnd:").or(line.strip_prefix("ShdPnd:")));
    pending.any(|mask| u64::from_str_radix(mask.trim(), 16).is_ok_and(|mask| mask & SIGKILL_BIT != 0))
}
