//! The file under a redb database: the index or the notebook.
//!
//! redb writes when it opens and when it closes. Here its writes are buffered in memory until [`DatabaseFile::flush`],
//! so a database opens and serves on a disk that takes none. After a failure they are buffered for good, and the
//! database must be opened anew. Every commit has two phases, so all that a failed sync can leave in doubt is the
//! header, which the next opening writes again.
//!
//! redb also doubles its file whenever it runs out of pages, which would carry a full store past its capacity. For the
//! index that length is only noted in a first page, and the file grows as pages are written.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::{fmt, fs};

use parking_lot::RwLock;
use redb::{BackendError, StorageBackend};

use super::{DiskFile, PAGE, Sectors, is_unreadable, part, pieces, sync_name};

/// The cause of the damage, if it is a bad sector.
pub const UNREADABLE: &str = "a sector is unreadable";

#[derive(Clone)]
pub struct DatabaseFile(Arc<Inner>);

struct Inner {
    sectors: Sectors,
    /// Where redb's bytes begin: after a page with the length, which is whole so that its pages stay aligned, or at 0.
    start: u64,
    /// The length that redb asked for.
    length: AtomicU64,
    /// Whether an older file is yet to be removed.
    replaces: AtomicBool,
    /// Whether this file is new, and was never flushed.
    new: AtomicBool,
    /// `None` while writes go straight to the disk.
    buffer: RwLock<Option<Buffer>>,
}

#[derive(Default)]
struct Buffer {
    steps: VecDeque<Step>,
    /// What reads must show, by offset.
    pages: BTreeMap<u64, Vec<u8>>,
}

#[derive(Clone)]
enum Step {
    Write(u64, Arc<[u8]>),
    Length(u64),
    Sync,
}

impl DatabaseFile {
    pub fn notebook(sectors: Sectors) -> io::Result<DatabaseFile> {
        let length = sectors.file.length()?;
        Ok(DatabaseFile::with(sectors, 0, length))
    }

    pub fn index(path: &Path) -> io::Result<DatabaseFile> {
        let sectors = Sectors::new(DiskFile::open_to_read(path)?);
        // The length, then its complement as a check.
        let mut length = [[0; 8]; 2];
        if sectors.read(0, length.as_flattened_mut())?.lost {
            return Err(invalid(UNREADABLE));
        }
        if length[0] != length[1].map(|byte| !byte) {
            return Err(invalid("its length fails its check"));
        }
        Ok(DatabaseFile::with(sectors, PAGE, u64::from_le_bytes(length[0])))
    }

    /// An empty index, which takes the place of any other at the first flush.
    pub fn new_index(path: &Path) -> DatabaseFile {
        let file = DatabaseFile::with(Sectors::new(DiskFile::absent(path)), PAGE, 0);
        file.0.replaces.store(true, Ordering::Relaxed);
        file.0.new.store(true, Ordering::Relaxed);
        file
    }

    fn with(sectors: Sectors, start: u64, length: u64) -> DatabaseFile {
        // The length may be one that a failed sync covered.
        let buffer = RwLock::new(Some(Buffer { steps: [Step::Length(length)].into(), ..Buffer::default() }));
        let length = AtomicU64::new(length);
        DatabaseFile(Arc::new(Inner { sectors, start, length, replaces: false.into(), new: false.into(), buffer }))
    }

    pub fn sectors(&self) -> &Sectors {
        &self.0.sectors
    }

    pub fn path(&self) -> &Path {
        self.0.sectors.file.path()
    }

    /// Whether the disk has no index that a start could believe.
    pub fn is_unwritten(&self) -> bool {
        self.0.new.load(Ordering::Relaxed) && !self.0.replaces.load(Ordering::Relaxed)
    }

    /// Keeps further writes in memory, until the next flush.
    pub fn buffer_writes(&self) {
        self.0.buffer.write().get_or_insert_default();
    }

