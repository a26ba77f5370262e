//! One ledger's files. Everything in them has a fixed place and a check, so they need no index of their own.
//!
//! Fragment u of every group is in one file. Keeping fewer is then the removal of a file, or of its beginning.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use skep_host::fields::Fields;
use skep_host::sectors::read_around;
use skep_host::world::{Files, StoreError};

use crate::BlockHash;
use crate::charter::Charter;
use crate::holdings::{Holdings, Keep};
use crate::signed::{Header, Seal};

const CRC_BYTES: usize = 4;
const INDEX: &str = "index";
const SEALS: &str = "seals";
const STREAM: &str = "stream";
/// Index entries in one read: about 200 kB.
pub(crate) const INDEX_PAGE: u64 = 4096;

type Result<T> = std::result::Result<T, StoreError>;

/// What is kept of every block.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub hash: BlockHash,
    pub offset: u64,
    pub unix_secs: u32,
}

impl Entry {
    const BYTES: usize = 32 + 8 + 4 + CRC_BYTES;

    pub fn of(header: &Header, offset: u64) -> Entry {
        Entry { hash: header.hash, offset, unix_secs: header.unix_secs }
    }
}

/// The checksum covers the place too, so zeros and misplaced records fail it.
fn checksum(place: u64, row: u8, bytes: &[u8]) -> [u8; CRC_BYTES] {
    let mut crc = crc32fast::Hasher::new();
    [&place.to_be_bytes()[..], &[row], bytes].iter().for_each(|part| crc.update(part));
    crc.finalize().to_be_bytes()
}

fn framed(place: u64, row: u8, bytes: &[u8]) -> Vec<u8> {
    [bytes, &checksum(place, row, bytes)].concat()
}

fn unframed(place: u64, row: u8, record: &[u8]) -> Option<&[u8]> {
    let (bytes, sum) = record.split_last_chunk()?;
    (checksum(place, row, bytes) == *sum).then_some(bytes)
}

fn lane(row: usize) -> String {
    format!("fragment-{row}")
}

fn tail(group: u64) -> String {
    format!("tail-{group}")
}

pub(crate) struct Archive {
    files: Arc<dyn Files>,
    charter: Charter,
    folder: String,
    /// Why the last write or sync failed, until a sync succeeds.
    failure: Mutex<Option<StoreError>>,
}

impl Archive {
    pub fn new(files: Arc<dyn Files>, charter: Charter) -> Archive {
        Archive { files, folder: format!("ledgers/{}", charter.id), charter, failure: Mutex::default() }
    }

    fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }

    fn stride(&self) -> u64 {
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
    pub async fn entries(&self, first: u64, count: u64) -> Vec<Option<Entry>> {
        let offset = first * Entry::BYTES as u64;
        let bytes = read_around(&*self.files, &self.path(INDEX), offset, count as usize * Entry::BYTES).await;
        let mut records = bytes.chunks_exact(Entry::BYTES);
        let read = |index| {
            let mut fields = Fields(unframed(index, 0, records.next()?)?);
            Some(Entry { hash: fields.take()?.into(), offset: fields.u64()?, unix_secs: fields.u32()? })
        };
        (first..first + count).map(read).collect()
    }

    pub async fn entry(&self, index: u64) -> Option<Entry> {
        self.entries(index, 1).await.pop().flatten()
    }

    /// The first of the first `blocks` entries that is `wanted`, with its index.
    pub async fn find(&self, blocks: u64, wanted: impl Fn(&Entry) -> bool) -> Option<(u64, Entry)> {
        for first in (0..blocks).step_by(INDEX_PAGE as usize) {
            let page = self.entries(first, INDEX_PAGE.min(blocks - first)).await;
            if let Some(found) = (first..).zip(page).find_map(|(index, entry)| Some((index, entry.filter(&wanted)?))) {
                return Some(found);
            }
        }
        None
    }

    pub async fn put_entries(&self, first: u64, entries: &[Entry]) -> Result<()> {
        if entries.is_empty() {
            return Ok(());
        }
        let records = (first..).zip(entries).flat_map(|(index, Entry { hash, offset, unix_secs })| {
            framed(index, 0, &[&hash.as_bytes()[..], &offset.to_be_bytes(), &unix_secs.to_be_bytes()].concat())
        });
        self.write(&self.path(INDEX), first * Entry::BYTES as u64, records.collect()).await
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
        let read = async |row: usize| {
            let record =
                self.files.read(&self.path(&lane(row)), group * self.stride(), self.stride() as usize).await.ok()?;
            let intact = unframed(group, row as u8, &record).filter(|_| record.len() as u64 == self.stride());
            intact.map(|bytes| (row as u8, record.slice_ref(bytes)))
        };
        join_all(rows.map(read)).await.into_iter().flatten().collect()
    }

    /// Stores rows 0 and on, which are concatenated.
    pub async fn put_fragments(&self, group: u64, fragments: &[u8]) -> Result<()> {
        let write = async |(row, bytes): (usize, &[u8])| {
            self.write(&self.path(&lane(row)), group * self.stride(), framed(group, row as u8, bytes).into()).await
        };
        let writes: Vec<_> = fragments.chunks(self.charter.shape.fragment_bytes()).enumerate().map(write).collect();
        try_join_all(writes).await.map(drop)
    }

    /// A full node has the whole stream in one file. The others have a file for the group that is not yet full.
    fn whole_place(&self, keep: Keep, offset: u64) -> (String, u64) {
        match (keep, self.charter.split(offset)) {
            (Keep::Full, _) => (self.path(STREAM), offset),
            (Keep::Fragments(_), (group, within)) => (self.path(&tail(group)), within as u64),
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

    /// Each file that `holdings` needs, with its length.
    fn layout(&self, holdings: &Holdings) -> Vec<(String, u64)> {
        let tail_bytes = holdings.tail(&self.charter).map_or(0, |head| self.charter.split(head.end.offset).1 as u64);
        let mut files = vec![
            (INDEX.into(), holdings.checked.blocks * Entry::BYTES as u64),
            (SEALS.into(), holdings.groups * Seal::BYTES as u64),
        ];
        match holdings.keeping.newest {
            Keep::Full => files.push((STREAM.into(), self.charter.start_of(holdings.groups) + tail_bytes)),
            Keep::Fragments(rows) => {
                files.push((tail(holdings.groups), tail_bytes));
                files.extend((0..rows).map(|row| (lane(row), holdings.groups * self.stride())));
            }
        }
        files
    }

    pub async fn sync(&self, holdings: &Holdings) -> Result<()> {
        let outcome = self.files.sync(self.layout(holdings).iter().map(|(name, _)| self.path(name)).collect()).await;
        *self.failure.lock() = outcome.clone().err();
        outcome
    }

    /// Deletes all that `holdings` does not need.
    pub async fn sweep(&self, holdings: Option<&Holdings>) -> Result<()> {
        let layout = holdings.map(|holdings| self.layout(holdings)).unwrap_or_default();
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

    /// Whether every file that `holdings` needs is there and long enough.
    pub async fn is_complete(&self, holdings: &Holdings) -> bool {
        let present = self.files.list(&self.folder).await.unwrap_or_default();
        let has = |name: &str, length| present.iter().any(|file| file.name == name && file.length >= length);
        self.layout(holdings).iter().all(|(name, length)| *length == 0 || has(name, *length))
    }

    /// Gives back the space of the older groups' fragments that `holdings` no longer has.
    pub async fn erase_old(&self, holdings: &Holdings) -> Result<()> {
        let Keep::Fragments(newest) = holdings.keeping.newest else { return Ok(()) };
        for row in 0..newest {
            if let Some((before, _)) = holdings.keeping.bands.iter().rfind(|(_, rows)| *rows <= row) {
                self.files.erase(&self.path(&lane(row)), 0..before * self.stride()).await?;
            }
        }
        Ok(())
    }

    pub async fn disk_bytes(&self) -> Result<u64> {
        Ok(self.files.list(&self.folder).await?.iter().map(|file| file.disk_bytes).sum())
    }
}
