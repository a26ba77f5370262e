//! One capacity, shared by the chunk store and the files.

use parking_lot::Mutex;

use super::ledger::Ledger;

#[derive(Default)]
struct Shares {
    chunks: u64,
    files: u64,
    /// What the chunk store's next checkpoint needs on the disk.
    disk_reserve: u64,
}

pub(super) struct Space {
    pub capacity: Option<u64>,
    shares: Mutex<Shares>,
}

impl Space {
    pub fn new(capacity: Option<u64>) -> Space {
        Space { capacity, shares: Mutex::default() }
    }

    /// The capacity without a reserve for leases, which a full store must still take.
    fn limit(&self) -> u64 {
        self.capacity.map_or(u64::MAX, |capacity| capacity - (capacity / 16).min(4 << 20).max(capacity / 64))
    }

    /// Whether so many more chunks would fit, under a new lease.
    pub fn has_room_for(&self, ledger: &Ledger, chunks: u64) -> bool {
        ledger.with_more(chunks).claimed_bytes() + self.files_bytes() <= self.limit()
    }

    /// Lets the chunk store grow to `ledger`, if that fits.
    pub fn claim_for_chunks(&self, ledger: &Ledger) -> bool {
        let mut shares = self.shares.lock();
        let fits = ledger.claimed_bytes() + shares.files <= self.limit();
        if fits {
            shares.chunks = ledger.claimed_bytes();
        }
        fits
    }

    /// Notes what the chunk store has come to.
    pub fn settle_chunks(&self, ledger: &Ledger, disk_reserve: u64) {
        let mut shares = self.shares.lock();
        (shares.chunks, shares.disk_reserve) = (ledger.claimed_bytes(), disk_reserve);
    }

    /// Lets the files grow by `bytes`, if that fits.
    pub fn claim_for_files(&self, bytes: u64) -> bool {
        let mut shares = self.shares.lock();
        let fits = bytes <= self.limit().saturating_sub(shares.chunks + shares.files);
        if fits {
            shares.files += bytes;
        }
        fits
    }

    /// Replaces an earlier claim of the files by what they take.
    pub fn settle_files(&self, claimed: u64, taken: u64) {
        let mut shares = self.shares.lock();
        shares.files = shares.files - claimed + taken;
    }

    /// Zero without a capacity, when the files are not counted.
    pub fn files_bytes(&self) -> u64 {
        self.shares.lock().files
    }

    /// What neither side has claimed.
    pub fn room(&self) -> u64 {
        let shares = self.shares.lock();
        self.limit().saturating_sub(shares.chunks + shares.files)
    }

    pub fn disk_reserve(&self) -> u64 {
        self.shares.lock().disk_reserve
    }
}
