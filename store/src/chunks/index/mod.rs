//! The redb file behind a [`View`], and its checkpoints.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};
use skep_protocol::world::Summary;

use super::database_file::DatabaseFile;
use super::entry::{Entries, Tag, field, malformed};
use super::fault::{Result, guarded};
use super::ledger::Ledger;
use super::view::{BUCKETS, Overlay, Table, View, seal};

/// A release that changes the entries changes this name, and so rebuilds the index.
const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries-1");
/// Room for the inner pages of the index of a million chunks.
const CACHE_BYTES: usize = 4 << 20;
/// An index up to this size is checked in full when it is opened. A larger one would delay the start.
const CHECKED_BYTES: u64 = 32 << 20;

pub(super) struct Index {
    /// Only the writer locks it for writing, and never across a write to the disk.
    pub view: Arc<RwLock<View>>,
    path: PathBuf,
    database: Option<Database>,
    pub file: DatabaseFile,
    saved_buckets: Vec<Summary>,
}

impl Index {
    /// An empty index, which replaces the file when it is first flushed.
    pub fn create(path: &Path) -> Result<Index> {
        let file = DatabaseFile::new_index(path);
        let database = database(&file, false)?;
        commit(&database, &[])?;
        Index::on(database, file, path)
    }

    pub fn open(path: &Path) -> Result<Index> {
        let check = fs::metadata(path)?.len() <= CHECKED_BYTES;
        let file = DatabaseFile::index(path).map_err(redb::Error::Io)?;
        Index::on(database(&file, check)?, file, path)
    }

    fn on(database: Database, file: DatabaseFile, path: &Path) -> Result<Index> {
        let mut view = View { table: Some(snapshot(&database)?), ..View::default() };
        let mut buckets = vec![Summary::default(); BUCKETS];
        let saved = view.list(Tag::Bucket.span(&[]), BUCKETS, |key, value| {
            let (count, fingerprint) = (u64::from_le_bytes(field(value, 0)?), u128::from_le_bytes(field(value, 8)?));
            Ok(Some((u16::from_be_bytes(field(key, 1)?), Summary { count, fingerprint })))
        })?;
        for (number, summary) in saved {
            *buckets.get_mut(usize::from(number)).ok_or_else(malformed)? = summary;
        }
        view.buckets = buckets.clone();
        let view = Arc::new(RwLock::new(view));
        Ok(Index { view, path: path.to_owned(), database: Some(database), file, saved_buckets: buckets })
    }

    /// The ledger of the last checkpoint.
    pub fn ledger(&self) -> Result<Option<Ledger>> {
        self.view.read().get(&Tag::Ledger.key(&[], &[]), |value| Ledger::from_bytes(value).ok_or_else(malformed))
    }

    pub fn is_open(&self) -> bool {
        self.view.read().table.is_some()
    }

    pub fn file_bytes(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |metadata| metadata.len())
    }

    /// Shows a change to readers.
    pub fn publish(&self, entries: Overlay, digests: &[(usize, Summary)]) {
        let mut view = self.view.write();
        view.overlay.extend(entries);
        digests.iter().for_each(|(bucket, digest)| view.buckets[*bucket].add(*digest));
    }

    /// Moves the overlay, and a change on top of it, into the file. On failure the view is as before, or closed.
    pub fn checkpoint(&mut self, mut entries: Overlay, digests: &[(usize, Summary)]) -> Result<()> {
        self.file.flush()?;
        let before = self.saved_ledger()?;
        let mut buckets = self.view.read().buckets.clone();
        digests.iter().for_each(|(bucket, digest)| buckets[*bucket].add(*digest));
        for (number, (now, _)) in buckets.iter().zip(&self.saved_buckets).enumerate().filter(|(_, (a, b))| a != b) {
            let value = [&now.count.to_le_bytes()[..], &now.fingerprint.to_le_bytes()].concat();
            entries.insert(Tag::Bucket.key(&(number as u16).to_be_bytes(), &[]), (now.count > 0).then(|| value.into()));
        }
        let database = self.database.as_ref().ok_or_else(malformed)?;
        let committed = commit(database, &[&self.view.read().overlay, &entries]).and_then(|()| snapshot(database));
        let table = committed.inspect_err(|_| self.reopen(before))?;
        self.saved_buckets.clone_from(&buckets);
        let old =
            std::mem::replace(&mut *self.view.write(), View { table: Some(table), overlay: Overlay::new(), buckets });
        drop(old);
        Ok(())
    }

    /// Gives the file's free pages back. Readers wait while that is worked out in memory, but not for the disk.
    pub fn compact(&mut self) -> Result<()> {
        let before = self.saved_ledger()?;
        self.file.hold();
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

    fn saved_ledger(&self) -> Result<Option<Vec<u8>>> {
        self.view.read().get(&Tag::Ledger.key(&[], &[]), |value| Ok(value.to_vec()))
    }

    // After an I/O error redb refuses even reads until it is reopened. The view stays closed if that fails, or if the
    // failed commit took effect after all, and the writer then starts again from the disk.
    fn reopen(&mut self, before: Option<Vec<u8>>) {
        let mut view = self.view.write();
        view.table = None;
        self.file.hold();
        let reopened = guarded(|| {
            self.database = None;
            self.file = DatabaseFile::index(&self.path).map_err(redb::Error::Io)?;
            let database = database(&self.file, false)?;
            view.table = Some(snapshot(&database)?);
            self.database = Some(database);
            view.get(&Tag::Ledger.key(&[], &[]), |value| Ok(value.to_vec()))
        });
        if reopened.ok() != Some(before) {
            view.table = None;
        }
    }
}

impl Drop for Index {
    fn drop(&mut self) {
        // Closing commits, which may panic on a damaged file.
        let _ = guarded(|| {
            *self.view.write() = View::default();
            self.database = None;
            Ok(())
        });
    }
}

fn database(file: &DatabaseFile, check: bool) -> Result<Database> {
    let mut builder = Database::builder();
    Ok(builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(check).create_with_backend(file.clone())?)
}

fn snapshot(database: &Database) -> Result<Table> {
    Ok(database.begin_read()?.open_table(ENTRIES)?)
}

fn commit(database: &Database, layers: &[&Overlay]) -> Result<()> {
    let mut transaction = database.begin_write()?;
    // Or redb would walk the whole file after a crash. This also gives the commit two phases.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(ENTRIES)?;
    let mut sealed = Vec::new();
    for (key, value) in layers.iter().copied().flatten() {
        if let Some(value) = value {
            sealed.clear();
            sealed.extend_from_slice(value);
            sealed.extend_from_slice(&seal(key, value));
            table.insert(&**key, &*sealed)?;
        } else {
            table.remove(&**key)?;
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}
