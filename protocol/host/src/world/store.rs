//! Where a peer keeps its copies.

use async_trait::async_trait;
use skep_coding::{Address, Chunk};

use crate::{Holding, Lease, LeaseId, Mark, Prefix, Stage};

/// Why the disk did not do as asked.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    /// The capacity or the disk has no room.
    #[error("the store is full")]
    Full,
    /// Anything else, with its cause.
    #[error("the disk failed: {0}")]
    Failed(String),
}

/// One durable write.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// Applied first. Each replaces an earlier stage of itself; a release also drops all its holdings.
    pub leases: Vec<Lease>,
    /// The bytes for `holdings`, possibly with repeats. One that is already stored, or gains no holding, is skipped.
    pub chunks: Vec<Chunk>,
    /// Those whose lease is unknown or released, or whose chunk is neither stored nor in `chunks`, are skipped. Of two
    /// marks for one chunk and lease, the greater stays.
    pub holdings: Vec<Holding>,
}

/// A digest of a set. Stores with equal sets have equal digests, whatever the order of their writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The number of members.
    pub count: u64,
    /// The XOR of their fingerprints.
    pub fingerprint: u128,
}

impl Summary {
    /// The digest of one holding.
    pub fn of_holding(holding: &Holding) -> Summary {
        Summary::of(holding.address.as_bytes(), &holding.lease.0, Mark::to_byte(holding.mark))
    }

    /// The digest of one released lease.
    pub fn of_release(id: &LeaseId) -> Summary {
        Summary::of(&[0; 32], &id.0, 0)
    }

    /// Adds a disjoint set.
    pub fn add(&mut self, other: Summary) {
        self.count = self.count.wrapping_add(other.count);
        self.fingerprint ^= other.fingerprint;
    }

    /// Takes away a subset.
    pub fn remove(&mut self, other: Summary) {
        self.count = self.count.wrapping_sub(other.count);
        self.fingerprint ^= other.fingerprint;
    }

    // Not linear in its inputs, or the holdings of two chunks under the same two leases would cancel out.
    fn of(address: &[u8; 32], lease: &[u8; 32], mark: u8) -> Summary {
        const ODD: u128 = 0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835;
        let words = address.as_chunks::<16>().0.iter().chain(lease.as_chunks::<16>().0);
        let fingerprint = words.fold(u128::from(mark), |state, word| {
            let state = (state ^ u128::from_le_bytes(*word)).wrapping_mul(ODD);
            (state ^ (state >> 64)).wrapping_mul(ODD).rotate_left(61)
        });
        Summary { count: 1, fingerprint }
    }
}

/// How much a store holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
pub struct Usage {
    /// Distinct chunks.
    pub chunks: u64,
    /// The bytes that count against the capacity.
    pub used_bytes: u64,
    /// The limit, if there is one.
    pub capacity_bytes: Option<u64>,
    /// Whether it has lately refused a write and gained no room since, or has no room for one more chunk.
    pub full: bool,
    /// Chunks, and records about them, found damaged and dropped since the store was opened.
    pub damaged_chunks: u64,
}

/// Chunks, each with the set of leases that keeps it. A chunk whose last holding goes is freed.
///
/// Every method may be cancelled by dropping its future. A cancelled change may still take effect.
#[async_trait]
pub trait Store: Send + Sync {
    /// The chunks, in the order asked, each checked against its address. A bad copy is a miss, and is dropped with its
    /// holdings.
    async fn get(&self, addresses: Vec<Address>) -> Result<Vec<Option<Chunk>>, StoreError>;

    /// Whether each chunk is stored, under `lease` if one is given. Reads no chunk.
    async fn holds(&self, addresses: Vec<Address>, lease: Option<LeaseId>) -> Result<Vec<bool>, StoreError>;

    /// Returns once the batch is on disk, with the ids of those of its holdings' leases that are released.
    ///
    /// A batch that does not fit changes nothing. One without holdings is taken even by a full store.
    async fn write(&self, batch: Batch) -> Result<Vec<LeaseId>, StoreError>;

    /// Drops these holdings, whatever their marks.
    async fn discard(&self, holdings: Vec<Holding>) -> Result<(), StoreError>;

    /// Drops those of these leases that are still open, with their holdings, and forgets them.
    async fn expire(&self, ids: Vec<LeaseId>) -> Result<(), StoreError>;

    /// The latest known stage of each lease.
    async fn leases(&self, ids: Vec<LeaseId>) -> Result<Vec<Option<Lease>>, StoreError>;

    /// Up to `limit` open leases in id order, from `from` on.
    async fn open_leases(&self, from: LeaseId, limit: usize) -> Result<Vec<Lease>, StoreError>;

    /// Up to `limit` released leases whose ids lie in `prefix`, in id order.
    async fn releases(&self, prefix: Prefix, limit: usize) -> Result<Vec<Lease>, StoreError>;

    /// Up to `limit` holdings in `prefix`, ordered by address and lease, that come strictly after `after`.
    async fn holdings(&self, prefix: Prefix, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError>;

    /// Like [`Store::holdings`] over the whole store, but only those with a mark, found without a scan.
    async fn roots(&self, after: Option<Holding>, limit: usize) -> Result<Vec<Holding>, StoreError>;

    /// The digest of the holdings in each prefix. Short prefixes cost no scan.
    async fn summarize_holdings(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError>;

    /// The digest of the released leases in each prefix. Short prefixes cost no scan.
    async fn summarize_releases(&self, prefixes: Vec<Prefix>) -> Result<Vec<Summary>, StoreError>;

    /// How much is stored.
    fn usage(&self) -> Usage;

    /// A count that rises while long work that calls wait for, such as rebuilding an index, gets anywhere. It tells a busy
    /// store from a hung one. It must not block.
    fn progress(&self) -> u64 {
        0
    }
}

#[doc(hidden)]
impl dyn Store {
    /// The latest stage of a lease that the store knows.
    pub async fn lease(&self, id: LeaseId) -> Result<Option<Lease>, StoreError> {
        Ok(self.leases(vec![id]).await?.pop().flatten())
    }

    pub async fn committed_lease(&self, id: LeaseId) -> Result<Option<Lease>, StoreError> {
        Ok(self.lease(id).await?.filter(|lease| lease.stage() == Stage::Committed))
    }
}
