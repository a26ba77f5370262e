//! The files of a store, its lock and its format version.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use super::fault::{Fault, Result};
use super::record::{Area, CELL_BYTES, SLOT_BYTES};
use super::slot_file::SlotFile;

const FORMAT: &str = "skep-store 1";

pub(super) struct Directory {
    pub slots: SlotFile,
    pub cells: SlotFile,
    pub index: PathBuf,
    damaged_chunks: AtomicU64,
    checkpoint: File,
    /// Also the lock.
    format: File,
}

impl Directory {
    pub fn open(dir: &Path) -> Result<Directory> {
        fs::create_dir_all(dir)?;
        let format = open_private(&dir.join("format"))?;
        format.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fault::Io("it is already in use".into()),
            TryLockError::Error(error) => error.into(),
        })?;
        check_format(&format, FORMAT)?;
        let directory = Directory {
            slots: SlotFile::new(open_private(&dir.join("chunks.slots"))?, SLOT_BYTES),
            cells: SlotFile::new(open_private(&dir.join("leases.slots"))?, CELL_BYTES),
            index: dir.join("index.redb"),
            damaged_chunks: AtomicU64::new(0),
            checkpoint: open_private(&dir.join("checkpoint"))?,
            format,
        };
        sync_name(&dir.join("format"))?;
        sync_name(dir)?;
        Ok(directory)
    }

    pub fn file(&self, area: Area) -> &SlotFile {
        match area {
            Area::Slots => &self.slots,
            Area::Cells => &self.cells,
        }
    }

    /// Cells go first, so that no chunk is durable before its lease.
    pub fn sync(&self) -> io::Result<()> {
        self.cells.sync()?;
        self.slots.sync()
    }

    /// A lower bound for the index's generation. It exposes an index that has gone back in time.
    pub fn noted_generation(&self) -> u64 {
        let mut bytes = [0; 8];
        self.checkpoint.read_exact_at(&mut bytes, 0).map_or(0, |()| u64::from_le_bytes(bytes))
    }

    /// Needs no sync and may fail, because an older value is still a lower bound.
    pub fn note_generation(&self, generation: u64) {
        let _ = self.checkpoint.write_all_at(&generation.to_le_bytes(), 0);
    }

    /// Makes every index before `generation` outdated, for good. Needs no room.
    pub fn demand_generation(&self, generation: u64) -> io::Result<()> {
        self.checkpoint.write_all_at(&generation.to_le_bytes(), 0)?;
        self.checkpoint.sync_data()
    }

    /// Chunks and holdings dropped as damaged since it was opened.
    pub fn damaged_chunks(&self) -> u64 {
        self.damaged_chunks.load(Ordering::Relaxed)
    }

    pub fn count_damaged(&self, count: u64) {
        self.damaged_chunks.fetch_add(count, Ordering::Relaxed);
    }

    /// Lets another store open the directory while this handle lives on.
    pub fn unlock(&self) {
        let _ = self.format.unlock();
    }
}

/// Refuses a version marker other than `expected`, and fills in an empty one.
pub(super) fn check_format(format: &File, expected: &str) -> Result<()> {
    let mut found = Vec::new();
    format.take(64).read_to_end(&mut found)?;
    if found.is_empty() {
        format.write_all_at(format!("{expected}\n").as_bytes(), 0)?;
        format.sync_data()?;
    } else if found.trim_ascii() != expected.as_bytes() {
        let found = found.trim_ascii().escape_ascii();
        return Err(Fault::Io(format!(
            "its format is \"{found}\", and this Skep reads only \"{expected}\"; run the version that wrote it"
        )));
    }
    Ok(())
}

/// Opens a file, or creates it for its owner alone.
pub(super) fn open_private(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Makes the names in the directory that contains `path` durable.
pub(super) fn sync_name(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
