//! The ways in which holdings go. Each works in steps, so that memory stays bounded.

use std::collections::BTreeSet;

use skep_coding::{Address, Chunk};
use skep_protocol::{Holding, LeaseId, Prefix, Stage};

use super::change::Change;
use super::engine::{Engine, STEP};
use super::entry::{Blob, Entries, Tag, field};
use super::fault::{Fault, Result};
use super::plan::outlives_releases;
use super::record::{self, Place};

impl Engine {
    pub fn discard(&mut self, holdings: &[Holding]) -> Result<()> {
        for step in holdings.chunks(STEP) {
            self.remove(|change| step.iter().try_for_each(|one| change.remove_holding(&one.address, &one.lease)))?;
        }
        Ok(())
    }

    pub fn expire(&mut self, ids: &[LeaseId]) -> Result<()> {
        for step in ids.chunks(STEP) {
            let mut open = Vec::new();
            for id in step {
                open.extend(self.index.view.read().known(id)?.filter(|known| known.lease.stage() == Stage::Open));
            }
            open.sort_unstable_by_key(|known| known.cell);
            open.dedup_by_key(|known| known.cell);
            let mut left: Vec<_> =
                open.iter().map(|known| known.lease.id()).map(|id| (id, Tag::ByLease.key(&id.0, &[]))).collect();
            while !left.is_empty() {
                self.remove(|change| {
                    while change.staged.garbage.len() < STEP
                        && let Some((id, from)) = left.last_mut()
                    {
                        if !drop_some(change, id, from)? {
                            left.pop();
                        }
                    }
                    Ok(())
                })?;
            }
            // Leases go last, or a crash could leave holdings that nothing would ever expire.
            self.remove(|change| {
                open.iter().for_each(|known| change.remove_lease(*known));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Drops those of these chunks whose copies are bad. A reader only suspects it: its slot may have been reused.
    pub fn drop_bad(&mut self, suspects: &[Address]) -> Result<()> {
        let mut holdings = Vec::new();
        let mut damaged = 0;
        let mut addresses = BTreeSet::from_iter(suspects.iter().copied());
        for address in suspects {
            addresses.extend(self.neighbours(address)?);
        }
        for address in &addresses {
            let Some(stored) = self.index.view.read().stored(address)? else { continue };
            let slot = self.directory.slots.read(stored.slot, 1)?;
            let found = record::find_chunk(&slot, stored.slot, address);
            if found.is_some_and(|(_, range)| Chunk::verify(*address, slot[range].to_vec().into()).is_ok()) {
                continue;
            }
            if self.stage(|change| outlives_releases(change, address))?.1 {
                tracing::warn!(%address, "dropping a damaged chunk");
                damaged += 1;
            }
            let mut after = None;
            loop {
                let step = self.index.view.read().holdings(Tag::Chunk, Prefix::of(address, 256), after, STEP)?;
                let Some(last) = step.last() else { break };
                after = Some(*last);
                holdings.extend(step);
                if holdings.len() >= STEP {
                    self.discard(&std::mem::take(&mut holdings))?;
                }
            }
        }
        self.discard(&holdings)?;
        self.directory.count_damaged(damaged);
        self.prepare()
    }

    /// The chunks of the same upload in the slots on either side, which share sectors with this one.
    fn neighbours(&self, address: &Address) -> Result<Vec<Address>> {
        let view = self.index.view.read();
        let Some(stored) = view.stored(address)? else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        for holding in view.holdings(Tag::Chunk, Prefix::of(address, 256), None, 4)? {
            for slot in [stored.slot.wrapping_sub(1), stored.slot.wrapping_add(1)] {
                let key = Tag::ByLease.key(&holding.lease.0, &Place::Head(slot).to_bytes());
                found.extend(view.get(&key, |value| field::<32>(value, 0))?.map(Address::from));
            }
        }
        Ok(found)
    }

    // No record says why these go, so the index must know before they are erased, and the erasure must be durable
    // before it is acknowledged. Tombstones would spare the checkpoint, but a rebuild would have to sort all records.
    fn remove(&mut self, edit: impl FnOnce(&mut Change) -> Result<()>) -> Result<()> {
        let (staged, ()) = self.stage(edit)?;
        if !staged.entries.is_empty() {
            match self.checkpoint_with(staged.clone()) {
                // On a full disk the index is disowned instead: a start before the next checkpoint rebuilds it.
                Err(Fault::Full) if self.index.is_open() && self.ledger.generation == staged.ledger.generation => {
                    self.prepare()?;
                    self.directory.demand_generation(self.ledger.generation.saturating_add(1))?;
                    self.publish(staged);
                }
                outcome => outcome?,
            }
        }
        self.erase()?;
        Ok(self.directory.sync()?)
    }
}

/// Drops a step of a lease's holdings from the key `from` on, moves `from` past them, and says if there were any.
fn drop_some(change: &mut Change, id: &LeaseId, from: &mut Blob) -> Result<bool> {
    let span = (from.clone(), Tag::ByLease.span(&id.0).1);
    let step = change.view.list(span, STEP, |key, value| Ok(Some((key.to_vec(), field::<32>(value, 0)?))))?;
    for (_, address) in &step {
        change.remove_holding(&(*address).into(), id)?;
    }
    let Some((last, _)) = step.last() else { return Ok(false) };
    *from = [last, &[0][..]].concat().into();
    Ok(true)
}
