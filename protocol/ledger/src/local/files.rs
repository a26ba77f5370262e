//! One ledger's files. Everything in them has a fixed place and a check, so they need no index of their own.
//!
//! Fragment u of every group is in one file. Keeping fewer is then the removal of a file, or of its beginning.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use skep_host::fields::Fields;
use skep_host::sectors::read_around;
use skep_host::world::{Files, StoreError};
use tokio::sync::OwnedMutexGuard;

use crate::BlockHash;
use crate::chain::{Charter, Header, Keep, Seal, StoredPart};

const CRC_BYTES: usize = 4;
const INDEX: &str = "index";
const SEALS: &str = "seals";
const STREAM: &str = "stream";
/// Index entries in one read: about 200 kB.
pub(crate) const INDEX_PAGE: u64 = 4096;

type Result<T> = std::result::Result<T, StoreError>;

/// What is kept of every block.
#[derive(Clone, Copy)]
pub(crate) struct IndexEntry {
    pub hash: BlockHash,
    pub offset: u64,
    pub unix_secs: u32,
}

impl IndexEntry {
    const BYTES: usize = 32 + 8 + 4 + CRC_BYTES;

    pub fn of(header: &Header, offset: u64) -> IndexEntry {
        IndexEntry { hash: header.hash, offset, unix_secs: header.unix_secs }
    }
}

/// The checksum covers the place too, so zeros and misplaced records fail it.
fn checksum(place: u64, row: u8, bytes: &[u8]) -> [u8; CRC_BYTES] {
    let mut crc = crc32fast::Hasher::new();
    [&place.to_be_bytes()[..], &[row], bytes].iter().for_each(|part| crc.update(part));
    crc.finalize().to_be_bytes()
}

fn with_checksum(place: u64, row: u8, bytes: &[u8]) -> Vec<u8> {
    [bytes, &checksum(place, row, bytes)].concat()
}

fn verify_checksum(place: u64, row: u8, record: &[u8]) -> Option<&[u8]> {
    let (bytes, sum) = record.split_last_chunk()?;
    (checksum(place, row, bytes) == *sum).then_some(bytes)
}

fn fragment_file(row: usize) -> String {
    format!("fragment-{row}")
}

fn tail_file(group: u64) -> String {
    format!("tail-{group}")
}

pub(crate) struct LedgerFiles {
    files: Arc<dyn Files>,
    charter: Charter,
    folder: String,
    /// Why the last write or sync failed, until a sync succeeds.
    failure: Mutex<Option<StoreError>>,
    /// Whether groups that were repaired may be readable and yet not on disk, as after a failed sync.
    may_be_unsynced: AtomicBool,
    writing: Arc<tokio::sync::Mutex<()>>,
}

impl LedgerFiles {
    pub fn new(files: Arc<dyn Files>, charter: Charter) -> LedgerFiles {
        let folder = format!("ledgers/{}", charter.id);
        let may_be_unsynced = AtomicBool::new(false);
        LedgerFiles { files, charter, folder, failure: Mutex::default(), may_be_unsynced, writing: Arc::default() }
    }

    /// Held by whoever changes the files, from the first write until the commit. Readers do not take it.
    pub async fn lock(&self) -> OwnedMutexGuard<()> {
        self.writing.clone().lock_owned().await
    }

    pub fn try_lock(&self) -> Option<OwnedMutexGuard<()>> {
        self.writing.clone().try_lock_owned().ok()
    }

    pub fn may_be_unsynced(&self) -> bool {
        self.may_be_unsynced.load(Ordering::Relaxed)
    }

    pub fn set_may_be_unsynced(&self, value: bool) {
        self.may_be_unsynced.store(value, Ordering::Relaxed);
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }

    fn fragment_record_bytes(&self) -> u64 {
        (self.charter.shape.fragment_bytes() + CRC_BYTES) as u64
    }

    pub fn room(&self) -> u64 {
        self.files.room()
    }

    pub fn failure(&self) -> Option<StoreError> {
        self.failure.lock().clone()
    }

    async fn write(&self, path: &str, offset: u64, bytes: Bytes) -> Result<()> {
        self.files.write(path, offset, bytes).await.inspect_err(|error| *self.failure.lock() = Some(error.clone()))
    }

    /// `None` stands for an entry that is damaged or cannot be read.
    pub async fn entries(&self, first: u64, count: u64) -> Vec<Option<IndexEntry>> {
        let offset = first * IndexEntry::BYTES as u64;
        let bytes = read_around(&*self.files, &self.path(INDEX), offset, count as usize * IndexEntry::BYTES).await;
        let mut records = bytes.chunks_exact(IndexEntry::BYTES);
        let read = |index| {
            let mut fields = Fields(verify_checksum(index, 0, records.next()?)?);
            Some(IndexEntry { hash: fields.take()?.into(), offset: fields.u64()?, unix_secs: fields.u32()? })
        };
        (first..first + count).map(read).collect()
    }

    pub async fn entry(&self, index: u64) -> Option<IndexEntry> {
        self.entries(index, 1).await.pop().flatten()
    }

    /// The first of the first `blocks` entries that is `wanted`, with its index.
    pub async fn find(&self, blocks: u64, wanted: impl Fn(&IndexEntry) -> bool) -> Option<(u64, IndexEntry)> {
        for first in (0..blocks).step_by(INDEX_PAGE as usize) {
            let page = self.entries(first, INDEX_PAGE.min(blocks - first)).await;
            if let Some(found) = (first..).zip(page).find_map(|(index, entry)| Some((index, entry.filter(&wanted)?))) {
                return Some(found);
            }
        }
        None
    }

