//! Drops the holdings of released leases. The release's record says why, so this needs no sync and no room.
//!
//! A small lease goes at once. A large one goes in steps between other jobs, and in rounds of four phases, each in the
//! order of what it changes. In any single order, every checkpoint would rewrite most of the index.

use skep_coding::Address;
use skep_host::LeaseId;

use super::{Engine, PENDING_ENTRIES, STEP};
use crate::chunks::index::{Blob, Entries, Tag, field};
use crate::chunks::place::Place;
use crate::chunks::records::holding;
use crate::disk::{Fault, Result};

/// The most holdings that are dropped before their release is acknowledged.
const AT_ONCE: usize = 4096;
/// Finding that a lease is too large for that costs a scan, so those are limited too.
const WASTED_SCANS: usize = 16;
/// The most holdings in a round, whose addresses are kept in memory.
const ROUND: usize = if cfg!(test) { 3000 } else { 512 << 10 };

#[derive(Default)]
pub(super) struct Purge {
    /// Whether it is known that no released lease has holdings. It is not at a start.
    is_done: bool,
    round: Option<Round>,
}

/// A round of the purge of one lease. After a restart it begins again, and passes over what is gone.
struct Round {
    id: LeaseId,
    phase: Phase,
    addresses: Vec<Address>,
    /// The last [`Tag::ByLease`] key gathered.
    last: Option<Blob>,
}

enum Phase {
    /// Reads the lease's [`Tag::ByLease`] entries.
    Gather,
    /// Drops their holdings, in the order of their addresses.
    Drop,
    /// Erases their records, in the order of their places.
    Erase,
    /// Removes the entries that were gathered, and has come to this key.
    Unlist(Option<Blob>),
}

impl Engine {
    /// Whether a released lease may still have holdings.
    pub fn purge_is_due(&self) -> bool {
        !self.purge.is_done
    }

    /// The first such leases.
    pub(super) fn unpurged(&self, limit: usize) -> Result<Vec<LeaseId>> {
        self.index.view.read().list(Tag::Purge.keys(&[]), limit, |key, _| Ok(Some(LeaseId(field(key, 1)?))))
    }

    /// Drops the holdings of those of these leases that are small, and leaves the others to [`Engine::purge_step`].
    pub(super) fn purge_small(&mut self, ids: &[LeaseId]) -> Result<()> {
        self.purge.is_done &= ids.is_empty();
        let mut room = AT_ONCE;
        let mut scans = WASTED_SCANS;
        for id in ids {
            let due_key = Tag::Purge.key(&id.0, &[]);
            if scans == 0 || !self.index.view.read().contains(&due_key)? {
                continue;
            }
            let listed = holding::of_lease(&self.index.view.read(), id, None, room + 1)?;
            if listed.len() > room {
                scans -= 1;
                continue;
            }
            room -= listed.len();
            self.apply(|change| {
                for (key, address) in listed {
                    holding::remove_from_chunk(change, &address, id)?;
                    change.remove(key);
                }
                change.remove(due_key);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Does a bounded part of the purge.
    pub fn purge_step(&mut self) -> Result<()> {
        self.erase()?;
        if let Some(round) = self.purge.round.take() {
            self.purge.round = self.advance(round)?;
        } else if !self.deferred.is_empty() {
            self.erase_deferred()?;
        } else {
            self.purge_small(&self.unpurged(STEP)?)?;
            self.erase()?;
            let large = self.unpurged(1)?.pop();
            self.purge.round = large.map(|id| Round { id, phase: Phase::Gather, addresses: Vec::new(), last: None });
            self.purge.is_done = large.is_none();
        }
        // Sorted changes make small checkpoints cheap, and other writes wait for each.
        match self.checkpoint_at(PENDING_ENTRIES / 3) {
            // The room for the checkpoint may lie in the slots that wait to be erased.
            Err(Fault::Full) if !self.deferred.is_empty() && self.index.is_open() => {
                self.garbage.append(&mut self.deferred);
                self.erase()
            }
            outcome => outcome,
        }
    }

    /// Erases a step of the records that the purge has put aside.
    pub(super) fn erase_deferred(&mut self) -> Result<()> {
        self.garbage.extend(self.deferred.drain(self.deferred.len().saturating_sub(STEP)..));
        self.erase()
    }

    /// Takes one step, and returns the round unless it is over.
    fn advance(&mut self, mut round: Round) -> Result<Option<Round>> {
        match &round.phase {
            Phase::Gather => {
                let listed = holding::of_lease(&self.index.view.read(), &round.id, round.last.as_deref(), STEP)?;
                round.addresses.extend(listed.iter().map(|(_, address)| address));
                if let Some((key, _)) = listed.last() {
                    round.last = Some(key.clone());
                }
                if listed.len() < STEP || round.addresses.len() >= ROUND {
                    round.addresses.sort_unstable();
                    round.phase = Phase::Drop;
                }
            }
            Phase::Drop => {
                let step = round.addresses.split_off(round.addresses.len().saturating_sub(STEP));
                self.drop_and_defer(&step, &round.id)?;
                if round.addresses.is_empty() {
                    self.deferred.sort_unstable();
                    round.phase = Phase::Erase;
                }
            }
            Phase::Erase if self.deferred.is_empty() => round.phase = Phase::Unlist(None),
            Phase::Erase => self.erase_deferred()?,
            Phase::Unlist(after) => {
                let mut listed = holding::of_lease(&self.index.view.read(), &round.id, after.as_deref(), STEP)?;
                listed.retain(|(key, _)| round.last.as_ref().is_some_and(|last| key <= last));
                let Some((key, _)) = listed.last() else { return Ok(None) };
                round.phase = Phase::Unlist(Some(key.clone()));
                self.apply(|change| {
                    listed.into_iter().for_each(|(key, _)| change.remove(key));
                    Ok(())
                })?;
            }
        }
        Ok(Some(round))
    }

    fn drop_and_defer(&mut self, addresses: &[Address], id: &LeaseId) -> Result<()> {
        let mut dead = self.apply(|change| {
            addresses.iter().try_for_each(|address| holding::remove_from_chunk(change, address, id).map(drop))?;
            Ok(std::mem::take(&mut change.staged.garbage))
        })?;
        dead.sort_unstable();
        for place in &dead {
            match *place {
                Place::Head(slot) if dead.binary_search(&Place::Slot(slot)).is_ok() => {}
                // A head cannot wait: its slot may be freed and reused meanwhile.
                Place::Head(_) => self.garbage.push(*place),
                _ => self.deferred.push(*place),
            }
        }
        self.erase()
    }
}
