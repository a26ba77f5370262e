//! The records, indexed by where they appear. The index follows from the records alone, whatever their order of
//! arrival, so devices that have the same records show the same tree without ever writing a repair.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;

use super::clock::Dot;
use super::record::{ItemId, Place, Record};

struct Slot {
    record: Arc<Record>,
    listed: Option<Place>,
    /// Rises when the content under this id is replaced.
    epoch: u64,
}

#[derive(Default)]
pub(super) struct Tree {
    slots: BTreeMap<ItemId, Slot>,
    /// Parent, name and id of everything that exists. A deleted folder exists while anything in it does.
    listing: BTreeSet<(ItemId, Bytes, ItemId)>,
    /// Concurrent moves can put two folders inside each other. The least of each such ring is shown in the root.
    uprooted: BTreeSet<ItemId>,
    /// The file and the dot behind the id of each body that has a concurrent, higher one.
    copies: BTreeMap<ItemId, (ItemId, Dot)>,
    items: usize,
}

impl Tree {
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// The records of what exists or can be restored.
    pub fn items(&self) -> usize {
        self.items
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

    pub fn uprooted(&self) -> Vec<ItemId> {
        self.uprooted.iter().copied().collect()
    }

    /// The names and ids directly under one folder's id, in order.
    pub fn under(&self, parent: ItemId) -> impl Iterator<Item = (&Bytes, ItemId)> {
        self.starting_with(parent, Bytes::new())
    }

    pub fn starting_with(&self, parent: ItemId, start: Bytes) -> impl Iterator<Item = (&Bytes, ItemId)> {
        let entries = self.listing.range((parent, start.clone(), ItemId::ROOT)..);
        let within = entries.take_while(move |(other, name, _)| *other == parent && name.starts_with(&start));
        within.map(|(_, name, id)| (name, *id))
    }

    pub fn named(&self, parent: ItemId, name: &Bytes) -> impl Iterator<Item = &Arc<Record>> + use<'_> {
        let entries = self.listing.range((parent, name.clone(), ItemId::ROOT)..=(parent, name.clone(), ItemId::LAST));
        entries.filter_map(|(.., id)| self.get(*id))
    }

    /// Where a record is shown, or was before it was deleted.
    pub fn place(&self, id: ItemId) -> Option<Place> {
        let place = self.get(id)?.place()?.clone();
        Some(if self.uprooted.contains(&id) { Place { parent: ItemId::ROOT, ..place } } else { place })
    }

    /// Returns the record that it replaces.
    pub fn set(&mut self, record: Arc<Record>) -> Option<Arc<Record>> {
        let (id, old) = (record.id, self.get(record.id).cloned());
        let lesser = |record: &Record| {
            let bodies = record
                .bodies
                .iter()
                .filter(|body| !record.is_folder && Some(body.dot) != record.body().map(|best| best.dot));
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
        (slot.record, slot.epoch) = (record, slot.epoch + u64::from(is_replaced));
        let mut affected = vec![id];
        if has_moved {
            let uprooted = self.uprooted.iter().chain([&id]).filter_map(|id| self.least_of_ring(*id)).collect();
            affected.extend(self.uprooted.symmetric_difference(&uprooted));
            self.uprooted = uprooted;
        }
        while let Some(id) = affected.pop() {
            self.relist(id, &mut affected);
        }
        old
    }

    fn least_of_ring(&self, start: ItemId) -> Option<ItemId> {
        let (mut at, mut passed) = (start, BTreeSet::new());
        while passed.insert(at) {
            at = self.get(at).filter(|record| record.is_folder)?.place()?.parent;
        }
        passed.first().copied().filter(|_| at == start)
    }

    fn relist(&mut self, id: ItemId, affected: &mut Vec<ItemId>) {
        let exists =
            |record: &Arc<Record>| !record.bodies.is_empty() || (record.is_folder && self.under(id).next().is_some());
        let place = self.place(id).filter(|_| self.get(id).is_some_and(exists));
        let Some(slot) = self.slots.get_mut(&id).filter(|slot| slot.listed != place) else { return };
        if let Some(Place { parent, name }) = std::mem::replace(&mut slot.listed, place.clone()) {
            self.listing.remove(&(parent, name, id));
            affected.push(parent);
        }
        if let Some(Place { parent, name }) = place {
            self.listing.insert((parent, name, id));
            affected.push(parent);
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
