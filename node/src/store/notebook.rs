//! The notebook: a redb file with one table for each shelf.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::RwLock;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use skep_protocol::world::{Note, Notebook, Shelf, StoreError};
use tokio::sync::Semaphore;

use super::directory::{open_private, sync_name};
use super::fault::{Fault, Result, blocking, guarded};

const CACHE_BYTES: usize = 512 << 10;
/// Calls in progress, each on a thread of its own.
const CALLS: usize = 4;

/// A [`Notebook`] in one file.
pub struct DiskNotebook {
    book: Arc<Book>,
    calls: Arc<Semaphore>,
}

struct Book {
    path: PathBuf,
    /// `None` after an error, since redb then refuses everything until it is reopened.
    database: RwLock<Option<Database>>,
}

impl DiskNotebook {
    /// Opens or creates the notebook. A damaged one is refused, because nothing could rebuild it.
    pub fn open(file: &Path) -> Result<DiskNotebook, StoreError> {
        let database = guarded(|| {
            if !file.try_exists()? {
                create(file)?;
            }
            open(file)
        });
        let database = database.map_err(|fault| match fault.into() {
            StoreError::Failed(cause) => StoreError::Failed(format!("cannot open the notebook {file:?}: {cause}")),
            error => error,
        })?;
        let book = Arc::new(Book { path: file.to_owned(), database: RwLock::new(Some(database)) });
        Ok(DiskNotebook { book, calls: Arc::new(Semaphore::new(CALLS)) })
    }

    async fn call<T: Send + 'static>(&self, work: impl Fn(&Database) -> Result<T> + Send + 'static) -> Result<T> {
        let permit = self.calls.clone().acquire_owned().await.map_err(|error| Fault::Io(error.to_string()))?;
        let book = self.book.clone();
        blocking(move || {
            let _permit = permit;
            if let Some(database) = &*book.database.read()
                && let Ok(outcome) = guarded(|| work(database))
            {
                return Ok(outcome);
            }
            // The error may have been another call's, so this one gets a turn alone on a fresh handle.
            let mut slot = book.database.write();
            guarded(|| {
                *slot = None;
                let database = open(&book.path)?;
                let outcome = work(&database)?;
                *slot = Some(database);
                Ok(outcome)
            })
        })
        .await
    }
}

// Under another name first, so that a crash cannot leave half a file.
fn create(path: &Path) -> Result<()> {
    let draft = path.with_added_extension("new");
    if let Some(parent) = path.parent() {
        fs::create_dir_all(parent)?;
    }
    open_private(&draft)?.set_len(0)?;
    drop(Database::builder().set_cache_size(CACHE_BYTES).create(&draft)?);
    fs::rename(&draft, path)?;
    Ok(sync_name(path)?)
}

// An empty file has been cut short, so it is not taken for a new notebook.
fn open(path: &Path) -> Result<Database> {
    Ok(Database::builder().set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true).open(path)?)
}

impl Drop for Book {
    fn drop(&mut self) {
        // Closing commits, which may panic on a damaged file.
        let _ = guarded(|| {
            *self.database.get_mut() = None;
            Ok(())
        });
    }
}

fn table(shelf: Shelf) -> TableDefinition<'static, &'static [u8], &'static [u8]> {
    TableDefinition::new(shelf.0)
}

#[async_trait]
impl Notebook for DiskNotebook {
    async fn scan(&self, shelf: Shelf, from: Vec<u8>, limit: usize) -> Result<Vec<(Vec<u8>, Vec<u8>)>, StoreError> {
        let scan = move |database: &Database| {
            let table = match database.begin_read()?.open_table(table(shelf)) {
                Err(TableError::TableDoesNotExist(_)) => return Ok(Vec::new()),
                table => table?,
            };
            let entries = table.range(from.as_slice()..)?.take(limit);
            entries.map(|entry| Ok(entry.map(|(key, value)| (key.value().to_vec(), value.value().to_vec()))?)).collect()
        };
        Ok(self.call(scan).await?)
    }

    async fn write(&self, notes: Vec<Note>) -> Result<(), StoreError> {
        let write = move |database: &Database| {
            let transaction = database.begin_write()?;
            for run in notes.chunk_by(|a, b| a.shelf == b.shelf) {
                let mut table = transaction.open_table(table(run[0].shelf))?;
                for note in run {
                    match &note.value {
                        Some(value) => table.insert(note.key.as_slice(), value.as_slice())?,
                        None => table.remove(note.key.as_slice())?,
                    };
                }
            }
            Ok(transaction.commit()?)
        };
        Ok(self.call(write).await?)
    }
}
