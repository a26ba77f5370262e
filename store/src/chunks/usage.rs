//! What the store reports of its use, and when it calls itself full. Asking never waits for the writer.

use std::time::{Duration, Instant};

use skep_host::world::Usage;

use super::directory::Directory;
use super::index::Totals;
use super::place::SLOT_BYTES;

/// How long a refusal makes the store call itself full if it sees no room come. A raised quota cannot be seen.
const REFUSAL: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Default)]
pub struct Report {
    /// As of the writer's last job.
    pub totals: Totals,
    refusal: Option<Refusal>,
}

/// The last write that found no room.
#[derive(Clone, Copy)]
struct Refusal {
    at: Instant,
    /// Of chunks and files together. The refusal ends when either frees something.
    used_bytes: u64,
    /// The free space on the disk that ends it, if the disk was the cause.
    wanted_bytes: Option<u64>,
}

impl Report {
    pub fn usage(&self, directory: &Directory) -> Usage {
        let refusing = self.refusal.is_some_and(|refusal| {
            let no_room_on_disk =
                |wanted| refusal.at.elapsed() < REFUSAL && directory.slots.available_bytes() <= wanted;
            self.used_with_files(directory) >= refusal.used_bytes && refusal.wanted_bytes.is_none_or(no_room_on_disk)
        });
        let full = refusing || !directory.capacity.fits_chunks(self.totals.claimed_bytes_with(1));
        let used_bytes = self.totals.used_bytes();
        let damaged_chunks = directory.damaged_chunks();
        Usage { chunks: self.totals.chunks, used_bytes, capacity_bytes: directory.capacity.bytes, full, damaged_chunks }
    }

    /// Notes that so many `chunks` were refused while the disk had `available_bytes`.
    pub fn refused(&mut self, directory: &Directory, chunks: u64, available_bytes: u64, checkpoint_room: u64) {
        let needed = chunks * SLOT_BYTES as u64 + checkpoint_room;
        // Neither the disk nor the capacity means a quota, whose end cannot be seen.
        let by_quota = directory.capacity.fits_chunks(self.totals.claimed_bytes_with(chunks));
        let wanted_bytes = if available_bytes < needed { Some(needed) } else { by_quota.then_some(u64::MAX) };
        self.refusal = Some(Refusal { at: Instant::now(), used_bytes: self.used_with_files(directory), wanted_bytes });
    }

    /// Notes a write that changed the number of chunks.
    pub fn accepted(&mut self, directory: &Directory) {
        let used_bytes = self.used_with_files(directory);
        // At the capacity, one small write that still fits must not draw the node's whole share back to it.
        self.refusal.take_if(|refusal| refusal.wanted_bytes.is_some() || used_bytes < refusal.used_bytes);
    }

    fn used_with_files(&self, directory: &Directory) -> u64 {
        self.totals.used_bytes() + directory.capacity.files_bytes()
    }
}