    /// Makes the buffered writes and syncs in their order, and lets later ones through. Says whether there were any.
    ///
    /// A failed flush may be tried again, and then repeats all since the last sync that worked.
    pub fn flush(&self) -> io::Result<bool> {
        let Some(steps) = self.0.buffer.read().as_ref().map(|buffer| buffer.steps.clone()) else { return Ok(false) };
        let path = self.path();
        if self.0.replaces.load(Ordering::Relaxed) {
            match fs::remove_file(path) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                // If a power cut brought it back, it would not know where later records lie.
                _ => sync_name(path)?,
            }
            self.0.replaces.store(false, Ordering::Relaxed);
        }
        let mut unsynced = 0;
        for step in steps {
            self.perform(&step)?;
            unsynced += 1;
            if let (Step::Sync, Some(buffer)) = (step, &mut *self.0.buffer.write()) {
                buffer.steps.drain(..std::mem::take(&mut unsynced));
            }
        }
        if self.0.new.load(Ordering::Relaxed) {
            sync_name(path)?;
            self.0.new.store(false, Ordering::Relaxed);
        }
        *self.0.buffer.write() = None;
        Ok(true)
    }

    fn perform(&self, step: &Step) -> io::Result<()> {
        let Inner { sectors, start, .. } = &*self.0;
        match *step {
            Step::Write(offset, ref bytes) => sectors.write(offset.saturating_add(*start), bytes),
            Step::Length(length) if *start == 0 => sectors.set_length(length),
            Step::Length(length) => {
                sectors.write(0, [length, !length].map(u64::to_le_bytes).as_flattened())?;
                let is_longer = sectors.file.length()?.saturating_sub(*start) > length;
                if is_longer { sectors.set_length(length + start) } else { Ok(()) }
            }
            Step::Sync => sectors.sync(),
        }
    }

    fn is_buffering(&self) -> bool {
        self.0.buffer.read().is_some()
    }

    fn submit(&self, step: Step) -> io::Result<()> {
        if let Some(buffer) = &mut *self.0.buffer.write() {
            buffer.steps.push_back(step);
            return Ok(());
        }
        self.perform(&step).inspect_err(|_| self.buffer_writes())
    }

    fn buffered_page(&self, offset: u64) -> Option<Vec<u8>> {
        self.0.buffer.read().as_ref()?.pages.get(&offset).cloned()
    }

    /// Returns how much of `out` the file has.
    fn read_file(&self, offset: u64, out: &mut [u8]) -> io::Result<usize> {
        let offset = offset.saturating_add(self.0.start);
        match self.0.sectors.file.read(offset, out) {
            Err(error) if is_unreadable(&error) => {
                let unreadable = self.0.sectors.read(offset, out)?;
                // Only the check at an opening can tell whether the copy gave the right bytes.
                let believed = unreadable.pages.is_empty() || (!unreadable.lost && self.is_buffering());
                if believed && !unreadable.pages.is_empty() {
                    tracing::warn!(file = ?self, offset, "a sector is unreadable, so its copy is used; check the disk");
                }
                if believed { Ok(out.len()) } else { Err(invalid(UNREADABLE)) }
            }
            outcome => outcome,
        }
    }

    // redb reads only pages that it has written, so a read past the end means that the file was cut.
    fn read_exactly(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        if self.read_file(offset, out)? < out.len() { Err(ErrorKind::UnexpectedEof.into()) } else { Ok(()) }
    }
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}

impl StorageBackend for DatabaseFile {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.length.load(Ordering::Relaxed))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if !self.is_buffering() {
            return Ok(self.read_exactly(offset, out)?);
        }
        for piece in pieces(offset..offset.saturating_add(out.len() as u64), PAGE) {
            let start = piece.start / PAGE * PAGE;
            match self.buffered_page(start) {
                Some(mut page) => part(out, offset, &piece).copy_from_slice(part(&mut page, start, &piece)),
                None => self.read_exactly(piece.start, part(out, offset, &piece))?,
            }
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        self.submit(Step::Length(length))?;
        self.0.length.store(length, Ordering::Relaxed);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.submit(Step::Sync)?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if !self.is_buffering() {
            let written = self.0.sectors.write(offset.saturating_add(self.0.start), data);
            return Ok(written.inspect_err(|_| self.buffer_writes())?);
        }
        for piece in pieces(offset..offset.saturating_add(data.len() as u64), PAGE) {
            let start = piece.start / PAGE * PAGE;
            let mut page = vec![0; PAGE as usize];
            match self.buffered_page(start) {
                Some(buffered) => page = buffered,
                None if piece.end - piece.start < PAGE => drop(self.read_file(start, &mut page)?),
                None => {}
            }
            let bytes = &data[(piece.start - offset) as usize..(piece.end - offset) as usize];
            part(&mut page, start, &piece).copy_from_slice(bytes);
            self.0.buffer.write().get_or_insert_default().pages.insert(start, page);
        }
        Ok(self.submit(Step::Write(offset, data.into()))?)
    }
}

impl fmt::Debug for DatabaseFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path().fmt(f)
    }
}
