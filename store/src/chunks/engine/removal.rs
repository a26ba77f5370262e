//! Drops holdings with no record to say why: discarded, expired and damaged ones. It works in steps, so that memory
//! stays bounded.

use std::collections::BTreeSet;

use skep_coding::{Address, Chunk};
use skep_host::{Holding, LeaseId, Stage};

use super::{Engine, STEP};
use crate::chunks::index::{Blob, Change, Entries, Tag, field};
use crate::chunks::place::Place;
use crate::chunks::records::{chunk, holding, lease};
use crate::disk::{Fault, Result};

/// Under how many of a damaged chunk's leases its neighbours are looked for. Reads and the scrub find any others.
const NEIGHBOUR_LEASES: usize = 4;

impl Engine {
    pub fn discard(&mut self, holdings: &[Holding]) -> Result<()> {
        for step in holdings.chunks(STEP) {
            self.remove(|change| step.iter().try_for_each(|one| holding::remove(change, &one.address, &one.lease)))?;
        }
        Ok(())
    }

    pub fn expire(&mut self, ids: &[LeaseId]) -> Result<()> {
        for step in ids.chunks(STEP) {
            let mut open = Vec::new();
            for id in step {
                open.extend(lease::get(&*self.index.view.read(), id)?.filter(|one| one.lease.stage() == Stage::Open));
            }
            open.sort_unstable_by_key(|entry| entry.cell);
            open.dedup_by_key(|entry| entry.cell);
            // The last of these is being emptied, and its holdings up to the key `after` are gone.
            let mut left = open.clone();
            let mut after: Option<Blob> = None;
            while !left.is_empty() {
                self.remove(|change| {
                    while change.staged.garbage.len() < STEP
                        && let Some(id) = left.last().map(|entry| entry.lease.id())
                    {
                        let mut listed = holding::of_lease(change.view, &id, after.as_deref(), STEP)?;
                        listed.iter().try_for_each(|(_, address)| holding::remove(change, address, &id))?;
                        after = listed.pop().map(|(key, _)| key);
                        left.pop_if(|_| after.is_none());
                    }
                    Ok(())
                })?;
            }
            // Leases go last, or a crash could leave holdings that nothing would ever expire.
            self.remove(|change| {
                open.iter().for_each(|entry| lease::remove(change, *entry));
                Ok(())
            })?;
        }
        Ok(())
    }

    /// Drops those of these chunks that are damaged. A reader only suspects it: its slot may have been reused.
    pub fn drop_damaged(&mut self, suspects: &[Address]) -> Result<()> {
        let mut holdings = Vec::new();
        let mut damaged = 0;
        let mut addresses = BTreeSet::from_iter(suspects.iter().copied());
        for address in suspects {
            addresses.extend(self.neighbours(address)?);
        }
        for address in &addresses {
            let Some(stored) = chunk::get(&*self.index.view.read(), address)? else { continue };
            let slot = self.directory.slots.read(stored.slot, 1)?;
            let found = chunk::find(&slot, stored.slot, address);
            if found.is_some_and(|(_, bytes)| Chunk::verify(*address, bytes.to_vec().into()).is_ok()) {
                continue;
            }
            // One that a purge has erased is no damage.
            if let (_, true) = self.stage(|change| holding::outlives_purge(change, address))? {
                tracing::warn!(%address, "dropping a damaged chunk");
                damaged += 1;
            }
            let mut after = None;
            loop {
                let step = holding::of_chunk(&self.index.view.read(), address, after, STEP)?;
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
        // That heals the bad sectors which the reads have met.
        self.prepare()
    }

    /// The chunks of the same upload in the slots on either side, which share sectors with this one.
    fn neighbours(&self, address: &Address) -> Result<Vec<Address>> {
        let view = self.index.view.read();
        let Some(stored) = chunk::get(&*view, address)? else { return Ok(Vec::new()) };
        let mut found = Vec::new();
        for holding in holding::of_chunk(&view, address, None, NEIGHBOUR_LEASES)? {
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
                // On a full disk the index is marked outdated instead: a start before the next checkpoint rebuilds it.
                Err(Fault::Full) if self.index.is_open() && self.totals.generation == staged.totals.generation => {
                    self.prepare()?;
                    self.directory.demand_generation(self.totals.generation.saturating_add(1))?;
                    self.publish(staged);
                }
                outcome => outcome?,
            }
        }
        self.erase()?;
        Ok(self.directory.sync()?)
    }
}
