//! Drops the holdings of released leases. The release's record says why, so this needs no sync and no room.
//!
//! A small lease goes at once. A large one goes in steps between other jobs, and in rounds of four phases, each in the
//! order of what it changes. In any single order, every checkpoint would rewrite most of the index.

use skep_coding::Address;
use skep_protocol::LeaseId;

use super::engine::{Engine, OVERLAY_ENTRIES, STEP};
use super::entry::{Blob, Entries, Tag, field};
use super::fault::{Fault, Result};
use super::record::Place;

/// The most holdings that are dropped before their release is acknowledged.
const AT_ONCE: usize = 4096;
/// The most holdings in a round, whose addresses are kept in memory.
const ROUND: usize = if cfg!(test) { 3000 } else { 512 << 10 };

/// A round of the sweep of one lease. After a restart it begins again, and passes over what is gone.
pub(super) struct Round {
    id: LeaseId,
    phase: Phase,
    addresses: Vec<Address>,
    /// Just past the last [`Tag::ByLease`] key gathered.
    end: Blob,
}

enum Phase {
    Gather,
    Drop,
    Erase,
    /// From this key on.
    Unlist(Blob),
}

impl Engine {
    /// The first released leases that may still have holdings.
    pub fn unswept(&self, limit: usize) -> Result<Vec<LeaseId>> {
        self.index.view.read().list(Tag::Sweep.span(&[]), limit, |key, _| Ok(Some(LeaseId(field(key, 1)?))))
    }

    /// Drops the holdings of those of these leases that are small, and leaves the others to [`Engine::sweep_step`].
    pub fn sweep_small(&mut self, ids: &[LeaseId]) -> Result<()> {
        // Finding that a lease is too large costs a scan, so those are limited too.
        let (mut room, mut scans) = (AT_ONCE, 16);
        for id in ids {
            let mark = Tag::Sweep.key(&id.0, &[]);
            if scans == 0 || self.index.view.read().get(&mark, |_| Ok(()))?.is_none() {
                continue;
            }
            let listed = self.listed(Tag::ByLease.span(&id.0), room + 1)?;
            if listed.len() > room {
                scans -= 1;
                continue;
            }
            room -= listed.len();
            self.apply(|change| {
                for (key, address) in listed {
                    change.drop_holding(&address, id)?;
                    change.set(key, None);
                }
                change.set(mark, None);
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Does a bounded part of the sweep, and clears `sweep_due` once nothing is left.
    pub fn sweep_step(&mut self) -> Result<()> {
        self.erase()?;
        if let Some(round) = self.round.take() {
            self.round = self.advance(round)?;
        } else if !self.swept.is_empty() {
            self.erase_swept()?;
        } else {
            self.sweep_small(&self.unswept(STEP)?)?;
            self.erase()?;
            self.round = self.unswept(1)?.pop().map(|id| Round {
                id,
                phase: Phase::Gather,
                addresses: Vec::new(),
                end: Tag::ByLease.key(&id.0, &[]),
            });
            self.sweep_due = self.round.is_some();
        }
        // Sorted changes make small checkpoints cheap, and other writes wait for each.
        let due = self.overlay_entries() >= OVERLAY_ENTRIES / 3;
        match if due { self.checkpoint() } else { Ok(()) } {
            // The room for the checkpoint may lie in the slots that wait to be erased.
            Err(Fault::Full) if !self.swept.is_empty() && self.index.is_open() => {
                self.garbage.append(&mut self.swept);
                self.erase()
            }
            outcome => outcome,
        }
    }

    /// Erases a step of the records that the sweep has put aside.
    pub fn erase_swept(&mut self) -> Result<()> {
        self.garbage.extend(self.swept.drain(self.swept.len().saturating_sub(STEP)..));
        self.erase()
    }

    fn advance(&mut self, mut round: Round) -> Result<Option<Round>> {
        let (first, last) = Tag::ByLease.span(&round.id.0);
        match &round.phase {
            Phase::Gather => {
                let listed = self.listed((round.end.clone(), last), STEP)?;
                round.addresses.extend(listed.iter().map(|entry| entry.1));
                if let Some((key, _)) = listed.last() {
                    round.end = after(key);
                }
                if listed.len() < STEP || round.addresses.len() >= ROUND {
                    round.addresses.sort_unstable();
                    round.phase = Phase::Drop;
                }
            }
            Phase::Drop => {
                let step = round.addresses.split_off(round.addresses.len().saturating_sub(STEP));
                self.drop_and_put_aside(&step, &round.id)?;
                if round.addresses.is_empty() {
                    self.swept.sort_unstable();
                    round.phase = Phase::Erase;
                }
            }
            Phase::Erase if self.swept.is_empty() => round.phase = Phase::Unlist(first),
            Phase::Erase => self.erase_swept()?,
            Phase::Unlist(from) => {
                let mut listed = self.listed((from.clone(), last), STEP)?;
                listed.retain(|(key, _)| *key < round.end);
                let Some((key, _)) = listed.last() else { return Ok(None) };
                round.phase = Phase::Unlist(after(key));
                self.apply(|change| {
                    listed.into_iter().for_each(|(key, _)| change.set(key, None));
                    Ok(())
                })?;
            }
        }
        Ok(Some(round))
    }

    fn drop_and_put_aside(&mut self, addresses: &[Address], id: &LeaseId) -> Result<()> {
        let dead = self.apply(|change| {
            addresses.iter().try_for_each(|address| change.drop_holding(address, id).map(drop))?;
            let mut dead = std::mem::take(&mut change.staged.garbage);
            dead.sort_unstable();
            Ok(dead)
        })?;
        for place in &dead {
            match *place {
                Place::Head(slot) if dead.binary_search(&Place::Slot(slot)).is_ok() => {}
                // A head cannot wait: its slot may be freed and reused meanwhile.
                Place::Head(_) => self.garbage.push(*place),
                _ => self.swept.push(*place),
            }
        }
        self.erase()
    }

    fn listed(&self, span: (Blob, Blob), limit: usize) -> Result<Vec<(Blob, Address)>> {
        self.index.view.read().list(span, limit, |key, value| Ok(Some((key.into(), field::<32>(value, 0)?.into()))))
    }
}

fn after(key: &[u8]) -> Blob {
    [key, &[0]].concat().into()
}
