//! The files that hold generations: this device's combinations, and whole ones.
//!
//! A whole generation that the device does not answer for, and that nothing has pinned, is its cache.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{Mutex, MutexGuard};
use tokio::time::timeout;

use super::DriveError;
use super::content::{Generation, Hash};
use super::error::Result;
use super::inventory::Stock;
use super::state::{Core, Pin, State};
use crate::world::{Files, StoreError};

const CRC_BYTES: usize = 4;
const SHARES: &str = "drive/shares";
const WHOLE: &str = "drive/whole";
const FOLDERS: u8 = 16;
const LOCKS: usize = 256;
/// Left free for the journal, and for the rounding of small files up to disk blocks.
const SPARE_BYTES: u64 = 64 << 10;
/// A writer waits this long for each bit of room that the others are about to free by taking their shares.
const ROOM_PATIENCE: Duration = Duration::from_secs(5);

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

    /// The generation, if it is here and intact.
    pub async fn whole(&self, generation: &Generation) -> Option<Bytes> {
        let file = self.files.read(&path(WHOLE, &generation.hash), 0, generation.length + CRC_BYTES).await.ok()?;
        let (bytes, sum) = file.split_last_chunk()?;
        (bytes.len() == generation.length && checksum(&generation.hash, u8::MAX, bytes) == *sum)
            .then(|| file.slice_ref(bytes))
    }

    /// The rows up to the first that is damaged.
    pub async fn rows(&self, generation: &Generation, rows: Range<usize>) -> Vec<Bytes> {
        let stride = generation.piece_bytes() + CRC_BYTES;
        let file = self
            .files
            .read(&path(SHARES, &generation.hash), (rows.start * stride) as u64, rows.len() * stride)
            .await
            .unwrap_or_default();
        let intact = |(row, record): (usize, &[u8])| {
            let (bytes, sum) = record.split_last_chunk()?;
            (checksum(&generation.hash, row as u8, bytes) == *sum).then(|| file.slice_ref(bytes))
        };
        rows.zip(file.chunks_exact(stride)).map_while(intact).collect()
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

    async fn list(&self, folder: &str) -> Result<BTreeMap<Hash, u64>, StoreError> {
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

/// The order in which cached generations go.
#[derive(Default)]
pub(super) struct Cache {
    pub bytes: u64,
    uses: u64,
    by_use: BTreeMap<u64, Hash>,
    members: BTreeMap<Hash, (u64, u64)>,
}

impl State {
    /// Puts a generation last in the cache's order if it is cache, and takes it out if not.
    pub fn review_cache(&mut self, hash: Hash) {
        let (own, cache) = (self.own(), &mut self.cache);
        if let Some((used, bytes)) = cache.members.remove(&hash) {
            cache.by_use.remove(&used);
            cache.bytes -= bytes;
        }
        if let Some(entry) =
            self.inventory.get(&hash).filter(|entry| entry.is_on_disk && !entry.stock(own).is_whole && entry.pins == 0)
        {
            (cache.uses, cache.bytes) = (cache.uses + 1, cache.bytes + entry.length as u64);
            cache.members.insert(hash, (cache.uses, entry.length as u64));
            cache.by_use.insert(cache.uses, hash);
        }
    }

    pub fn is_cached(&self, hash: &Hash) -> bool {
        self.cache.members.contains_key(hash)
    }
}

impl Core {
    /// Makes the books agree with the files. What is missing here is only missing: the tree is not touched.
    pub(super) async fn audit(&self) -> Result<(), StoreError> {
        let (shares, wholes) = (self.vault.list(SHARES).await?, self.vault.list(WHOLE).await?);
        let strays: Vec<Hash> = {
            let state = &mut *self.state.lock();
            let own = state.own();
            for (hash, length) in &wholes {
                let is_complete = |known: usize| known == 0 || *length == (known + CRC_BYTES) as u64;
                state.inventory.update(*hash, |entry| entry.is_on_disk = true);
                if !state.inventory.get(hash).is_some_and(|entry| is_complete(entry.length)) {
                    state.set_own_stock(*hash, Stock { is_whole: false, ..state.inventory.stock(own, hash) });
                }
                state.review_cache(*hash);
            }
            let found = state.inventory.all().map(|(hash, entry)| {
                let stride = Generation { hash: *hash, length: entry.length }.piece_bytes() + CRC_BYTES;
                let (stock, rows) = (entry.stock(own), shares.get(hash).map_or(0, |length| *length as usize / stride));
                (*hash, Stock { rows: stock.rows.min(rows), is_whole: stock.is_whole && entry.is_on_disk })
            });
            found.collect::<Vec<_>>().into_iter().for_each(|(hash, stock)| state.set_own_stock(hash, stock));
            shares.into_keys().filter(|hash| state.inventory.stock(own, hash).rows == 0).collect()
        };
        for hash in strays {
            self.vault.files.remove(&path(SHARES, &hash)).await?;
        }
        Ok(())
    }

    /// Writes a generation whole, not yet synced.
    pub(super) async fn put_whole(&self, generation: Generation, bytes: Bytes) -> Result<Pin> {
        let pin = self.pin(&mut self.state.lock(), generation);
        let _turn = self.vault.lock(&generation.hash).await;
        let (path, sum) = (path(WHOLE, &generation.hash), checksum(&generation.hash, u8::MAX, &bytes));
        let was_on_disk = self.state.lock().inventory.note(generation.hash, |entry| entry.is_on_disk);
        let write = async {
            // Two writes, unless copying costs less than the second.
            if bytes.len() <= SPARE_BYTES as usize {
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
        if let Some(bytes) = is_on_disk().then(|| self.vault.whole(generation))?.await {
            self.state.lock().review_cache(generation.hash);
            return Some(bytes);
        }
        let _turn = self.vault.lock(&generation.hash).await;
        let again = is_on_disk().then(|| self.vault.whole(generation))?.await;
        if again.is_none() {
            self.drop_whole(generation.hash).await;
        }
        again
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
        let intact = self.vault.rows(generation, rows.start..rows.end.min(stock().rows).max(rows.start)).await;
        if rows.start + intact.len() < rows.end.min(stock().rows) {
            let _turn = self.vault.lock(&generation.hash).await;
            let rows = self.vault.rows(generation, 0..stock().rows).await.len();
            let lowered = Stock { rows, ..stock() };
            self.state.lock().set_own_stock(generation.hash, lowered);
            self.announce();
        }
        intact
    }

    pub(super) async fn evict(&self, hash: Hash) {
        let _turn = self.vault.lock(&hash).await;
        if self.state.lock().is_cached(&hash) {
            self.drop_whole(hash).await;
        }
    }

    /// Evicts for as long as `is_too_large` says so of the cache's size.
    pub(super) async fn trim_cache(&self, is_too_large: impl Fn(u64) -> bool) {
        let oldest = || {
            let state = &mut *self.state.lock();
            self.release_pins(state);
            state.cache.by_use.first_key_value().map(|(_, hash)| *hash).filter(|_| is_too_large(state.cache.bytes))
        };
        while let Some(hash) = oldest() {
            self.evict(hash).await;
        }
    }

    /// What can still be written, without emptying the cache.
    pub(super) fn room(&self) -> u64 {
        self.vault.files.room().saturating_sub(self.vault.buffered_bytes.load(Ordering::Relaxed) + SPARE_BYTES)
    }

    /// Gives up cache for `bytes`.
    pub(super) async fn make_room(&self, bytes: u64) -> Result<()> {
        if self.room() < bytes {
            self.trim_cache(|_| self.room() < bytes).await;
        }
        if self.room() < bytes { Err(DriveError::Full) } else { Ok(()) }
    }

    /// The same, but waits while the other devices are taking over what was written before.
    pub(super) async fn await_room(&self, bytes: u64) -> Result<()> {
        let mut news = self.news.subscribe();
        let mut most_room = 0;
        let mut deadline = tokio::time::Instant::now();
        while let Err(full) = self.make_room(bytes).await {
            let is_hopeful = {
                let state = self.state.lock();
                let is_moving =
                    !state.unsynced.is_empty() || !state.unsettled.is_empty() || !state.inventory.due.is_empty();
                is_moving
                    && state
                        .plan
                        .rows
                        .iter()
                        .zip(&state.plan.members)
                        .any(|(rows, member)| member.key == state.key && *rows < super::content::PIECES)
            };
            if self.room() + 1 > most_room {
                (most_room, deadline) = (self.room() + 1, tokio::time::Instant::now() + ROOM_PATIENCE);
            }
            if !is_hopeful || timeout(deadline - tokio::time::Instant::now(), news.changed()).await.is_err() {
                return Err(full);
            }
        }
        Ok(())
    }
}
