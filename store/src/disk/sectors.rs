//! Reading round unreadable sectors, and writing over them.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use super::copy::FileCopy;
use super::file::{DiskFile, folder_of, is_zero};
use super::{is_full, is_unreadable};

/// The unit of the system's cache. To change part of one, the system must be able to read the rest.
pub const PAGE: u64 = 4096;
const SECTOR: u64 = 512;
/// A disk that takes longer to give up on a page is not asked again for each of its sectors.
const QUICK_FAILURE: Duration = Duration::from_millis(200);
/// How many other places of a file are read to see whether the disk still answers.
const SAMPLES: u64 = 8;
/// With so many of those unreadable, and none that gives data, the fault is the whole disk's.
const FAILED_SAMPLES: u64 = 3;
/// How many names in a folder are looked through for a small file.
const NEARBY_FILES: usize = 64;
/// The most that a pass over a file moves at once.
const STEP_BYTES: u64 = 64 << 10;

/// Cuts `range` at the multiples of `unit`.
pub fn pieces(range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let starts = (range.start / unit * unit..range.end).step_by(unit as usize);
    starts.map(move |start| start.max(range.start)..start.saturating_add(unit).min(range.end))
}

/// The part of `bytes`, which lie at `offset` in a file, that is at `range` there.
pub fn part<'a>(bytes: &'a mut [u8], offset: u64, range: &Range<u64>) -> &'a mut [u8] {
    &mut bytes[(range.start - offset) as usize..(range.end - offset) as usize]
}

/// What a read could not get from the file itself.
#[derive(Default)]
pub struct Unreadable {
    /// The offsets of the pages.
    pub pages: Vec<u64>,
    /// Whether any of it is missing from the copy too, and so reads as zeros.
    pub lost: bool,
}

/// A file in which a bad sector costs only its own bytes, and not even those if there is a copy.
pub struct Sectors {
    pub file: DiskFile,
    copy: Option<Arc<FileCopy>>,
    healed_pages: AtomicU64,
}

impl Sectors {
    pub fn new(file: DiskFile) -> Sectors {
        Sectors { file, copy: None, healed_pages: AtomicU64::new(0) }
    }

    /// Keeps a copy under the extension `copy`.
    pub fn with_copy(file: DiskFile) -> Sectors {
        let copy = FileCopy::open(&file.path().with_extension("copy"));
        Sectors { copy: Some(Arc::new(copy)), ..Sectors::new(file) }
    }

    pub fn healed_pages(&self) -> u64 {
        self.healed_pages.load(Ordering::Relaxed)
    }

    pub fn copy_is_behind(&self) -> bool {
        self.copy.as_ref().is_some_and(|copy| copy.is_behind())
    }

    /// Fills `out`, with zeros past the end. Fails if the whole disk does: that says nothing about what lies on it.
    pub fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<Unreadable> {
        let mut unreadable = Unreadable::default();
        if self.try_read(offset, out)?.is_none() {
            return Ok(unreadable);
        }
        for page in pieces(offset..offset + out.len() as u64, PAGE) {
            let bytes = part(out, offset, &page);
            let Some(error) = self.try_read(page.start, bytes)? else { continue };
            let start = page.start / PAGE * PAGE;
            // Asked again between two looks at the disk, which may have come back or gone meanwhile.
            if !self.disk_answers(start) {
                return Err(error);
            }
            let began = Instant::now();
            if self.try_read(page.start, bytes)?.is_none() {
                continue;
            }
            let quick = began.elapsed() < QUICK_FAILURE;
            let copied = self.copy.as_ref().and_then(|copy| copy.page(start));
            unreadable.lost |= copied.is_none();
            let mut copied = copied.unwrap_or_else(|| vec![0; PAGE as usize]);
            // The sound sectors of the page are newer than the copy, or all that there is.
            for sector in pieces(page.clone(), SECTOR) {
                let bytes = part(bytes, page.start, &sector);
                if !quick || self.try_read(sector.start, bytes)?.is_some() {
                    bytes.copy_from_slice(part(&mut copied, start, &sector));
                }
            }
            if !self.disk_answers(start) {
                return Err(error);
            }
            unreadable.pages.push(start);
        }
        Ok(unreadable)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.healing_edges(offset..offset + bytes.len() as u64, || self.file.write(offset, bytes))?;
        self.copy.iter().for_each(|copy| copy.write(offset, bytes));
        Ok(())
    }

