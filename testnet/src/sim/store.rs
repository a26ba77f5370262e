//! A chunk store in memory.

use std::collections::{BTreeMap, BTreeSet};

use async_trait::async_trait;
use parking_lot::Mutex;
use skep_coding::{Address, Chunk};
use skep_protocol::world::{Batch, Store, StoreError, Summary, Usage};
use skep_protocol::{Holding, Lease, LeaseId, Mark, Prefix, Stage};

/// What every chunk counts for in [`Usage`], whatever its length.
const CHUNK_BYTES: u64 = 4096;

/// Survives a node's restart for as long as its owner keeps it.
pub struct MemoryStore(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    chunks: BTreeMap<Address, StoredChunk>,
    leases: BTreeMap<LeaseId, Lease>,
    capacity_chunks: Option<u64>,
    is_disk_full: bool,
    /// A write was refused for want of room, and none has been freed since.
    refused: bool,
    damaged_chunks: u64,
}

#[derive(Clone)]
struct StoredChunk {
    chunk: Chunk,
    rotten: bool,
    marks: BTreeMap<LeaseId, Option<Mark>>,
}

impl MemoryStore {
    /// An empty store.
    pub fn new(capacity_chunks: Option<u64>) -> MemoryStore {
        MemoryStore(Mutex::new(Contents { capacity_chunks, ..Contents::default() }))
    }

    /// Drops a chunk with its holdings, without a trace. Says whether it was there.
    pub fn lose(&self, address: &Address) -> bool {
        let mut contents = self.0.lock();
        let lost = contents.chunks.remove(address).is_some();
        contents.refused &= !lost;
        lost
    }

    /// Spoils a copy, as rot or a bad sector does, which nobody knows until it is read. Says whether it was there.
    pub fn rot(&self, address: &Address) -> bool {
        self.0.lock().chunks.get_mut(address).map(|kept| kept.rotten = true).is_some()
    }

    /// Every stored chunk, in order.
    pub fn addresses(&self) -> Vec<Address> {
        self.0.lock().chunks.keys().copied().collect()
    }

    /// Changes the limit. Chunks beyond it stay.
    pub fn set_capacity(&self, capacity_chunks: Option<u64>) {
        let mut contents = self.0.lock();
        contents.capacity_chunks = capacity_chunks;
        contents.refused = false;
    }

    pub(super) fn set_disk_full(&self, is_full: bool) {
        let mut contents = self.0.lock();
        contents.is_disk_full = is_full;
        contents.refused &= is_full;
    }

    pub(super) fn copy_from(&self, other: &MemoryStore) {
        let mut contents = self.0.lock();
        let other = other.0.lock();
        contents.chunks.clone_from(&other.chunks);
        contents.leases.clone_from(&other.leases);
        contents.refused = false;
    }

    /// As a new store, on the same disk.
    pub(super) fn wipe(&self) {
        let mut contents = self.0.lock();
        *contents = Contents { is_disk_full: contents.is_disk_full, ..Contents::default() };
    }

    /// What a scrub does: drops the spoiled copies, and counts them.
    pub(crate) fn drop_rotten(&self) {
        let contents = &mut *self.0.lock();
        contents.damaged_chunks += contents.chunks.extract_if(.., |_, kept| kept.rotten).count() as u64;
    }

    /// Whether the chunk is there and would read back.
    pub fn has_sound_copy(&self, address: &Address) -> bool {
        self.0.lock().chunks.get(address).is_some_and(|kept| !kept.rotten)
    }
}

impl Contents {
    fn has_room_for(&self, added: usize) -> bool {
        !self.is_disk_full && self.capacity_chunks.is_none_or(|most| (self.chunks.len() + added) as u64 <= most)
    }

    fn stage(&self, id: &LeaseId) -> Option<Stage> {
        self.leases.get(id).map(Lease::stage)
    }

    fn drop_holdings_of(&mut self, leases: &BTreeSet<LeaseId>) {
        if !leases.is_empty() {
            let before = self.chunks.len();
            self.chunks.retain(|_, kept| {
                kept.marks.retain(|lease, _| !leases.contains(lease));
                !kept.marks.is_empty()
            });
            self.refused &= self.chunks.len() == before;
        }
    }

