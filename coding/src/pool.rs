//! Reuses the buffers of groups whose chunks have all been dropped.
//!
//! The allocator hands buffers this large back to the system, and faulting them in again took an eighth of the time
//! spent splitting.

use std::mem;
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;

/// About 12 MB, which covers a write of 8 MiB at the default level.
const MAX_SPARE_BUFFERS: usize = 24;

type Spares = Mutex<Vec<Vec<u8>>>;

/// Spare buffers, which are freed with the pool.
#[derive(Default)]
pub(crate) struct Pool(Arc<Spares>);

/// Bytes that go back to the pool that they came from, if there is one.
#[derive(Default)]
pub(crate) struct Buffer {
    pub bytes: Vec<u8>,
    origin: Weak<Spares>,
}

impl Pool {
    /// An empty buffer with room for `capacity` bytes.
    pub fn take(&self, capacity: usize) -> Buffer {
        // A small group must not keep a large buffer alive.
        let spare = self.0.lock().ok().and_then(|mut spares| spares.pop_if(|spare| spare.capacity() == capacity));
        Buffer { bytes: spare.unwrap_or_else(|| Vec::with_capacity(capacity)), origin: Arc::downgrade(&self.0) }
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Bytes {
        Bytes::from_owner(buffer)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if let Some(origin) = self.origin.upgrade()
            && let Ok(mut spares) = origin.lock()
            && spares.len() < MAX_SPARE_BUFFERS
        {
            self.bytes.clear();
            spares.push(mem::take(&mut self.bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spare_count(pool: &Pool) -> usize {
        pool.0.lock().unwrap().len()
    }

    #[test]
    fn a_buffer_comes_back_empty_after_its_last_slice() {
        let pool = Pool::default();
        let mut buffer = pool.take(3);
        buffer.bytes.extend([1, 2, 3]);
        let slice = Bytes::from(buffer).slice(1..);
        assert_eq!((&slice[..], spare_count(&pool)), (&[2, 3][..], 0));
        drop(slice);
        assert_eq!(spare_count(&pool), 1);
        let again = pool.take(3);
        assert_eq!((again.bytes.len(), spare_count(&pool)), (0, 0));
    }

    #[test]
    fn spares_are_bounded() {
        let pool = Pool::default();
        drop((0..2 * MAX_SPARE_BUFFERS).map(|_| pool.take(1)).collect::<Vec<_>>());
        assert_eq!(spare_count(&pool), MAX_SPARE_BUFFERS);
    }
}
