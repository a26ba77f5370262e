//! A change to the index that nobody sees yet, and the rules that keep its entries in step.

use skep_coding::Address;
use skep_protocol::world::Summary;
use skep_protocol::{Holding, Lease, LeaseId, Stage};

use super::entry::{Blob, Entries, Held, Known, Stored, Tag, free_key, malformed};
use super::fault::Result;
use super::ledger::Ledger;
use super::record::{Area, Place};
use super::view::{Overlay, View, holding_bucket, release_bucket};

/// The outcome of a [`Change`]. Dropping it undoes the change.
#[derive(Clone, Default)]
pub(super) struct Staged {
    pub entries: Overlay,
    /// What to add to which bucket.
    pub digests: Vec<(usize, Summary)>,
    /// Records that died.
    pub garbage: Vec<Place>,
    pub ledger: Ledger,
}

pub(super) struct Change<'a> {
    pub view: &'a View,
    pub staged: Staged,
}

impl Entries for Change<'_> {
    fn get<T>(&self, key: &[u8], parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        match self.staged.entries.get(key) {
            Some(value) => value.as_deref().map(parse).transpose(),
            None => self.view.get(key, parse),
        }
    }
}

impl Change<'_> {
    pub fn set(&mut self, key: Blob, value: Option<Blob>) {
        self.staged.entries.insert(key, value);
    }

    /// Lists an erased unit as free.
    pub fn free(&mut self, area: Area, number: u32) {
        self.set(free_key(area, number), Some(Blob::default()));
        self.staged.ledger.extents[area as usize].free += 1;
    }

    /// Takes a unit off the free list.
    pub fn occupy(&mut self, area: Area, number: u32) {
        self.set(free_key(area, number), None);
        self.staged.ledger.extents[area as usize].free -= 1;
    }

    /// Records a later stage than `old`. The holdings of a release are left for a sweep, since they may be many.
    pub fn put_lease(&mut self, lease: Lease, cell: u32, old: Option<Known>) {
        let id = lease.id();
        if let Some(old) = old {
            self.remove_lease(old);
        }
        self.set(Tag::of_lease(&lease).key(&id.0, &[]), Some(Known { lease, cell }.to_bytes()));
        self.staged.ledger.leases += 1;
        if lease.stage() == Stage::Released {
            self.set(Tag::Sweep.key(&id.0, &[]), Some(Blob::default()));
            self.staged.digests.push((release_bucket(&id.position()), Summary::of_release(&id)));
        }
    }

    /// Forgets a lease that is not released.
    pub fn remove_lease(&mut self, old: Known) {
        self.set(Tag::of_lease(&old.lease).key(&old.lease.id().0, &[]), None);
        self.staged.garbage.push(Place::Cell(old.cell));
        self.staged.ledger.leases -= 1;
    }

    pub fn put_chunk(&mut self, address: &Address, stored: Stored) {
        self.set(Tag::Chunk.key(address.as_bytes(), &[]), Some(stored.to_bytes()));
    }

    pub fn remove_chunk(&mut self, address: &Address, stored: Stored) {
        self.set(Tag::Chunk.key(address.as_bytes(), &[]), None);
        self.staged.garbage.push(Place::Slot(stored.slot));
        self.staged.ledger.chunks -= 1;
    }

    /// Records a holding of the chunk `stored`, in place of `old`.
    pub fn put_holding(&mut self, holding: &Holding, place: Place, stored: Stored, old: Option<Held>) {
        let (address, lease) = (holding.address.as_bytes(), &holding.lease.0);
        match old {
            Some(old) => {
                self.unlist(&holding.address, &holding.lease, old, stored);
                self.set(Tag::ByLease.key(lease, &old.place.to_bytes()), None);
            }
            None => self.put_chunk(&holding.address, Stored { holdings: stored.holdings + 1, ..stored }),
        }
        let held = Held { mark: holding.mark, place }.to_bytes();
        if holding.mark.is_some() {
            self.set(Tag::Root.key(address, lease), Some(held.clone()));
        }
        self.set(Tag::Chunk.key(address, lease), Some(held));
        self.set(Tag::ByLease.key(lease, &place.to_bytes()), Some(address[..].into()));
        self.staged.digests.push((holding_bucket(&holding.address), Summary::of_holding(holding)));
        self.staged.ledger.holdings += 1;
    }

    /// Drops a holding if it exists, and its chunk if it was the last.
    pub fn remove_holding(&mut self, address: &Address, lease: &LeaseId) -> Result<()> {
        if let Some(held) = self.drop_holding(address, lease)? {
            self.set(Tag::ByLease.key(&lease.0, &held.place.to_bytes()), None);
        }
        Ok(())
    }

    /// Like [`Change::remove_holding`], but leaves the [`Tag::ByLease`] entry to the caller.
    pub fn drop_holding(&mut self, address: &Address, lease: &LeaseId) -> Result<Option<Held>> {
        let Some(held) = self.held(address, lease)? else { return Ok(None) };
        let stored = self.stored(address)?.ok_or_else(malformed)?;
        if stored.holdings > 1 {
            self.put_chunk(address, Stored { holdings: stored.holdings - 1, ..stored });
        } else {
            self.remove_chunk(address, stored);
        }
        self.unlist(address, lease, held, stored);
        Ok(Some(held))
    }

    fn unlist(&mut self, address: &Address, lease: &LeaseId, held: Held, stored: Stored) {
        self.set(Tag::Chunk.key(address.as_bytes(), &lease.0), None);
        if held.mark.is_some() {
            self.set(Tag::Root.key(address.as_bytes(), &lease.0), None);
        }
        // Recovery may have moved the chunk to a newer slot, and the old one is no longer this holding's to erase.
        if !matches!(held.place, Place::Head(slot) if slot != stored.slot) {
            self.staged.garbage.push(held.place);
        }
        let mut digest = Summary::default();
        digest.remove(Summary::of_holding(&Holding { address: *address, lease: *lease, mark: held.mark }));
        self.staged.digests.push((holding_bucket(address), digest));
        self.staged.ledger.holdings -= 1;
    }
}
