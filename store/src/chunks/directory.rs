//! The files of a chunk store, their lock, and the room that they may take.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use super::place::{Area, CELL_BYTES, SLOT_BYTES};
use super::slot_file::SlotFile;
use crate::capacity::Capacity;
use crate::disk::{DiskFile, Format, Reserve, Result, Sectors, UNREADABLE};

const FORMAT: &str = "skep-store 1";

pub struct Directory {
    pub slots: SlotFile,
    /// With a copy, since the loss of one cell costs all the chunks of its lease.
    pub cells: SlotFile,
    pub index: PathBuf,
    pub capacity: Arc<Capacity>,
    pub reserve: OnceLock<Reserve>,
    damaged_chunks: AtomicU64,
    /// Holds the generation of the last checkpoint.
    checkpoint: Sectors,
    format: Format,
    lock: Arc<File>,
}

impl Directory {
    /// Needs no write to succeed, if the store exists.
    pub fn open(dir: &Path, capacity_bytes: Option<u64>) -> Result<Directory> {
        fs::create_dir_all(dir)?;
        let format = Format::check(&dir.join("format"), FORMAT)?;
        let lock = format.sectors.file.lock()?;
        let open = |name| DiskFile::open(&dir.join(name));
        Ok(Directory {
            slots: SlotFile::new(Sectors::new(open("chunks.slots")?), SLOT_BYTES),
            cells: SlotFile::new(Sectors::with_copy(open("leases.slots")?), CELL_BYTES),
            index: dir.join("index.redb"),
            capacity: Arc::new(Capacity::new(capacity_bytes)),
            reserve: OnceLock::new(),
            damaged_chunks: AtomicU64::new(0),
            checkpoint: Sectors::new(open("checkpoint")?),
            format,
            lock,
        })
    }

    /// Makes the files and their names durable.
    pub fn make_durable(&self) -> io::Result<()> {
        for sectors in [&self.slots.sectors, &self.cells.sectors, &self.checkpoint] {
            sectors.file.writable_handle()?;
        }
        self.format.make_durable()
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

    /// A lower bound for the index's generation, unless it is unreadable. It exposes an index that has gone back in
    /// time.
    pub fn noted_generation(&self) -> io::Result<Option<u64>> {
        let mut bytes = [0; 8];
        let lost = self.checkpoint.read(0, &mut bytes)?.lost;
        Ok((!lost).then_some(u64::from_le_bytes(bytes)))
    }

    /// Needs no sync and may fail, because an older value is still a lower bound.
    pub fn note_generation(&self, generation: u64) {
        let _ = self.checkpoint.write(0, &generation.to_le_bytes());
    }

    /// Makes every index before `generation` outdated, for good. Needs no room.
    pub fn demand_generation(&self, generation: u64) -> io::Result<()> {
        self.checkpoint.write(0, &generation.to_le_bytes())?;
        self.checkpoint.sync()
    }

    /// Chunks and holdings dropped as damaged since it was opened, and bad sectors in the files without chunks.
    pub fn damaged_chunks(&self) -> u64 {
        let healed_pages = self.cells.sectors.healed_pages() + self.format.sectors.healed_pages();
        self.damaged_chunks.load(Ordering::Relaxed) + healed_pages
    }

    pub fn count_damaged(&self, count: u64) {
        self.damaged_chunks.fetch_add(count, Ordering::Relaxed);
    }

    /// Says why the index is given up.
    pub fn note_damaged_index(&self, cause: &str) {
        tracing::warn!(cause, "rebuilding the store's index");
        self.count_damaged(cause.contains(UNREADABLE).into());
    }

    /// Lets another store open the directory while this handle lives on.
    pub fn unlock(&self) {
        let _ = self.lock.unlock();
    }
}
