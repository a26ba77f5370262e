//! The files that hold generations: this device's combinations, and whole ones.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use skep_host::world::{Files, StoreError};
use tokio::sync::{Mutex, MutexGuard};

use super::content::{Generation, Hash, PIECES};
use super::error::Result;
use super::fresh::Fresh;
use super::inventory::Stock;
use super::state::{Core, Pin};

pub(super) const CRC_BYTES: usize = 4;
pub(super) const SHARES: &str = "drive/shares";
pub(super) const WHOLE: &str = "drive/whole";
const FOLDERS: u8 = 16;
const LOCKS: usize = 256;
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

/// Concatenated rows from row `first` on, as they are stored.
fn framed_rows(generation: &Generation, first: usize, rows: &[u8]) -> Bytes {
    let mut file = Vec::with_capacity(rows.len() + PIECES * CRC_BYTES);
    for (row, bytes) in (first..).zip(rows.chunks(generation.piece_bytes())) {
        file.extend_from_slice(bytes);
        file.extend(checksum(&generation.hash, row as u8, bytes));
    }
    file.into()
}

/// The files in [`SHARES`] or [`WHOLE`].
pub(super) struct Listing {
    pub lengths: BTreeMap<Hash, u64>,
    /// Whether every folder could be read.
    pub is_complete: bool,
}

pub(super) struct Vault {
    pub files: Arc<dyn Files>,
    /// Held while a generation's files and the books on them change together.
    locks: Vec<Mutex<()>>,
    /// Bytes that open files have taken and not yet stored.
    pub buffered_bytes: AtomicU64,
    pub fresh: parking_lot::Mutex<Fresh>,
}

impl Vault {
    pub fn new(files: Arc<dyn Files>) -> Vault {
        Vault {
            files,
            locks: (0..LOCKS).map(|_| Mutex::default()).collect(),
            buffered_bytes: AtomicU64::new(0),
            fresh: Default::default(),
        }
    }

    pub async fn lock(&self, hash: &Hash) -> MutexGuard<'_, ()> {
        self.locks[usize::from(hash.0[1]) % LOCKS].lock().await
    }

    pub fn paths(hash: &Hash, stock: Stock) -> impl Iterator<Item = String> {
        (stock.rows > 0).then(|| path(SHARES, hash)).into_iter().chain(stock.is_whole.then(|| path(WHOLE, hash)))
    }

    /// The generation, if it is here and intact. An error says nothing about that.
    pub async fn whole(&self, generation: &Generation) -> Result<Option<Bytes>, StoreError> {
        if let Some(bytes) = self.fresh.lock().get(&generation.hash) {
            return Ok(Some(bytes));
        }
        let file = self.files.read(&path(WHOLE, &generation.hash), 0, generation.length + CRC_BYTES).await?;
        let is_intact = |(bytes, sum): &(&[u8], &[u8; CRC_BYTES])| {
            bytes.len() == generation.length && checksum(&generation.hash, u8::MAX, bytes) == **sum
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
        let stride = generation.piece_bytes() + CRC_BYTES;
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
        let offset = first * (generation.piece_bytes() + CRC_BYTES);
        self.files.write(&path(SHARES, &generation.hash), offset as u64, framed_rows(generation, first, rows)).await
    }

    /// Writes all of a share again, and syncs it.
    pub async fn renew_rows(&self, generation: &Generation, rows: &[u8]) -> Result<(), StoreError> {
        self.renew(&path(SHARES, &generation.hash), framed_rows(generation, 0, rows)).await
    }

    /// Writes a whole copy again, and syncs it. If that fails, it stays in memory.
    pub async fn renew_whole(&self, generation: &Generation, bytes: Bytes) -> Result<(), StoreError> {
        let hash = generation.hash;
        let file = [&bytes[..], &checksum(&hash, u8::MAX, &bytes)].concat();
        self.fresh.lock().keep(hash, bytes);
        self.renew(&path(WHOLE, &hash), file.into()).await?;
        self.fresh.lock().forget(&hash);
        Ok(())
    }

    pub async fn cut_rows(&self, generation: &Generation, rows: usize) -> Result<(), StoreError> {
        match (path(SHARES, &generation.hash), rows) {
            (path, 0) => self.files.remove(&path).await,
            (path, _) => self.files.truncate(&path, (rows * (generation.piece_bytes() + CRC_BYTES)) as u64).await,
        }
    }

    pub async fn list(&self, folder: &str) -> Listing {
        let mut listing = Listing { lengths: BTreeMap::new(), is_complete: true };
        for number in 0..FOLDERS {
            let files = self.files.list(&format!("{folder}/{number:x}")).await.unwrap_or_else(|error| {
                tracing::warn!(%error, "cannot list a folder of the drive");
                listing.is_complete = false;
                Vec::new()
            });
            listing.lengths.extend(
                files.iter().filter_map(|file| Some((Hash(hex::FromHex::from_hex(&file.name).ok()?), file.length))),
            );
        }
        listing
    }
}

impl Core {
    /// Writes a generation whole, not yet synced.
    pub(super) async fn put_whole(&self, generation: Generation, bytes: Bytes) -> Result<Pin> {
        let pin = self.pin(&mut self.state.lock(), generation);
        let _turn = self.vault.lock(&generation.hash).await;
        let (path, sum) = (path(WHOLE, &generation.hash), checksum(&generation.hash, u8::MAX, &bytes));
        let was_on_disk = {
            let state = &mut *self.state.lock();
            state.inventory.note(generation.hash, |entry| entry.is_on_disk)
                || state.damage.is_set_aside(&generation.hash)
        };
        let write = async {
            if bytes.len() <= COPIED_BYTES {
                return self.vault.files.write(&path, 0, [&bytes[..], &sum].concat().into()).await;
            }
            self.vault.files.write(&path, 0, bytes).await?;
            self.vault.files.write(&path, generation.length as u64, sum.to_vec().into()).await
        };
        if let Err(error) = write.await {
            if !was_on_disk {
                let _ = self.vault.files.remove(&path).await;
            }
            self.suspicion.notify_one();
            return Err(error.into());
        }
        self.state.lock().inventory.note(generation.hash, |entry| entry.is_on_disk = true);
        Ok(pin)
    }

    /// The caller holds the generation's lock.
    pub(super) async fn drop_whole(&self, hash: Hash) {
        {
            let state = &mut *self.state.lock();
            state.inventory.note(hash, |entry| entry.is_on_disk = false);
            state.set_own_stock(hash, Stock { is_whole: false, ..state.inventory.stock(state.own(), &hash) });
            state.review_cache(hash);
        }
        if let Err(error) = self.vault.files.remove(&path(WHOLE, &hash)).await {
            tracing::warn!(%error, "cannot delete a file of the drive");
        }
        self.announce();
    }
}