    pub async fn put_entries(&self, first: u64, entries: &[IndexEntry]) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let records = (first..).zip(entries).flat_map(|(index, IndexEntry { hash, offset, unix_secs })| {
            with_checksum(index, 0, &[&hash.as_bytes()[..], &offset.to_be_bytes(), &unix_secs.to_be_bytes()].concat())
        });
        self.write(&self.path(INDEX), first * IndexEntry::BYTES as u64, records.collect()).await
    }

    /// Not yet checked, and empty if it cannot be read.
    pub async fn seal(&self, group: u64) -> Bytes {
        self.files.read(&self.path(SEALS), group * Seal::BYTES as u64, Seal::BYTES).await.unwrap_or_default()
    }

    pub async fn put_seal(&self, group: u64, seal: &Seal) -> Result<()> {
        self.write(&self.path(SEALS), group * Seal::BYTES as u64, seal.encode().into()).await
    }

    /// The rows that are intact, of those asked for.
    pub async fn fragments(&self, group: u64, rows: std::ops::Range<usize>) -> Vec<(u8, Bytes)> {
        let size = self.fragment_record_bytes();
        let read = async |row: usize| {
            let record = self.files.read(&self.path(&fragment_file(row)), group * size, size as usize).await.ok()?;
            let intact = verify_checksum(group, row as u8, &record).filter(|_| record.len() as u64 == size);
            intact.map(|bytes| (row as u8, record.slice_ref(bytes)))
        };
        join_all(rows.map(read)).await.into_iter().flatten().collect()
    }

    /// Stores rows 0 and on, which are concatenated.
    pub async fn put_fragments(&self, group: u64, fragments: &[u8]) -> Result<()> {
        let write = async |(row, bytes): (usize, &[u8])| {
            let record = with_checksum(group, row as u8, bytes).into();
            self.write(&self.path(&fragment_file(row)), group * self.fragment_record_bytes(), record).await
        };
        let writes: Vec<_> = fragments.chunks(self.charter.shape.fragment_bytes()).enumerate().map(write).collect();
        try_join_all(writes).await.map(drop)
    }

    /// A full node has the whole stream in one file. The others have a file for the group that is not yet full.
    fn whole_place(&self, keep: Keep, offset: u64) -> (String, u64) {
        match keep {
            Keep::Full => (self.path(STREAM), offset),
            Keep::Fragments(_) => {
                (self.path(&tail_file(self.charter.group_of(offset))), self.charter.offset_in_group(offset) as u64)
            }
        }
    }

    /// Bytes of the stream that are kept as they are, not yet checked.
    pub async fn whole(&self, keep: Keep, offset: u64, length: usize) -> Result<Bytes> {
        let (name, offset) = self.whole_place(keep, offset);
        self.files.read(&name, offset, length).await
    }

    pub async fn put_whole(&self, keep: Keep, offset: u64, bytes: Bytes) -> Result<()> {
        let (name, offset) = self.whole_place(keep, offset);
        self.write(&name, offset, bytes).await
    }

    /// Each file that `stored` needs, with its length.
    fn layout(&self, stored: &StoredPart) -> Vec<(String, u64)> {
        let tail_bytes = stored.tail_bytes(&self.charter) as u64;
        let mut files = vec![
            (INDEX.into(), stored.checked.blocks * IndexEntry::BYTES as u64),
            (SEALS.into(), stored.groups * Seal::BYTES as u64),
        ];
        match stored.retention.newest() {
            Keep::Full => files.push((STREAM.into(), self.charter.start_of(stored.groups) + tail_bytes)),
            Keep::Fragments(rows) => {
                files.push((tail_file(stored.groups), tail_bytes));
                files.extend((0..rows).map(|row| (fragment_file(row), stored.groups * self.fragment_record_bytes())));
            }
        }
        files
    }

    /// After a failure, all that was written since the last sync must be written again.
    pub async fn sync(&self, stored: &StoredPart) -> Result<()> {
        let outcome = self.files.sync(self.layout(stored).iter().map(|(name, _)| self.path(name)).collect()).await;
        *self.failure.lock() = outcome.clone().err();
        outcome.inspect_err(|_| self.set_may_be_unsynced(true))
    }

    /// Deletes all that `stored` does not need.
    pub async fn trim_to(&self, stored: Option<&StoredPart>) -> Result<()> {
        let layout = stored.map(|stored| self.layout(stored)).unwrap_or_default();
        let present = self.files.list(&self.folder).await?;
        for file in &present {
            match layout.iter().find(|(name, _)| *name == file.name) {
                None => self.files.remove(&self.path(&file.name)).await?,
                Some((name, length)) if file.length > *length => self.files.truncate(&self.path(name), *length).await?,
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Whether every file that `stored` needs is there and long enough.
    pub async fn is_complete(&self, stored: &StoredPart) -> bool {
        let present = self.files.list(&self.folder).await.unwrap_or_default();
        let has = |name: &str, length| present.iter().any(|file| file.name == name && file.length >= length);
        self.layout(stored).iter().all(|(name, length)| *length == 0 || has(name, *length))
    }

    /// Gives back the space of the older groups' fragments that `stored` no longer has.
    pub async fn erase_old(&self, stored: &StoredPart) -> Result<()> {
        let Keep::Fragments(newest) = stored.retention.newest() else { return Ok(()) };
        for row in 0..newest {
            if let Some(band) = stored.retention.bands().iter().rfind(|band| band.fragments as usize <= row) {
                let end = band.before_group * self.fragment_record_bytes();
                self.files.erase(&self.path(&fragment_file(row)), 0..end).await?;
            }
        }
        Ok(())
    }

    pub async fn disk_bytes(&self) -> Result<u64> {
        Ok(self.files.list(&self.folder).await?.iter().map(|file| file.disk_bytes).sum())
    }
}
