//! Keeps the notebook's redb file open through the failures of its disk.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};
use redb::{Database, StorageBackend};

use crate::disk::{DatabaseFile, DiskFile, Fault, Need, Reserve, Result, Sectors, UNREADABLE};
use crate::disk::{drop_guarded, guarded, open_private, run_with_deadline, sync_name};

/// redb's cache, which is part of an idle node's memory.
const CACHE_BYTES: usize = 512 << 10;
/// How long closing may take. It saves nothing that the next opening needs.
const CLOSE_DEADLINE: Duration = Duration::from_secs(3);
/// The least time between two tries to bring a copy that fell behind up to date.
const COPY_PAUSE: Duration = Duration::from_secs(60);
/// How long a call that would open the file anew waits for the lock before it looks whether another has done so.
const REOPEN_WAIT: Duration = Duration::from_millis(10);

pub(super) struct NotebookFile {
    pub reserve: OnceLock<Reserve>,
    path: PathBuf,
    /// `None` if it could not be opened anew. Locked for writing only to do that, which writes nothing to the disk.
    opened: RwLock<Option<Opened>>,
    last_check: Mutex<Instant>,
    lock: Arc<File>,
}

struct Opened {
    database: Database,
    file: DatabaseFile,
    /// Tells one opening from the next.
    token: Arc<()>,
}

impl NotebookFile {
    pub fn open(path: &Path) -> Result<NotebookFile> {
        if !path.try_exists()? {
            guarded(|| create(path))?;
        }
        let lock = DiskFile::open(path)?.lock()?;
        let notebook = NotebookFile {
            reserve: OnceLock::new(),
            path: path.to_owned(),
            opened: RwLock::new(Some(open(path)?)),
            last_check: Mutex::new(Instant::now()),
            lock,
        };
        if let Err(fault) = notebook.with_opened(|opened| notebook.prepare(opened)) {
            tracing::warn!(?fault, "the notebook can be read but not written");
        }
        Ok(notebook)
    }

    pub fn read<T>(&self, work: impl Fn(&Database) -> Result<T>) -> Result<T> {
        // The error may have been another call's, or a bad sector for which an opening asks the copy.
        self.attempt(|opened| work(&opened.database)).or_else(|_| self.attempt(|opened| work(&opened.database)))
    }

    /// One at a time. A change that fails is made again from the start, so it must be one that can be repeated.
    pub fn change(&self, need: Need, work: impl Fn(&Database) -> Result<()>) -> Result<()> {
        let reserve = self.reserve.get();
        let mut retried = false;
        loop {
            // A failure to prepare leaves the database sound, and so costs no opening.
            let outcome = self.attempt(|opened| match self.prepare(opened) {
                Ok(()) => work(&opened.database).map(Ok),
                Err(fault) => Ok(Err(fault)),
            });
            match outcome.flatten() {
                Ok(()) => break,
                Err(Fault::Full) if reserve.is_some_and(|reserve| reserve.spend(need)) => {}
                Err(Fault::Io(_) | Fault::Damaged(_)) if !retried => retried = true,
                Err(fault) => return Err(fault),
            }
        }
        reserve.into_iter().for_each(Reserve::fill);
        Ok(())
    }

    /// Makes what the opening found durable, heals bad sectors, and brings the copy up to date.
    fn prepare(&self, opened: &Opened) -> Result<()> {
        let sectors = opened.file.sectors();
        let mut last_check = self.last_check.lock();
        if opened.file.flush()? || (sectors.copy_is_behind() && last_check.elapsed() > COPY_PAUSE) {
            *last_check = Instant::now();
            if let Err(error) = sectors.check(0..u64::MAX) {
                tracing::warn!(%error, "cannot check the notebook's sectors");
            }
        }
        Ok(())
    }

    /// Runs `work`. After an error redb refuses everything, so the next call gets a new opening.
    fn attempt<T>(&self, work: impl FnOnce(&Opened) -> Result<T>) -> Result<T> {
        let mut used = None;
        let outcome = self.with_opened(|opened| {
            used = Some(opened.token.clone());
            work(opened)
        });
        if outcome.is_err()
            && let Some(used) = used
        {
            let mut current = self.opened.write();
            if let Some(failed) = current.take_if(|opened| Arc::ptr_eq(&opened.token, &used)) {
                failed.file.buffer_writes();
                drop_guarded(failed);
            }
        }
        outcome
    }

    /// Runs `work`, after opening the file anew if need be.
    fn with_opened<T>(&self, work: impl FnOnce(&Opened) -> Result<T>) -> Result<T> {
        loop {
            if let Some(opened) = &*self.opened.read() {
                return guarded(|| work(opened));
            }
            // Others may be opening it too, and one of them may go on to a write that hangs.
            if let Some(mut current) = self.opened.try_write_for(REOPEN_WAIT)
                && current.is_none()
            {
                *current = Some(open(&self.path)?);
            }
        }
    }
}

// Under another name first, so that a crash cannot leave half a file.
fn create(path: &Path) -> Result<()> {
    let draft = path.with_added_extension("new");
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    open_private(&draft)?.set_len(0)?;
    Database::builder().set_cache_size(CACHE_BYTES).create(&draft)?.close()?;
    fs::rename(&draft, path)?;
    Ok(sync_name(path)?)
}

fn open(path: &Path) -> Result<Opened> {
    let opened = guarded(|| {
        let file = DatabaseFile::notebook(Sectors::with_copy(DiskFile::open_to_read(path)?))?;
        // A blank file has been cut short or overwritten, so it is not taken for a new notebook.
        let mut magic = [0; 4];
        if let Err(redb::BackendError::Io(error)) = file.read(0, &mut magic) {
            return Err(redb::Error::Io(error).into());
        }
        if magic != *b"redb" {
            return Err(Fault::damaged("it does not begin like a notebook"));
        }
        let mut builder = Database::builder();
        builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
        Ok(Opened { database: builder.create_with_backend(file.clone())?, file, token: Arc::default() })
    });
    let Err(Fault::Damaged(cause)) = opened else { return opened };
    let cause = if cause.contains(UNREADABLE) { format!("{UNREADABLE}, and its copy lacks it") } else { cause };
    Err(Fault::Damaged(format!("{cause}; run `skep restore`, or move it aside and start with --new-notebook")))
}

impl Drop for NotebookFile {
    fn drop(&mut self) {
        let opened = self.opened.get_mut().take();
        let lock = self.lock.clone();
        run_with_deadline(CLOSE_DEADLINE, move || {
            if let Some(opened) = opened {
                let file = opened.file.clone();
                drop_guarded(opened);
                file.sectors().sync_copy();
            }
            let _ = lock.unlock();
        });
    }
}