    /// Overwrites with zeros what the file has of `range`. That keeps the blocks.
    pub fn zero(&self, range: Range<u64>) -> io::Result<()> {
        let end = range.end.min(self.file.length()?);
        for piece in pieces(range.start..end, STEP_BYTES).filter(|piece| !piece.is_empty()) {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            // A full disk has no block for a hole, which needs none.
            if let Err(error) = self.write(piece.start, &bytes)
                && !(is_full(&error) && self.file.read(piece.start, &mut bytes).is_ok() && is_zero(&bytes))
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// Zeroes `range`, and gives its blocks back where the file system can.
    pub fn punch(&self, range: Range<u64>) -> io::Result<()> {
        // A hole would not reach the copy.
        if self.copy.is_none() && self.file.punch(range.clone()) { Ok(()) } else { self.zero(range) }
    }

    pub fn set_length(&self, length: u64) -> io::Result<()> {
        self.healing_edges(length..length, || self.file.set_length(length))?;
        self.copy.iter().for_each(|copy| copy.truncate(length));
        Ok(())
    }

    /// After a failure, reads show what the disk has, as far as the system allows.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync().inspect_err(|_| self.file.evict())?;
        self.copy.iter().for_each(FileCopy::sync_soon);
        Ok(())
    }

    /// For a stop, which the copy's own sync would come too late for.
    pub fn sync_copy(&self) {
        self.copy.iter().for_each(|copy| copy.sync());
    }

    /// Writes over the unreadable pages of `range`, which starts at a page, and brings the copy in line.
    pub fn check(&self, range: Range<u64>) -> io::Result<()> {
        let length = self.file.length()?;
        if range.start == 0 {
            self.copy.iter().for_each(|copy| copy.begin_pass(length));
        }
        for piece in pieces(range.start..range.end.min(length), STEP_BYTES).filter(|piece| !piece.is_empty()) {
            let mut bytes = vec![0; (piece.end - piece.start) as usize];
            for page in self.read(piece.start, &mut bytes)?.pages {
                self.heal(page)?;
            }
            self.copy.iter().for_each(|copy| copy.catch_up(piece.start, &bytes));
        }
        Ok(())
    }

    /// Writes the page whole if it is unreadable, which makes a disk use a spare sector. Says whether it was.
    pub fn heal(&self, page: u64) -> io::Result<bool> {
        let length = self.file.length()?;
        let mut bytes = vec![0; PAGE as usize];
        if page >= length || self.read(page, &mut bytes)?.pages.is_empty() {
            return Ok(false);
        }
        tracing::warn!(file = ?self.file.path(), offset = page, "writing over an unreadable sector; check the disk");
        self.file.write(page, &bytes)?;
        // Writing the last page whole has made the file longer.
        if length < page + PAGE {
            self.file.set_length(length)?;
        }
        self.healed_pages.fetch_add(1, Ordering::Relaxed);
        Ok(true)
    }

    /// Makes a change, and once more if it failed on an unreadable page of which it covers only a part.
    fn healing_edges(&self, range: Range<u64>, change: impl Fn() -> io::Result<()>) -> io::Result<()> {
        match change() {
            Err(error) if is_unreadable(&error) => {
                let mut healed = false;
                for edge in [range.start, range.end].into_iter().filter(|edge| !edge.is_multiple_of(PAGE)) {
                    healed |= self.heal(edge / PAGE * PAGE)?;
                }
                if healed { change() } else { Err(error) }
            }
            outcome => outcome,
        }
    }

    /// The error, if it is one that a bad sector would cause.
    fn try_read(&self, offset: u64, out: &mut [u8]) -> io::Result<Option<io::Error>> {
        match self.file.read(offset, out) {
            Ok(filled) => {
                out[filled..].fill(0);
                Ok(None)
            }
            Err(error) if is_unreadable(&error) => Ok(Some(error)),
            Err(error) => Err(error),
        }
    }

    /// Tells a bad sector from a disk that reads nothing, whose data must not be given up.
    fn disk_answers(&self, bad_page: u64) -> bool {
        self.other_pages_answer(bad_page) && self.other_files_answer()
    }

    fn other_pages_answer(&self, bad_page: u64) -> bool {
        let Ok(length) = self.file.length() else { return false };
        let pages = length.div_ceil(PAGE);
        let samples = (0..pages).step_by(pages.div_ceil(SAMPLES).max(1) as usize).map(|page| page * PAGE);
        let mut failures = 0;
        for offset in samples.filter(|offset| *offset != bad_page) {
            let mut bytes = [0; PAGE as usize];
            match self.file.read(offset, &mut bytes) {
                // A hole needs no disk.
                Ok(_) if is_zero(&bytes) => {}
                Ok(_) => return true,
                Err(_) => failures += 1,
            }
        }
        failures < FAILED_SAMPLES
    }

    // Those pages may have come from the cache. The smallest files nearby are cheap to drop from it.
    fn other_files_answer(&self) -> bool {
        let Ok(entries) = folder_of(self.file.path()).read_dir() else { return false };
        let mut others = Vec::new();
        for entry in entries.take(NEARBY_FILES) {
            let Ok(entry) = entry else { return false };
            let length = entry.metadata().map_or(0, |found| if found.is_file() { found.len() } else { 0 });
            if length > 0 && Some(&*entry.file_name()) != self.file.path().file_name() {
                others.push((length, entry.path()));
            }
        }
        others.sort_unstable();
        // Twice, because the first eviction only starts the writing of a page that was changed.
        let answers = |file: DiskFile| {
            (0..2).all(|_| {
                file.evict();
                file.read(0, &mut [0]).is_ok()
            })
        };
        others.is_empty() || others.iter().take(2).any(|(_, path)| DiskFile::open_to_read(path).is_ok_and(answers))
    }
}