    fn holdings(&self, prefix: Prefix, after: Option<Holding>) -> impl Iterator<Item = Holding> {
        let after = after.map(|holding| (holding.address, holding.lease));
        let from = after.map_or(prefix.first(), |(address, _)| address.max(prefix.first()));
        let last = prefix.last();
        let inside = self.chunks.range(from..).take_while(move |(address, _)| **address <= last);
        inside
            .flat_map(|(&address, kept)| kept.marks.iter().map(move |(&lease, &mark)| Holding { address, lease, mark }))
            .filter(move |holding| Some((holding.address, holding.lease)) > after)
    }

    fn releases(&self, prefix: Prefix) -> impl Iterator<Item = Lease> {
        let inside = self.leases.range(LeaseId(*prefix.first().as_bytes())..=LeaseId(*prefix.last().as_bytes()));
        inside.map(|(_, lease)| *lease).filter(|lease| lease.stage() == Stage::Released)
    }
}

fn total(parts: impl Iterator<Item = Summary>) -> Summary {
    let mut sum = Summary::default();
    parts.for_each(|part| sum.add(part));
    sum
}

#[async_trait]
impl Store for MemoryStore {
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>, StoreError> {
        let mut contents = self.0.lock();
        let read = |address| {
            if contents.chunks.get(address)?.rotten {
                contents.chunks.remove(address);
                contents.damaged_chunks += 1;
            }
            contents.chunks.get(address).map(|kept| kept.chunk.clone())
        };
        Ok(addresses.iter().map(read).collect())
    }

    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>, StoreError> {
        let contents = self.0.lock();
        let under_lease = |kept: &StoredChunk| lease.is_none_or(|lease| kept.marks.contains_key(&lease));
        Ok(addresses.iter().map(|address| contents.chunks.get(address).is_some_and(under_lease)).collect())
    }

    async fn write(&self, batch: Batch) -> Result<Vec<LeaseId>, StoreError> {
        let contents = &mut *self.0.lock();
        let mut advanced = BTreeMap::<LeaseId, Lease>::new();
        for lease in batch.leases {
            if Some(lease.stage()) > advanced.get(&lease.id()).map(Lease::stage).or(contents.stage(&lease.id())) {
                advanced.insert(lease.id(), lease);
            }
        }
        let stage = |id: &LeaseId| advanced.get(id).map(Lease::stage).or(contents.stage(id));
        let is_released = |id: &LeaseId| stage(id) == Some(Stage::Released);
        let released: BTreeSet<LeaseId> = batch.holdings.iter().map(|held| held.lease).filter(is_released).collect();
        let newly_released: BTreeSet<LeaseId> = advanced.keys().copied().filter(is_released).collect();
        let mut holdings = batch.holdings;
        holdings.retain(|holding| stage(&holding.lease).is_some_and(|stage| stage < Stage::Released));

        let offered: BTreeMap<Address, Chunk> =
            batch.chunks.into_iter().map(|chunk| (chunk.address(), chunk)).collect();
        let is_new = |address: &Address| offered.contains_key(address) && !contents.chunks.contains_key(address);
        let added = holdings.iter().map(|holding| holding.address).filter(is_new).collect::<BTreeSet<_>>().len();
        if added > 0 && !contents.has_room_for(added) {
            contents.refused = true;
            return Err(StoreError::Full);
        }

        contents.leases.extend(advanced);
        contents.drop_holdings_of(&newly_released);
        for Holding { address, lease, mark } in holdings {
            if let Some(chunk) = offered.get(&address) {
                let new = || StoredChunk { chunk: chunk.clone(), rotten: false, marks: BTreeMap::new() };
                contents.chunks.entry(address).or_insert_with(new);
            }
            if let Some(kept) = contents.chunks.get_mut(&address) {
                let greatest = kept.marks.entry(lease).or_default();
                *greatest = mark.max(*greatest);
            }
        }
        Ok(released.into_iter().collect())
    }

    async fn discard(&self, holdings: Vec<Holding>) -> Result<(), StoreError> {
        let contents = &mut *self.0.lock();
        for holding in holdings {
            let Some(kept) = contents.chunks.get_mut(&holding.address) else { continue };
            kept.marks.remove(&holding.lease);
            if kept.marks.is_empty() {
                contents.chunks.remove(&holding.address);
                contents.refused = false;
            }
        }
        Ok(())
    }

