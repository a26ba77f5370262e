//! One capacity, shared by the chunk store and the files, first come first served.

use parking_lot::Mutex;

/// Up to this, a 16th of the capacity is kept for leases. From there on it is a 64th, once that is more.
const SMALL_LEASE_SHARE_BYTES: u64 = 4 << 20;

pub struct Capacity {
    pub bytes: Option<u64>,
    claims: Mutex<Claims>,
}

/// In bytes.
#[derive(Default)]
struct Claims {
    chunks: u64,
    files: u64,
    /// What the chunk store's next checkpoint needs on the disk.
    checkpoint_room: u64,
}

impl Capacity {
    pub fn new(bytes: Option<u64>) -> Capacity {
        Capacity { bytes, claims: Mutex::default() }
    }

    /// The capacity without the share for leases, which a full store must still take.
    fn limit(&self) -> u64 {
        self.bytes.map_or(u64::MAX, |bytes| bytes - (bytes / 16).min(SMALL_LEASE_SHARE_BYTES).max(bytes / 64))
    }

    /// Whether the chunk store could grow to `total` bytes.
    pub fn fits_chunks(&self, total: u64) -> bool {
        total + self.files_bytes() <= self.limit()
    }

    /// Lets the chunk store grow to `total` bytes, if that fits.
    pub fn claim_for_chunks(&self, total: u64) -> bool {
        let mut claims = self.claims.lock();
        let fits = total + claims.files <= self.limit();
        if fits {
            claims.chunks = total;
        }
        fits
    }

    /// Replaces the chunk store's claim by what it has come to.
    pub fn update_chunks(&self, total: u64, checkpoint_room: u64) {
        let mut claims = self.claims.lock();
        claims.chunks = total;
        claims.checkpoint_room = checkpoint_room;
    }

    /// Lets the files grow by `bytes`, if that fits.
    pub fn claim_for_files(&self, bytes: u64) -> bool {
        let mut claims = self.claims.lock();
        let fits = bytes <= self.limit().saturating_sub(claims.chunks + claims.files);
        if fits {
            claims.files += bytes;
        }
        fits
    }

    /// Replaces an earlier claim of the files by what they take.
    pub fn update_files(&self, claimed: u64, taken: u64) {
        let mut claims = self.claims.lock();
        claims.files = claims.files - claimed + taken;
    }

    /// Zero without a capacity, when the files are not counted.
    pub fn files_bytes(&self) -> u64 {
        self.claims.lock().files
    }

    /// What neither side has claimed.
    pub fn room(&self) -> u64 {
        let claims = self.claims.lock();
        self.limit().saturating_sub(claims.chunks + claims.files)
    }

    pub fn checkpoint_room(&self) -> u64 {
        self.claims.lock().checkpoint_room
    }
}
