//! The notebook's handle: one table for each shelf, and a bound on the calls in progress.

mod file;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};
use skep_host::world::{Note, Notebook, Shelf, StoreError};
use tokio::sync::Semaphore;

use crate::disk::{Fault, Need, Reserve, Result, blocking};
use file::NotebookFile;

/// Scans in progress, each on a thread of its own.
const SCANS: usize = 4;

/// A [`Notebook`] in one file, with a copy beside it under the extension `copy`.
pub struct DiskNotebook {
    file: Arc<NotebookFile>,
    scans: Arc<Semaphore>,
    /// One permit, apart from the scans', so that a write that hangs holds up only other writes.
    writes: Arc<Semaphore>,
}

impl DiskNotebook {
    /// Opens or creates the notebook. A damaged one is refused, because nothing could rebuild it.
    pub fn open(file: &Path) -> Result<DiskNotebook, StoreError> {
        let file = NotebookFile::open(file).map_err(|fault| fault.during(&format!("open the notebook {file:?}")))?;
        Ok(DiskNotebook {
            file: Arc::new(file),
            scans: Arc::new(Semaphore::new(SCANS)),
            writes: Arc::new(Semaphore::new(1)),
        })
    }

    /// Lets writes spend `reserve` when the disk is full.
    #[doc(hidden)]
    pub fn use_reserve(&self, reserve: Reserve) {
        let _ = self.file.reserve.set(reserve);
    }

    async fn call<T: Send + 'static>(
        &self,
        permits: &Arc<Semaphore>,
        work: impl FnOnce(&NotebookFile) -> Result<T> + Send + 'static,
    ) -> Result<T, StoreError> {
        let permit = permits.clone().acquire_owned().await.map_err(|error| Fault::Io(error.to_string()))?;
        let file = self.file.clone();
        let outcome = blocking(move || {
            let _permit = permit;
            work(&file)
        });
        Ok(outcome.await?)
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
        self.call(&self.scans, move |file| file.read(scan)).await
    }

    async fn write(&self, notes: Vec<Note>) -> Result<(), StoreError> {
        let need = if notes.iter().any(|note| note.value.is_none()) { Need::Removal } else { Need::Other };
        let write = move |database: &Database| {
            let mut transaction = database.begin_write()?;
            // With one phase, a failed sync would leave a commit in the page cache whose pages never reach the disk.
            transaction.set_two_phase_commit(true);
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
        self.call(&self.writes, move |file| file.change(need, write)).await
    }
}
