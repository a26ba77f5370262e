//! A file of numbered units of one size. One thread changes it, and any may read.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;

use crate::disk::{PAGE, Sectors, is_full, part};

/// The most that one system call moves. It stays in the processor's cache between the copy and the checksum.
const RUN_BYTES: usize = 288 << 10;
/// The most unreadable pages that wait to be healed. Others are found again.
const UNREADABLE_PAGES: usize = 64 << 10;

pub struct SlotFile {
    pub sectors: Sectors,
    unit_bytes: usize,
    unsynced: AtomicBool,
    erasures: Mutex<Erasures>,
    /// The offsets of the pages that wait to be healed.
    unreadable: Mutex<BTreeSet<u64>>,
}

/// The erasures since the last sync that worked. Records need no such list: one whose sync fails is erased.
#[derive(Default)]
struct Erasures {
    list: Vec<Erasure>,
    /// Whether something failed, so that all must be made again. Reads show them as made.
    must_repeat: bool,
}

#[derive(Clone)]
struct Erasure {
    range: Range<u64>,
    frees_blocks: bool,
}

impl SlotFile {
    pub fn new(sectors: Sectors, unit_bytes: usize) -> SlotFile {
        // A killed process may have left writes in the page cache.
        let unsynced = AtomicBool::new(true);
        SlotFile { sectors, unit_bytes, unsynced, erasures: Mutex::default(), unreadable: Mutex::default() }
    }

    /// The length in units, counting a partial one.
    pub fn units(&self) -> io::Result<u32> {
        u32::try_from(self.sectors.file.length()?.div_ceil(self.unit_bytes as u64)).map_err(io::Error::other)
    }

