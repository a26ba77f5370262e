//! A file of numbered units of one size.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering};

/// The most that one system call moves. It stays in the processor's cache between the copy and the checksum.
const RUN_BYTES: usize = 288 << 10;

pub(super) struct SlotFile {
    file: File,
    unit_bytes: usize,
    unsynced: AtomicBool,
}

impl SlotFile {
    pub fn new(file: File, unit_bytes: usize) -> SlotFile {
        // A killed process may have left writes in the page cache.
        SlotFile { file, unit_bytes, unsynced: AtomicBool::new(true) }
    }

    /// The length in units, counting a partial one.
    pub fn units(&self) -> io::Result<u32> {
        u32::try_from(self.file.metadata()?.len().div_ceil(self.unit_bytes as u64)).map_err(io::Error::other)
    }

    /// Splits `items` into runs of adjacent units that suit one call.
    pub fn runs<'a, T>(&self, items: &'a [T], number: fn(&T) -> u32) -> impl Iterator<Item = &'a [T]> + use<'a, T> {
        let most = RUN_BYTES / self.unit_bytes;
        items.chunk_by(move |a, b| number(a).checked_add(1) == Some(number(b))).flat_map(move |run| run.chunks(most))
    }

    /// Reads adjacent units. What lies past the end reads as zeros.
    pub fn read(&self, first: u32, count: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; count * self.unit_bytes];
        let mut filled = 0;
        while filled < bytes.len() {
            match self.file.read_at(&mut bytes[filled..], self.offset(first) + filled as u64) {
                Ok(0) => break,
                Ok(read) => filled += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(bytes)
    }

    /// Writes one unit for each item. `fill` must set all its bytes.
    pub fn write_units<T>(&self, items: &[(u32, T)], fill: impl Fn(&mut [u8], u32, &T)) -> io::Result<()> {
        let mut buffer = Vec::new();
        for run in self.runs(items, |item| item.0) {
            buffer.resize(run.len() * self.unit_bytes, 0);
            for (unit, (number, item)) in buffer.chunks_mut(self.unit_bytes).zip(run) {
                fill(unit, *number, item);
            }
            self.write(run[0].0, 0, &buffer)?;
        }
        Ok(())
    }

    /// Writes `bytes`, starting `skip` bytes into a unit.
    pub fn write(&self, number: u32, skip: usize, bytes: &[u8]) -> io::Result<()> {
        self.unsynced.store(true, Ordering::Relaxed);
        self.file.write_all_at(bytes, self.offset(number) + skip as u64)
    }

    /// Overwrites units with zeros, and so keeps their blocks.
    pub fn zero(&self, numbers: &[u32]) -> io::Result<()> {
        self.runs(numbers, |number| *number)
            .try_for_each(|run| self.write(run[0], 0, &vec![0; run.len() * self.unit_bytes]))
    }

    /// Zeroes units, and gives their blocks back where the file system can.
    pub fn punch(&self, numbers: &[u32]) -> io::Result<()> {
        for run in numbers.chunk_by(|a, b| a.checked_add(1) == Some(*b)) {
            self.unsynced.store(true, Ordering::Relaxed);
            if !punch_hole(&self.file, self.offset(run[0]), (run.len() * self.unit_bytes) as u64) {
                self.zero(run)?;
            }
        }
        Ok(())
    }

    /// Cuts the file to at most `units`.
    pub fn truncate(&self, units: u32) -> io::Result<()> {
        if self.units()? > units {
            self.file.set_len(self.offset(units))?;
        }
        Ok(())
    }

    /// Makes all changes so far durable.
    pub fn sync(&self) -> io::Result<()> {
        if self.unsynced.load(Ordering::Relaxed) {
            self.file.sync_data()?;
            self.unsynced.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The free bytes of the file system, if it tells.
    pub fn available_bytes(&self) -> u64 {
        available_bytes(rustix::fs::fstatvfs(&self.file).ok())
    }

    fn offset(&self, number: u32) -> u64 {
        u64::from(number) * self.unit_bytes as u64
    }
}

/// The free bytes of a file system, if it tells.
pub(super) fn available_bytes(stats: Option<rustix::fs::StatVfs>) -> u64 {
    stats.filter(|stats| stats.f_blocks > 0).map_or(u64::MAX, |stats| stats.f_bavail.saturating_mul(stats.f_frsize))
}

#[cfg(target_os = "linux")]
pub(super) fn punch_hole(file: &File, offset: u64, bytes: u64) -> bool {
    use rustix::fs::{FallocateFlags, fallocate};
    fallocate(file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, bytes).is_ok()
}

#[cfg(not(target_os = "linux"))]
pub(super) fn punch_hole(_: &File, _: u64, _: u64) -> bool {
    false
}
