//! The records, indexed by where they appear. The index follows from the records alone, whatever their order of
//! arrival, so devices that have the same records show the same tree without ever writing a repair.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::clock::Dot;
use super::merge;
use super::record::{ItemId, Place, Record};

/// Files and folders that exist or can be restored: about 1 GB of memory.
const MOST_ITEMS: usize = 2 << 20;
/// With those that are gone for good, each of which still costs about 300 bytes. Without its record, a device that was
/// long away could bring one back.
pub const MOST_RECORDS: usize = 16 << 20;

struct Slot {
    record: Arc<Record>,
    listed: Option<Place>,
    /// Rises when the content under this id is replaced.
    epoch: u64,
}

#[derive(Default)]
pub struct Tree {
    slots: BTreeMap<ItemId, Slot>,
    /// The place and id of everything that exists. A deleted folder exists while anything in it does.
    listing: BTreeSet<(Place, ItemId)>,
    /// Concurrent moves can put two folders inside each other. One of each such ring is shown in the root.
    ring_tops: BTreeSet<ItemId>,
    /// The file and the dot behind the id of each body that has a concurrent, higher one.
    copies: BTreeMap<ItemId, (ItemId, Dot)>,
    /// The records of what exists or can be restored.
    items: usize,
}

impl Tree {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether this device may add to it. Half of the records are left for what the others add meanwhile.
    pub fn has_room(&self) -> bool {
        self.items < MOST_ITEMS && self.len() < MOST_RECORDS / 2
    }

    pub fn get(&self, id: ItemId) -> Option<&Arc<Record>> {
        self.slots.get(&id).map(|slot| &slot.record)
    }

    pub fn records(&self) -> impl Iterator<Item = &Arc<Record>> {
        self.slots.values().map(|slot| &slot.record)
    }

    pub fn listed(&self, id: ItemId) -> Option<&Place> {
        self.slots.get(&id)?.listed.as_ref()
    }

    pub fn epoch(&self, id: ItemId) -> u64 {
        self.slots.get(&id).map_or(0, |slot| slot.epoch)
    }

    /// Undoes a rise of the epoch, for a change that those who have the file open have made themselves.
    pub fn reset_epoch(&mut self, id: ItemId, epoch: u64) {
        self.slots.entry(id).and_modify(|slot| slot.epoch = epoch);
    }

    pub fn copy(&self, id: ItemId) -> Option<(ItemId, Dot)> {
        self.copies.get(&id).copied()
    }

    pub fn ring_tops(&self) -> Vec<ItemId> {
        self.ring_tops.iter().copied().collect()
    }

    /// The names and ids directly under one folder's id, in order.
    pub fn under(&self, parent: ItemId) -> impl Iterator<Item = (&Bytes, ItemId)> {
        self.starting_with(parent, Bytes::new())
    }

    pub fn starting_with(&self, parent: ItemId, start: Bytes) -> impl Iterator<Item = (&Bytes, ItemId)> {
        let entries = self.listing.range((Place { parent, name: start.clone() }, ItemId::ROOT)..);
        let within = entries.take_while(move |(place, _)| place.parent == parent && place.name.starts_with(&start));
        within.map(|(place, id)| (&place.name, *id))
    }

    pub fn named(&self, parent: ItemId, name: &Bytes) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        let key = |id| (Place { parent, name: name.clone() }, id);
        self.listing.range(key(ItemId::ROOT)..=key(ItemId::LAST)).filter_map(|(_, id)| self.get(*id))
    }

    /// Where a record is shown, or was before it was deleted.
    pub fn place(&self, id: ItemId) -> Option<Place> {
        let place = self.get(id)?.place()?.clone();
        Some(if self.ring_tops.contains(&id) { Place { parent: ItemId::ROOT, ..place } } else { place })
    }

    /// Returns the record that it replaces.
    pub fn set(&mut self, record: Arc<Record>) -> Option<Arc<Record>> {
        let id = record.id;
        let old = self.get(record.id).cloned();
        let lesser = |record: &Record| {
            let best = record.body().map(|best| best.dot);
            let bodies = record.bodies.iter().filter(|body| !record.is_folder && Some(body.dot) != best);
            bodies.map(|body| (id.copy(body), (id, body.dot))).collect::<Vec<_>>()
        };
        old.iter().flat_map(|old| lesser(old)).for_each(|(copy, _)| _ = self.copies.remove(&copy));
        self.copies.extend(lesser(&record));
        let counts = |record: &Record| usize::from(!record.bodies.is_empty() || !record.past.is_empty());
        self.items = self.items + counts(&record) - old.as_deref().map_or(0, counts);
        let content = |record: &Record| record.body().map(|body| body.content.clone());
        let is_replaced = !record.is_folder && old.as_ref().is_some_and(|old| content(old) != content(&record));
        let has_moved = record.is_folder && old.as_ref().is_none_or(|old| old.place() != record.place());

        let slot = self.slots.entry(id).or_insert_with(|| Slot { record: record.clone(), listed: None, epoch: 0 });
        slot.record = record;
        slot.epoch += u64::from(is_replaced);
        let mut affected = vec![id];
        if has_moved {
            let ring_tops = self.ring_tops.iter().chain([&id]).filter_map(|id| merge::top_of_ring(self, *id)).collect();
            affected.extend(self.ring_tops.symmetric_difference(&ring_tops));
            self.ring_tops = ring_tops;
        }
        while let Some(id) = affected.pop() {
            self.relist(id, &mut affected);
        }
        old
    }

    /// Brings one record's entry in the listing up to date. Its parents are then `affected`, as they may exist only for
    /// it.
    fn relist(&mut self, id: ItemId, affected: &mut Vec<ItemId>) {
        let exists =
            |record: &Arc<Record>| !record.bodies.is_empty() || (record.is_folder && self.under(id).next().is_some());
        let place = self.place(id).filter(|_| self.get(id).is_some_and(exists));
        let Some(slot) = self.slots.get_mut(&id).filter(|slot| slot.listed != place) else { return };
        if let Some(old) = std::mem::replace(&mut slot.listed, place.clone()) {
            affected.push(old.parent);
            self.listing.remove(&(old, id));
        }
        if let Some(new) = place {
            affected.push(new.parent);
            self.listing.insert((new, id));
        }
    }

    /// The places from the root down to `place`, through deleted folders too. `None` if it is not under the root.
    pub fn lineage(&self, place: Place) -> Option<Vec<Place>> {
        let mut places = vec![place];
        while let Some(parent) = places.last().map(|place| place.parent).filter(|parent| *parent != ItemId::ROOT) {
            self.get(parent).filter(|record| record.is_folder)?;
            places.push(self.place(parent)?);
        }
        places.reverse();
        Some(places)
    }

    pub fn path(&self, place: Place) -> Option<Vec<u8>> {
        Some(self.lineage(place)?.iter().map(|place| &place.name[..]).collect::<Vec<_>>().join(&b'/'))
    }
}