    /// Splits `items` into runs of adjacent units that suit one call.
    pub fn runs<'a, T>(&self, items: &'a [T], number: fn(&T) -> u32) -> impl Iterator<Item = &'a [T]> + use<'a, T> {
        let most = RUN_BYTES / self.unit_bytes;
        items.chunk_by(move |a, b| number(a).checked_add(1) == Some(number(b))).flat_map(move |run| run.chunks(most))
    }

    /// Reads adjacent units. What lies past the end, or is lost to a bad sector, reads as zeros.
    pub fn read(&self, first: u32, count: usize) -> io::Result<Vec<u8>> {
        let span = self.span(first, count);
        let mut bytes = vec![0; count * self.unit_bytes];
        let pages = self.sectors.read(span.start, &mut bytes)?.pages;
        if !pages.is_empty() {
            let mut unreadable = self.unreadable.lock();
            let room = UNREADABLE_PAGES - unreadable.len();
            unreadable.extend(pages.into_iter().take(room));
        }
        let erasures = self.erasures.lock();
        for erasure in if erasures.must_repeat { &erasures.list[..] } else { &[] } {
            let shared = erasure.range.start.max(span.start)..erasure.range.end.min(span.end);
            if !shared.is_empty() {
                part(&mut bytes, span.start, &shared).fill(0);
            }
        }
        Ok(bytes)
    }

    /// Whether a read has met a bad sector that is yet to be healed.
    pub fn has_unreadable_pages(&self) -> bool {
        !self.unreadable.lock().is_empty()
    }

    /// Whether such a sector shares a page with this unit.
    pub fn is_unreadable(&self, number: u32) -> bool {
        let span = self.span(number, 1);
        self.unreadable.lock().range(span.start / PAGE * PAGE..span.end).next().is_some()
    }

    /// Writes one unit for each item. `fill` must set all its bytes.
    pub fn write_units<T>(&self, items: &[(u32, T)], fill: impl Fn(&mut [u8], u32, &T)) -> io::Result<()> {
        let mut buffer = Vec::new();
        for run in self.runs(items, |(number, _)| *number) {
            buffer.resize(run.len() * self.unit_bytes, 0);
            for (unit, (number, item)) in buffer.chunks_mut(self.unit_bytes).zip(run) {
                fill(unit, *number, item);
            }
            let (first, _) = run[0];
            self.write(first, 0, &buffer)?;
        }
        Ok(())
    }

    /// Writes `bytes`, starting `skip` bytes into a unit.
    pub fn write(&self, number: u32, skip: usize, bytes: &[u8]) -> io::Result<()> {
        self.unsynced.store(true, Ordering::Relaxed);
        self.sectors.write(self.offset(number) + skip as u64, bytes)
    }

    /// Writes units as they read, so that the next sync covers them even if an earlier one failed.
    pub fn rewrite(&self, numbers: &[u32]) -> io::Result<()> {
        let length = self.sectors.file.length()?;
        for run in self.runs(numbers, |number| *number) {
            let mut bytes = self.read(run[0], run.len())?;
            bytes.truncate(length.saturating_sub(self.offset(run[0])).min(RUN_BYTES as u64) as usize);
            match self.write(run[0], 0, &bytes) {
                // What needs a new block is the hole in a torn record.
                Err(error) if is_full(&error) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Overwrites units with zeros, and so keeps their blocks.
    pub fn zero(&self, numbers: &[u32]) -> io::Result<()> {
        self.erase(self.spans(numbers), false)
    }

    /// Overwrites the same part of each unit with zeros.
    pub fn zero_part(&self, numbers: &[u32], part: Range<usize>) -> io::Result<()> {
        let starts = numbers.iter().map(|number| self.offset(*number));
        self.erase(starts.map(|start| start + part.start as u64..start + part.end as u64), false)
    }

    /// Zeroes units, and gives their blocks back where the file system can.
    pub fn punch(&self, numbers: &[u32]) -> io::Result<()> {
        self.erase(self.spans(numbers), true)
    }

    /// Cuts the file to at most `units`.
    pub fn truncate(&self, units: u32) -> io::Result<()> {
        if self.units()? > units {
            self.sectors.set_length(self.offset(units))?;
        }
        Ok(())
    }

    /// Makes all changes so far durable, but for records that a failed sync covered.
    pub fn sync(&self) -> io::Result<()> {
        if self.must_repeat_erasures() {
            let erasures = self.erasures.lock().list.clone();
            self.perform(&erasures)?;
        }
        if self.unsynced.load(Ordering::Relaxed) {
            self.sectors.sync().inspect_err(|_| self.erasures.lock().must_repeat = true)?;
            self.unsynced.store(false, Ordering::Relaxed);
        }
        *self.erasures.lock() = Erasures::default();
        Ok(())
    }

    /// Makes good what failed before, and heals the bad sectors that reads have met. Must precede new records.
    pub fn repair(&self) -> io::Result<()> {
        if self.must_repeat_erasures() {
            self.sync()?;
        }
        let pages = std::mem::take(&mut *self.unreadable.lock());
        for page in pages {
            self.unsynced.store(true, Ordering::Relaxed);
            // One sector that takes no write must not stop all others.
            if let Err(error) = self.sectors.heal(page) {
                tracing::warn!(%error, "cannot write over an unreadable sector");
            }
        }
        Ok(())
    }

    /// The free bytes of the file system, if it tells.
    pub fn available_bytes(&self) -> u64 {
        self.sectors.file.available_bytes()
    }

    fn must_repeat_erasures(&self) -> bool {
        self.erasures.lock().must_repeat
    }

    fn erase(&self, ranges: impl Iterator<Item = Range<u64>>, frees_blocks: bool) -> io::Result<()> {
        let new: Vec<_> = ranges.map(|range| Erasure { range, frees_blocks }).collect();
        self.erasures.lock().list.extend_from_slice(&new);
        self.perform(&new).inspect_err(|_| self.erasures.lock().must_repeat = true)
    }

    fn perform(&self, erasures: &[Erasure]) -> io::Result<()> {
        erasures.iter().cloned().try_for_each(|Erasure { range, frees_blocks }| {
            self.unsynced.store(true, Ordering::Relaxed);
            if frees_blocks { self.sectors.punch(range) } else { self.sectors.zero(range) }
        })
    }

    fn spans(&self, numbers: &[u32]) -> impl Iterator<Item = Range<u64>> {
        numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| self.span(run[0], run.len()))
    }

    fn span(&self, first: u32, count: usize) -> Range<u64> {
        self.offset(first)..self.offset(first) + (count * self.unit_bytes) as u64
    }

    fn offset(&self, number: u32) -> u64 {
        u64::from(number) * self.unit_bytes as u64
    }
}
