//! The files that hold generations: this device's combinations, and whole ones.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use skep_host::world::{Files, StoreError};

use super::fresh::Fresh;
use super::renew::{renew, restore_spares};
use crate::drive::content::{Generation, Hash, PIECES};
use crate::drive::inventory::Holding;

pub const CRC_BYTES: usize = 4;
const SHARES: &str = "drive/shares";
const WHOLE: &str = "drive/whole";
/// So that no one folder gets very large.
const FOLDERS: u8 = 16;
/// In a checksum, in place of the number of a row.
const WHOLE_ROW: u8 = u8::MAX;
/// Up to this size, copying a generation beside its checksum costs less than a second write.
const COPIED_BYTES: usize = 64 << 10;

fn path(folder: &str, hash: &Hash) -> String {
    format!("{folder}/{:x}/{}", hash.0[0] % FOLDERS, hex::encode(hash.0))
}

/// It covers the name too, so zeros and misplaced bytes fail it.
fn checksum(hash: &Hash, row: u8, bytes: &[u8]) -> [u8; CRC_BYTES] {
    let mut crc = crc32fast::Hasher::new();
    [&hash.0[..], &[row], bytes].iter().for_each(|part| crc.update(part));
    crc.finalize().to_be_bytes()
}

/// What one row takes in its file.
pub fn stride(generation: &Generation) -> usize {
    generation.piece_bytes() + CRC_BYTES
}

/// Concatenated rows from row `first` on, as they are stored.
fn framed_rows(generation: &Generation, first: usize, rows: &[u8]) -> Bytes {
    let mut file = Vec::with_capacity(rows.len() + PIECES * CRC_BYTES);
    for (row, bytes) in (first..).zip(rows.chunks(generation.piece_bytes())) {
        file.extend_from_slice(bytes);
        file.extend(checksum(&generation.hash, row as u8, bytes));
    }
    file.into()
}

/// The lengths of the files that are there.
#[derive(Default)]
pub struct Listing {
    pub shares: BTreeMap<Hash, u64>,
    pub wholes: BTreeMap<Hash, u64>,
    /// Whether some folder could not be read.
    pub has_gaps: bool,
}

/// It knows nothing of the inventory: its caller keeps the two in step.
pub struct GenerationFiles {
    files: Arc<dyn Files>,
    fresh: Mutex<Fresh>,
}

impl GenerationFiles {
    pub fn new(files: Arc<dyn Files>) -> GenerationFiles {
        GenerationFiles { files, fresh: Mutex::default() }
    }

    pub fn room(&self) -> u64 {
        self.files.room()
    }

    /// Keeps a generation that was just written in memory too, if there is room.
    pub fn offer_fresh(&self, hash: Hash, bytes: &Bytes) {
        self.fresh.lock().offer(hash, bytes);
    }

    pub fn forget_fresh(&self, hash: &Hash) {
        self.fresh.lock().forget(hash);
    }

    /// Syncs the files of these holdings.
    pub async fn sync(&self, holdings: &BTreeMap<Hash, Holding>) -> Result<(), StoreError> {
        let mut paths = Vec::new();
        for (hash, holding) in holdings {
            paths.extend((holding.rows > 0).then(|| path(SHARES, hash)));
            paths.extend(holding.is_whole.then(|| path(WHOLE, hash)));
        }
        self.files.sync(paths).await
    }

    /// The generation, if it is here and intact. An error says nothing about that.
    pub async fn whole(&self, generation: &Generation) -> Result<Option<Bytes>, StoreError> {
        if let Some(bytes) = self.fresh.lock().get(&generation.hash) {
            return Ok(Some(bytes));
        }
        let file = self.files.read(&path(WHOLE, &generation.hash), 0, generation.length + CRC_BYTES).await?;
        let is_intact = |(bytes, sum): &(&[u8], &[u8; CRC_BYTES])| {
            bytes.len() == generation.length && checksum(&generation.hash, WHOLE_ROW, bytes) == **sum
        };
        Ok(file.split_last_chunk().filter(is_intact).map(|(bytes, _)| file.slice_ref(bytes)))
    }

    /// One plain piece of a whole copy, unchecked.
    pub async fn piece(&self, generation: &Generation, index: usize) -> Option<Bytes> {
        let size = generation.piece_bytes();
        let length = generation.length.saturating_sub(index * size).min(size);
        let stored = self.files.read(&path(WHOLE, &generation.hash), (index * size) as u64, length).await.ok()?;
        // Padding alone does not show that there is a file.
        (length > 0 && stored.len() == length).then(|| [&stored[..], &vec![0; size - length]].concat().into())
    }

