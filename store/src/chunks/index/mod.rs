//! The index: where each record lies. It is a cache of the slot files, and can be rebuilt from them.
//!
//! Its entries are plain keys and values, whose meaning is given in `records`. A [`Change`] collects some, and then
//! they are published to the [`View`]. A checkpoint moves them from there into the redb file, which [`Index`] owns.

mod change;
mod key;
mod totals;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::{fs, mem};

use parking_lot::RwLock;
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};
use skep_host::world::Summary;

use crate::disk::{DatabaseFile, Result, drop_guarded, guarded};
pub use change::{Change, Staged};
pub use key::{Blob, Keys, Tag, field, key_after, malformed};
pub use totals::Totals;
use view::{BUCKETS, Table, checksum};
pub use view::{Delta, Entries, View, holding_bucket, release_bucket};

/// A version of Skep that changes the entries changes this name, and so rebuilds the index.
const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries-1");
/// Room for the inner pages of the index of a million chunks.
const CACHE_BYTES: usize = 4 << 20;
/// An index up to this size is checked in full when it is opened. A larger one would delay the start.
const CHECKED_BYTES: u64 = 32 << 20;

pub struct Index {
    /// Only the writer locks it for writing, and never across a write to the disk.
    pub view: Arc<RwLock<View>>,
    /// `None` if it could not be opened anew.
    database: Option<Database>,
    pub file: DatabaseFile,
    /// As the file has them, so that a checkpoint writes only those that changed.
    saved_buckets: Vec<Summary>,
}

impl Index {
    /// An empty index, which replaces the file when it is first flushed.
    pub fn create(path: &Path) -> Result<Index> {
        let file = DatabaseFile::new_index(path);
        let database = database(&file, false)?;
        commit(&database, &[])?;
        Index::with(database, file)
    }

    pub fn open(path: &Path) -> Result<Index> {
        let check = fs::metadata(path)?.len() <= CHECKED_BYTES;
        let file = DatabaseFile::index(path).map_err(redb::Error::Io)?;
        Index::with(database(&file, check)?, file)
    }

    fn with(database: Database, file: DatabaseFile) -> Result<Index> {
        let mut view = View { table: Some(snapshot(&database)?), ..View::default() };
        let mut buckets = vec![Summary::default(); BUCKETS];
        let saved = view.list(Tag::Bucket.keys(&[]), BUCKETS, |key, value| {
            let count = u64::from_le_bytes(field(value, 0)?);
            let fingerprint = u128::from_le_bytes(field(value, 8)?);
            Ok(Some((u16::from_be_bytes(field(key, 1)?), Summary { count, fingerprint })))
        })?;
        for (number, summary) in saved {
            *buckets.get_mut(usize::from(number)).ok_or_else(malformed)? = summary;
        }
        view.buckets = buckets.clone();
        let view = Arc::new(RwLock::new(view));
        Ok(Index { view, database: Some(database), file, saved_buckets: buckets })
    }

    /// How many entries wait for the next checkpoint.
    pub fn pending_entries(&self) -> usize {
        self.view.read().pending.len()
    }

    pub fn is_open(&self) -> bool {
        self.view.read().table.is_some()
    }

    pub fn file_bytes(&self) -> u64 {
        fs::metadata(self.file.path()).map_or(0, |metadata| metadata.len())
    }

    /// Shows a change to readers.
    pub fn publish(&self, entries: Delta, summaries: &[(usize, Summary)]) {
        let mut view = self.view.write();
        view.pending.extend(entries);
        summaries.iter().for_each(|(bucket, summary)| view.buckets[*bucket].add(*summary));
    }

    /// Moves the pending entries, and a change on top, into the file. On failure the view is as before, or closed.
    pub fn checkpoint(&mut self, mut entries: Delta, summaries: &[(usize, Summary)]) -> Result<()> {
        self.file.flush()?;
        let before = self.view.read().totals()?;
        let mut buckets = self.view.read().buckets.clone();
        summaries.iter().for_each(|(bucket, summary)| buckets[*bucket].add(*summary));
        for (number, (now, _)) in buckets.iter().zip(&self.saved_buckets).enumerate().filter(|(_, (a, b))| a != b) {
            let value = [&now.count.to_le_bytes()[..], &now.fingerprint.to_le_bytes()].concat();
            entries.insert(Tag::Bucket.key(&(number as u16).to_be_bytes(), &[]), (now.count > 0).then(|| value.into()));
        }
        let database = self.database.as_ref().ok_or_else(malformed)?;
        let committed = commit(database, &[&self.view.read().pending, &entries]).and_then(|()| snapshot(database));
        let table = committed.inspect_err(|_| self.reopen(before))?;
        self.saved_buckets.clone_from(&buckets);
        let view = View { table: Some(table), pending: Delta::new(), buckets };
        // The old one is freed only after the lock, which readers need.
        let _old = mem::replace(&mut *self.view.write(), view);
        Ok(())
    }

    /// Gives the file's free pages back. Readers wait while that is worked out in memory, but not for the disk.
    pub fn compact(&mut self) -> Result<()> {
        let before = self.view.read().totals()?;
        self.file.buffer_writes();
        let compacted = self.compact_in_memory().and_then(|()| Ok(self.file.flush()?));
        compacted.map(drop).inspect_err(|_| self.reopen(before))
    }

    fn compact_in_memory(&mut self) -> Result<()> {
        let database = self.database.as_mut().ok_or_else(malformed)?;
        let mut view = self.view.write();
        view.table = None;
        database.compact(CompactionMode::Balanced)?;
        // Compaction commits without the state that makes a repair quick.
        commit(database, &[])?;
        view.table = Some(snapshot(database)?);
        Ok(())
    }

    // After an I/O error redb refuses even reads until it is reopened. The view stays closed if that fails, or if the
    // failed commit took effect after all, and the writer then starts again from the disk.
    fn reopen(&mut self, before: Option<Totals>) {
        let mut view = self.view.write();
        view.table = None;
        self.file.buffer_writes();
        let reopened = guarded(|| {
            self.database = None;
            self.file = DatabaseFile::index(self.file.path()).map_err(redb::Error::Io)?;
            let database = database(&self.file, false)?;
            view.table = Some(snapshot(&database)?);
            self.database = Some(database);
            view.totals()
        });
        if reopened.ok() != Some(before) {
            view.table = None;
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        drop_guarded(mem::take(&mut *self.view.write()));
        drop_guarded(self.database.take());
    }
}

fn database(file: &DatabaseFile, check: bool) -> Result<Database> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(check).create_with_backend(file.clone())?)
}

fn snapshot(database: &Database) -> Result<Table> {
    Ok(database.begin_read()?.open_table(ENTRIES)?)
}

fn commit(database: &Database, layers: &[&Delta]) -> Result<()> {
    let mut transaction = database.begin_write()?;
    // Or redb would walk the whole file after a crash. This also gives the commit two phases.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(ENTRIES)?;
    let mut stored = Vec::new();
    for (key, value) in layers.iter().copied().flatten() {
        if let Some(value) = value {
            stored.clear();
            stored.extend_from_slice(value);
            stored.extend_from_slice(&checksum(key, value));
            table.insert(&**key, &*stored)?;
        } else {
            table.remove(&**key)?;
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}
