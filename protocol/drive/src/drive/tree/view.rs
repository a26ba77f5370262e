//! What users see of the tree: listings, look-ups and paths. `merge` decides what shows when several things have one
//! name.

use std::sync::Arc;

use bytes::Bytes;

use super::index::Tree;
use super::merge::claimants;
use super::name::conflict_stem;
use super::record::{Body, ItemId, Place, Record};
use crate::drive::content::Content;
use crate::drive::error::{DriveError, Result};

/// The ids of the folders that are shown as one, in order.
#[derive(Clone, PartialEq, Eq)]
pub struct Folder {
    pub ids: Vec<ItemId>,
}

impl Folder {
    pub fn root() -> Folder {
        Folder { ids: vec![ItemId::ROOT] }
    }

    pub fn id(&self) -> ItemId {
        self.ids[0]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Main,
    Conflict,
    /// Not shown, because it equals one that is.
    Duplicate,
}

#[derive(Clone)]
pub struct Item {
    pub id: ItemId,
    pub record: Arc<Record>,
    /// Among the record's. A folder that exists only for its contents has none.
    body: Option<usize>,
    /// As shown.
    pub name: Bytes,
    pub role: Role,
}

impl Item {
    pub fn of(record: &Arc<Record>, body: Option<&Body>, name: &Bytes) -> Item {
        let is_best = body.map(|body| body.dot) == record.body().map(|best| best.dot);
        Item {
            id: body.filter(|_| !is_best).map_or(record.id, |body| record.id.copy(body)),
            body: body.and_then(|body| record.bodies.iter().position(|other| other.dot == body.dot)),
            record: record.clone(),
            name: name.clone(),
            role: Role::Main,
        }
    }

    pub fn body(&self) -> Option<&Body> {
        self.record.bodies.get(self.body?)
    }

    pub fn content(&self) -> &Content {
        self.body().map_or(&Content::Folder, |body| &body.content)
    }

    pub fn is_folder(&self) -> bool {
        self.record.is_folder
    }
}

impl Tree {
    pub fn folder(&self, id: ItemId) -> Result<Folder> {
        if id == ItemId::ROOT {
            return Ok(Folder::root());
        }
        if !self.item(id)?.is_folder() {
            return Err(DriveError::NotAFolder);
        }
        let lineage = self.listed(id).and_then(|place| self.lineage(place.clone())).ok_or(DriveError::NotFound)?;
        let descend = |folder, place: &Place| self.subfolder(&folder, &place.name);
        lineage.iter().try_fold(Folder::root(), descend).ok_or(DriveError::NotFound)
    }

    fn subfolder(&self, folder: &Folder, name: &Bytes) -> Option<Folder> {
        let named = folder.ids.iter().flat_map(|parent| self.named(*parent, name));
        let mut ids: Vec<_> = named.filter(|record| record.is_folder).map(|record| record.id).collect();
        ids.sort();
        (!ids.is_empty()).then_some(Folder { ids })
    }

    /// By its id. Its name and role are not worked out.
    pub fn item(&self, id: ItemId) -> Result<Item> {
        let name = Bytes::new();
        if id == ItemId::ROOT {
            let record = self.get(id).cloned().unwrap_or_else(|| Record::new(id, true).into());
            return Ok(Item::of(&record, record.body(), &name));
        }
        let own =
            self.get(id).filter(|_| self.listed(id).is_some()).map(|record| Item::of(record, record.body(), &name));
        let copy = || {
            let (file, dot) = self.copy(id)?;
            let record = self.get(file)?;
            Some(Item::of(record, Some(record.bodies.iter().find(|body| body.dot == dot)?), &name))
        };
        own.or_else(copy).ok_or(DriveError::NotFound)
    }

    pub fn list(&self, folder: &Folder) -> Vec<Item> {
        let mut names: Vec<&Bytes> =
            folder.ids.iter().flat_map(|parent| self.under(*parent)).map(|(name, _)| name).collect();
        names.sort();
        names.dedup();
        let mut items: Vec<_> = names.into_iter().flat_map(|name| claimants(self, folder, name)).collect();
        items.retain(|item| item.role != Role::Duplicate);
        items.sort_by(|a, b| a.name.cmp(&b.name));
        items
    }

    pub fn lookup(&self, folder: &Folder, name: &[u8]) -> Option<Item> {
        let main = claimants(self, folder, &Bytes::copy_from_slice(name)).into_iter().next();
        main.or_else(|| {
            let stem = Bytes::copy_from_slice(conflict_stem(name)?);
            let originals = folder.ids.iter().flat_map(|parent| self.starting_with(*parent, stem.clone()));
            let mut items = originals.flat_map(|(original, _)| claimants(self, folder, original));
            items.find(|item| item.role == Role::Conflict && item.name == name)
        })
    }

    pub fn resolve(&self, names: &[&[u8]]) -> Result<Item> {
        let step = |item: Item, name: &&[u8]| self.lookup(&self.folder(item.id)?, name).ok_or(DriveError::NotFound);
        names.iter().try_fold(self.item(ItemId::ROOT)?, step)
    }

    /// Calls `visit` with everything under a folder and its path from there, parents before their contents.
    pub fn walk(&self, folder: Folder, mut visit: impl FnMut(&[u8], &Item)) {
        let mut waiting = vec![(folder, Vec::new())];
        while let Some((folder, path)) = waiting.pop() {
            for item in self.list(&folder) {
                let path = if path.is_empty() { item.name.to_vec() } else { [&path[..], b"/", &item.name].concat() };
                visit(&path, &item);
                if item.is_folder() {
                    waiting.extend(self.subfolder(&folder, &item.name).map(|inner| (inner, path)));
                }
            }
        }
    }

    /// The folder in which an item is listed, and the name to which it has a claim.
    pub fn whereabouts(&self, item: &Item) -> Result<(Folder, Bytes)> {
        let Place { parent, name } = self.listed(item.record.id).ok_or(DriveError::NotFound)?;
        Ok((self.folder(*parent)?, name.clone()))
    }
}