    /// The rows up to the first that is damaged or cannot be read.
    pub async fn rows(&self, generation: &Generation, rows: Range<usize>) -> Vec<Bytes> {
        if let Ok(intact) = self.read_rows(generation, rows.clone()).await {
            return intact;
        }
        let mut intact = Vec::new();
        for row in rows {
            let Some(bytes) = self.read_rows(generation, row..row + 1).await.unwrap_or_default().pop() else { break };
            intact.push(bytes);
        }
        intact
    }

    async fn read_rows(&self, generation: &Generation, rows: Range<usize>) -> Result<Vec<Bytes>, StoreError> {
        if rows.is_empty() {
            return Ok(Vec::new());
        }
        let stride = stride(generation);
        let file =
            self.files.read(&path(SHARES, &generation.hash), (rows.start * stride) as u64, rows.len() * stride).await?;
        let intact = |(row, record): (usize, &[u8])| {
            let (bytes, sum) = record.split_last_chunk()?;
            (checksum(&generation.hash, row as u8, bytes) == *sum).then(|| file.slice_ref(bytes))
        };
        Ok(rows.zip(file.chunks_exact(stride)).map_while(intact).collect())
    }

    /// Stores concatenated rows, from row `first` on.
    pub async fn put_rows(&self, generation: &Generation, first: usize, rows: &[u8]) -> Result<(), StoreError> {
        let offset = first * stride(generation);
        self.files.write(&path(SHARES, &generation.hash), offset as u64, framed_rows(generation, first, rows)).await
    }

    /// Writes all of a share again, and syncs it.
    pub async fn renew_rows(&self, generation: &Generation, rows: &[u8]) -> Result<(), StoreError> {
        renew(&*self.files, &path(SHARES, &generation.hash), framed_rows(generation, 0, rows)).await
    }

    /// Writes a whole copy again, and syncs it. If that fails, it stays in memory.
    pub async fn renew_whole(&self, generation: &Generation, bytes: Bytes) -> Result<(), StoreError> {
        let hash = generation.hash;
        let file = [&bytes[..], &checksum(&hash, WHOLE_ROW, &bytes)].concat();
        self.fresh.lock().keep(hash, bytes);
        renew(&*self.files, &path(WHOLE, &hash), file.into()).await?;
        self.forget_fresh(&hash);
        Ok(())
    }

    pub async fn put_whole(&self, generation: &Generation, bytes: Bytes) -> Result<(), StoreError> {
        let path = path(WHOLE, &generation.hash);
        let sum = checksum(&generation.hash, WHOLE_ROW, &bytes);
        if bytes.len() <= COPIED_BYTES {
            return self.files.write(&path, 0, [&bytes[..], &sum].concat().into()).await;
        }
        self.files.write(&path, 0, bytes).await?;
        self.files.write(&path, generation.length as u64, sum.to_vec().into()).await
    }

    pub async fn remove_whole(&self, hash: &Hash) -> Result<(), StoreError> {
        self.files.remove(&path(WHOLE, hash)).await
    }

    pub async fn remove_rows(&self, hash: &Hash) -> Result<(), StoreError> {
        self.files.remove(&path(SHARES, hash)).await
    }

    /// Leaves the first so many.
    pub async fn cut_rows(&self, generation: &Generation, rows: usize) -> Result<(), StoreError> {
        match rows {
            0 => self.remove_rows(&generation.hash).await,
            _ => self.files.truncate(&path(SHARES, &generation.hash), (rows * stride(generation)) as u64).await,
        }
    }

    /// At a start. It first finishes any file that the last run was writing again.
    pub async fn list(&self) -> Listing {
        if let Err(error) = restore_spares(&*self.files).await {
            tracing::warn!(%error, "cannot finish writing a file of the drive again");
        }
        let mut listing = Listing::default();
        for (folder, lengths) in [(SHARES, &mut listing.shares), (WHOLE, &mut listing.wholes)] {
            for number in 0..FOLDERS {
                let files = self.files.list(&format!("{folder}/{number:x}")).await.unwrap_or_else(|error| {
                    tracing::warn!(%error, "cannot list a folder of the drive");
                    listing.has_gaps = true;
                    Vec::new()
                });
                let hash = |name: &str| hex::FromHex::from_hex(name).ok().map(Hash);
                lengths.extend(files.iter().filter_map(|file| Some((hash(&file.name)?, file.length))));
            }
        }
        listing
    }
}