    async fn expire(&self, ids: Vec<LeaseId>) -> Result<(), StoreError> {
        let mut contents = self.0.lock();
        let open: BTreeSet<LeaseId> = ids.into_iter().filter(|id| contents.stage(id) == Some(Stage::Open)).collect();
        contents.leases.retain(|id, _| !open.contains(id));
        contents.drop_holdings_of(&open);
        Ok(())
    }

    async fn leases(&self, ids: Vec<LeaseId>) -> Result<Vec<Option<Lease>>, StoreError> {
        let contents = self.0.lock();
        Ok(ids.iter().map(|id| contents.leases.get(id).copied()).collect())
    }

    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>, StoreError> {
        let contents = self.0.lock();
        let leases = contents.leases.range(from..).map(|(_, lease)| *lease);
        Ok(leases.filter(|lease| lease.stage() == Stage::Open).take(limit).collect())
    }

    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>, StoreError> {
        Ok(self.0.lock().releases(prefix).take(limit).collect())
    }

    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.0.lock().holdings(prefix, after).take(limit).collect())
    }

    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError> {
        Ok(self.0.lock().holdings(Prefix::ALL, after).filter(|holding| holding.mark.is_some()).take(limit).collect())
    }

    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        let contents = self.0.lock();
        let summarize = |prefix| total(contents.holdings(prefix, None).map(|holding| Summary::of_holding(&holding)));
        Ok(prefixes.into_iter().map(summarize).collect())
    }

    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError> {
        let contents = self.0.lock();
        let summarize = |prefix| total(contents.releases(prefix).map(|lease| Summary::of_release(&lease.id())));
        Ok(prefixes.into_iter().map(summarize).collect())
    }

    fn usage(&self) -> Usage {
        let contents = self.0.lock();
        let chunks = contents.chunks.len() as u64;
        Usage {
            chunks,
            used_bytes: chunks * CHUNK_BYTES,
            capacity_bytes: contents.capacity_chunks.map(|most| most.saturating_mul(CHUNK_BYTES)),
            full: contents.refused || !contents.has_room_for(1),
            damaged_chunks: contents.damaged_chunks,
        }
    }
}

#[cfg(test)]
mod tests {
    use skep_coding::SecretKey;

    use super::*;

    fn lease(id: u8, stage: Stage) -> Lease {
        Lease::sign(&SecretKey::from_bytes(&[1; 32]).unwrap(), LeaseId([id; 32]), stage)
    }

    fn batch(lease: Lease, contents: &[u8]) -> Batch {
        let chunk = |byte: &u8| Chunk::content(vec![1, 0, 0, 0, 0, 0, 0, 0, *byte].into()).unwrap();
        let chunks: Vec<Chunk> = contents.iter().map(chunk).collect();
        let holdings = chunks.iter().map(|chunk| Holding { address: chunk.address(), lease: lease.id(), mark: None });
        Batch { leases: vec![lease], holdings: holdings.collect(), chunks }
    }

    #[tokio::test]
    async fn chunks_stay_while_a_lease_keeps_them_and_there_is_room() {
        let store = MemoryStore::new(Some(3));
        assert_eq!(store.write(batch(lease(1, Stage::Open), &[1, 2])).await, Ok(vec![]));
        assert_eq!(store.write(batch(lease(2, Stage::Open), &[2, 3, 4])).await, Err(StoreError::Full));
        assert_eq!(store.leases(vec![LeaseId([2; 32])]).await, Ok(vec![None]));
        assert!(store.usage().full);
        assert_eq!(store.write(batch(lease(2, Stage::Open), &[2, 3])).await, Ok(vec![]));
        let all = store.holdings(Prefix::ALL, None, 9).await.unwrap();
        assert_eq!(all.len(), 4);
        assert_eq!(store.holdings(Prefix::ALL, Some(all[0]), 2).await.unwrap(), all[1..3]);

        store.write(batch(lease(1, Stage::Released), &[])).await.unwrap();
        assert_eq!(store.write(batch(lease(1, Stage::Committed), &[1])).await, Ok(vec![LeaseId([1; 32])]));
        assert_eq!((store.usage().chunks, store.usage().full), (2, false));
        store.expire(vec![LeaseId([1; 32]), LeaseId([2; 32])]).await.unwrap();
        assert_eq!(store.addresses(), []);
        assert_eq!(store.releases(Prefix::ALL, 9).await, Ok(vec![lease(1, Stage::Released)]));
    }
}
