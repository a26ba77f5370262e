//! The cap on inbound connections that are still in a handshake or not yet admitted.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// A quarter of the usual limit on open files.
const MOST_STRANGERS: usize = 256;

/// The connections, by link id and so by age.
#[derive(Clone, Default)]
pub(super) struct Strangers(Arc<Mutex<BTreeMap<u64, CancellationToken>>>);

/// A place among the strangers, given up on drop.
pub(super) struct Place {
    strangers: Strangers,
    id: u64,
}

impl Strangers {
    /// Makes room by closing the oldest. Refusing the newest would let a few idle sockets lock every member out.
    pub fn enter(&self, id: u64, close: CancellationToken) -> Place {
        let mut all = self.0.lock();
        if all.len() >= MOST_STRANGERS
            && let Some((_, oldest)) = all.pop_first()
        {
            oldest.cancel();
        }
        all.insert(id, close);
        Place { strangers: self.clone(), id }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.strangers.0.lock().remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_remaining_stranger_makes_room() {
        let strangers = Strangers::default();
        let tokens: Vec<_> = (0..MOST_STRANGERS + 2).map(|_| CancellationToken::new()).collect();
        drop(strangers.enter(0, tokens[0].clone()));
        let _places: Vec<_> = (1..tokens.len()).map(|id| strangers.enter(id as u64, tokens[id].clone())).collect();
        let closed: Vec<_> = (0..tokens.len()).filter(|id| tokens[*id].is_cancelled()).collect();
        assert_eq!(closed, [1]);
    }
}
