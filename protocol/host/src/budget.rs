//! Memory for the requests being answered, shared out so that no flood can take it all.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use skep_coding::PublicKey;

/// Handshakes must get through a flood of strangers, whose small requests the transport bounds at half of the budget.
const SMALL_BYTES: usize = 8 << 10;

/// A member, a light node or a paired device; or `None` for all strangers together, since keys cost nothing to make.
type Asker = Option<PublicKey>;

struct Allocations {
    free: usize,
    taken: BTreeMap<Asker, usize>,
}

#[derive(Clone)]
pub(crate) struct Budget(Arc<Mutex<Allocations>>);

/// Given back when dropped.
pub(crate) struct Grant {
    budget: Budget,
    asker: Asker,
    bytes: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Budget {
        Budget(Arc::new(Mutex::new(Allocations { free: bytes, taken: BTreeMap::new() })))
    }

    /// Nobody gets more than would then be left, so however many flood, some remains for the next.
    pub fn take(&self, asker: Asker, bytes: usize) -> Option<Grant> {
        let mut allocations = self.0.lock();
        let left = allocations.free.checked_sub(bytes)?;
        let own = allocations.taken.get(&asker).copied().unwrap_or(0);
        let is_exempt = own == 0 || (asker.is_none() && bytes <= SMALL_BYTES);
        if !is_exempt && own + bytes > left {
            return None;
        }
        allocations.free = left;
        allocations.taken.insert(asker, own + bytes);
        Some(Grant { budget: self.clone(), asker, bytes })
    }
}

impl Drop for Grant {
    fn drop(&mut self) {
        let mut allocations = self.budget.0.lock();
        allocations.free += self.bytes;
        let left = allocations.taken.remove(&self.asker).unwrap_or(0) - self.bytes;
        allocations.taken.extend((left > 0).then_some((self.asker, left)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_flood_takes_half_of_what_is_left() {
        let budget = Budget::new(64 << 20);
        let flood = |asker| std::iter::from_fn(|| budget.take(asker, 1 << 20)).collect::<Vec<_>>();
        let key = |byte| Some(skep_coding::SecretKey::from_bytes(&[byte; 32]).unwrap().public());
        let floods = [None, key(1), key(2)].map(flood);
        assert_eq!(floods.each_ref().map(Vec::len), [32, 16, 8]);
        assert!(budget.take(None, SMALL_BYTES).is_some());
        drop(floods);
        assert_eq!(flood(None).len(), 32);
    }
}
