//! The files that hold generations: this device's combinations, and whole ones.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use tokio::sync::{Mutex, MutexGuard};

use super::content::{Generation, Hash, PIECES};
use super::error::Result;
use super::inventory::Stock;
use super::state::{Core, Pin};
use crate::world::{Files, StoreError};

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

pub(super) struct Vault {
    pub files: Arc<dyn Files>,
    /// Held while a generation's files and the books on them change together.
    locks: Vec<Mutex<()>>,
    /// Bytes that open files have taken and not yet stored.
    pub buffered_bytes: AtomicU64,
}

impl Vault {
    pub fn new(files: Arc<dyn Files>) -> Vault {
        Vault { files, locks: (0..LOCKS).map(|_| Mutex::default()).collect(), buffered_bytes: AtomicU64::new(0) }
    }

    pub async fn lock(&self, hash: &Hash) -> MutexGuard<'_, ()> {
        self.locks[usize::from(hash.0[1]) % LOCKS].lock().await
    }

    pub fn paths(hash: &Hash, stock: Stock) -> impl Iterator<Item = String> {
        (stock.rows > 0).then(|| path(SHARES, hash)).into_iter().chain(stock.is_whole.then(|| path(WHOLE, hash)))
    }

    /// The generation, if it is here and intact. An error says nothing about that.
    pub async fn whole(&self, generation: &Generation) -> Result<Option<Bytes>, StoreError> {
        let file = self.files.read(&path(WHOLE, &generation.hash), 0, generation.length + CRC_BYTES).await?;
        let is_intact = |(bytes, sum): &(&[u8], &[u8; CRC_BYTES])| {
            bytes.len() == generation.length && checksum(&generation.hash, u8::MAX, bytes) == **sum
        };
        Ok(file.split_last_chunk().filter(is_intact).map(|(bytes, _)| file.slice_ref(bytes)))
    }

    /// The rows up to the first that is damaged.
    pub async fn rows(&self, generation: &Generation, rows: Range<usize>) -> Result<Vec<Bytes>, StoreError> {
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
        let (size, mut file) = (generation.piece_bytes(), Vec::with_capacity(rows.len() + 128));
        for (row, bytes) in (first..).zip(rows.chunks(size)) {
            file.extend_from_slice(bytes);
            file.extend(checksum(&generation.hash, row as u8, bytes));
        }
        self.files.write(&path(SHARES, &generation.hash), (first * (size + CRC_BYTES)) as u64, file.into()).await
    }

    pub async fn cut_rows(&self, generation: &Generation, rows: usize) -> Result<(), StoreError> {
        match (path(SHARES, &generation.hash), rows) {
            (path, 0) => self.files.remove(&path).await,
            (path, _) => self.files.truncate(&path, (rows * (generation.piece_bytes() + CRC_BYTES)) as u64).await,
        }
    }

    /// The length of each file in [`SHARES`] or [`WHOLE`].
    pub async fn list(&self, folder: &str) -> Result<BTreeMap<Hash, u64>, StoreError> {
        let mut lengths = BTreeMap::new();
        for number in 0..FOLDERS {
            let files = self.files.list(&format!("{folder}/{number:x}")).await?;
            lengths.extend(
                files.iter().filter_map(|file| Some((Hash(hex::FromHex::from_hex(&file.name).ok()?), file.length))),
            );
        }
        Ok(lengths)
    }
}

impl Core {
    /// Writes a generation whole, not yet synced.
    pub(super) async fn put_whole(&self, generation: Generation, bytes: Bytes) -> Result<Pin> {
        let pin = self.pin(&mut self.state.lock(), generation);
        let _turn = self.vault.lock(&generation.hash).await;
        let (path, sum) = (path(WHOLE, &generation.hash), checksum(&generation.hash, u8::MAX, &bytes));
        let was_on_disk = self.state.lock().inventory.note(generation.hash, |entry| entry.is_on_disk);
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
            return Err(error.into());
        }
        self.state.lock().inventory.note(generation.hash, |entry| entry.is_on_disk = true);
        Ok(pin)
    }

    /// The generation from this disk. One that turns out damaged is given up, and so is made again if it is wanted.
    pub(super) async fn own_whole(&self, generation: &Generation) -> Option<Bytes> {
        let is_on_disk = || self.state.lock().inventory.get(&generation.hash).is_some_and(|entry| entry.is_on_disk);
        if let Ok(Some(bytes)) = is_on_disk().then(|| self.vault.whole(generation))?.await {
            self.state.lock().review_cache(generation.hash);
            return Some(bytes);
        }
        let _turn = self.vault.lock(&generation.hash).await;
        match is_on_disk().then(|| self.vault.whole(generation))?.await {
            Ok(Some(bytes)) => return Some(bytes),
            Err(_) if !self.can_be_replaced(&generation.hash) => {}
            Ok(None) | Err(_) => self.drop_whole(generation.hash).await,
        }
        None
    }

    /// An error may pass, so what cannot be read is given up only if the others have enough to make it again.
    fn can_be_replaced(&self, hash: &Hash) -> bool {
        self.sources(hash).iter().map(|source| source.stock.worth()).sum::<usize>() >= PIECES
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

    /// Those of this device's rows that it answers for, up to the first that is damaged. That one and the rest are
    /// given up.
    pub(super) async fn own_rows(&self, generation: &Generation, rows: Range<usize>) -> Vec<Bytes> {
        let stock = || {
            let state = self.state.lock();
            state.inventory.stock(state.own(), &generation.hash)
        };
        let intact = self.vault.rows(generation, rows.start..rows.end.min(stock().rows)).await.unwrap_or_default();
        if rows.start + intact.len() < rows.end.min(stock().rows) {
            let _turn = self.vault.lock(&generation.hash).await;
            let found = self.vault.rows(generation, 0..stock().rows).await.map(|rows| rows.len());
            if let Some(rows) = found.ok().or(self.can_be_replaced(&generation.hash).then_some(0)) {
                let lowered = Stock { rows, ..stock() };
                self.state.lock().set_own_stock(generation.hash, lowered);
                self.announce();
            }
        }
        intact
    }
}
