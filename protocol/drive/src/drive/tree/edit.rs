//! Changes made on this device.
//!
//! Before a change touches something that is only shown so (a conflict name, a folder that exists for its contents), it
//! makes that real. Otherwise removing one entry would rename or remove another behind the user's back.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;

use super::clock::Dot;
use super::index::Tree;
use super::merge::claimants;
use super::name::{check_name, split_path};
use super::record::{Body, ItemId, Past, Place, Record};
use super::view::{Folder, Item, Role};
use crate::drive::content::Content;
use crate::drive::{DriveError, Removal, error::Result};

/// Of each file, however often it is saved.
const OLD_VERSIONS: usize = 20;
/// Every step down costs each lookup some work.
const DEEPEST: usize = 1024;
pub const FOLDER_MODE: u16 = 0o755;
/// The bits of a mode that are kept.
pub const PERMISSIONS: u16 = 0o777;

/// The parts of a body that its writer chooses.
#[derive(Clone)]
pub struct NewBody {
    pub content: Content,
    pub mode: u16,
    pub modified: i64,
}

impl NewBody {
    pub fn of(body: &Body) -> NewBody {
        NewBody { content: body.content.clone(), mode: body.mode, modified: body.modified }
    }
}

/// A record as it was, and as it became.
pub struct Change {
    pub old: Option<Arc<Record>>,
    pub new: Arc<Record>,
}

/// What an [`Editor`] has done to the tree.
#[derive(Default)]
pub struct Edit {
    /// The writer's last dot, before and after.
    pub before: Dot,
    pub after: Dot,
    /// In order.
    pub changes: Vec<Change>,
    /// Files that lost their name, with the epoch whose open handles must not bring them back. A handle of an older
    /// one is writing a version that was not deleted.
    pub unlinked: Vec<(ItemId, u64)>,
}

pub struct Editor<'a> {
    tree: &'a mut Tree,
    edit: &'a mut Edit,
    author: [u8; 16],
    now: i64,
    trash_secs: u64,
}

impl<'a> Editor<'a> {
    /// It goes on from the dot `edit.after`, and notes in `edit` what it does.
    pub(super) fn new(tree: &'a mut Tree, edit: &'a mut Edit, author: [u8; 16], now: i64, trash_secs: u64) -> Self {
        Editor { tree, edit, author, now, trash_secs }
    }

    pub fn tree(&self) -> &Tree {
        self.tree
    }

    /// In nanoseconds since 1970.
    pub fn now(&self) -> i64 {
        self.now
    }

    /// The same by the trash's clock, in seconds.
    pub(super) fn trash_secs(&self) -> u64 {
        self.trash_secs
    }

    /// The body that the last [`Editor::write`] gave to `id`.
    pub fn written(&self, id: ItemId) -> Option<&Body> {
        self.tree.get(id)?.bodies.iter().find(|body| body.dot == self.edit.after)
    }

    fn dot(&mut self) -> Dot {
        self.edit.after.count += 1;
        self.edit.after
    }

    /// Applies `change` to a record, or to a new one, under a new dot.
    pub(super) fn change(&mut self, id: ItemId, is_folder: bool, change: impl FnOnce(&mut Record, Dot)) {
        let mut record = self.tree.get(id).map_or_else(|| Record::new(id, is_folder), |record| (**record).clone());
        let dot = self.dot();
        record.clock.add(dot);
        change(&mut record, dot);
        record.bodies.sort_by_key(|body| body.dot);
        // The version that this change retires is kept whatever its rank.
        record.past.sort_by_key(|past| std::cmp::Reverse((past.dot == dot, past.body.rank())));
        record.past.truncate(OLD_VERSIONS);
        record.past.sort_by_key(|past| past.dot);
        record.bodies.shrink_to_fit();
        record.past.shrink_to_fit();
        let record = Arc::new(record);
        self.edit.changes.push(Change { old: self.tree.set(record.clone()), new: record });
    }

    /// Gives a file or folder a body, in place of those that `replaces` picks. With `retires`, the best of those can be
    /// restored later.
    pub fn write(&mut self, id: ItemId, place: Place, new: NewBody, replaces: impl Fn(&Body) -> bool, retires: bool) {
        let author = self.author;
        let noticed = self.trash_secs;
        let NewBody { content, mode, modified } = new;
        let is_folder = content == Content::Folder;
        self.change(id, is_folder, |record, dot| {
            let home = record.place().cloned().unwrap_or(place);
            let old = record.bodies.extract_if(.., |body| replaces(body)).max_by_key(Body::rank);
            let depth = old.as_ref().map_or(0, |old| old.depth.saturating_add(1));
            let retired = old.filter(|old| retires && old.content.size() > 0 && old.content != content);
            record.past.extend(retired.map(|old| Past { dot, body: Body { home: home.clone(), ..old }, noticed }));
            if is_folder && record.places.is_empty() {
                record.places.push((dot, home.clone()));
            }
            let mode = mode & PERMISSIONS;
            record.bodies.push(Body { dot, depth, revision: Dot::default(), mode, modified, author, home, content });
        });
    }

    /// Changes the mode or the time of an item, and nothing else.
    pub fn touch(&mut self, item: &Item, mode: Option<u16>, modified: Option<i64>) {
        let Some(touched) = item.body().map(|body| body.dot) else {
            let new = NewBody {
                content: Content::Folder,
                mode: mode.unwrap_or(FOLDER_MODE),
                modified: modified.unwrap_or(self.now),
            };
            return self.write(item.id, Place { parent: ItemId::ROOT, name: "root".into() }, new, |_| true, false);
        };
        self.change(item.record.id, item.is_folder(), |record, dot| {
            for body in record.bodies.iter_mut().filter(|body| body.dot == touched) {
                body.revision = Dot { writer: dot.writer, count: body.revision.count.saturating_add(1) };
                body.mode = mode.map_or(body.mode, |mode| mode & PERMISSIONS);
                body.modified = modified.unwrap_or(body.modified);
            }
        });
    }

    /// Makes a folder real and marks it as changed, before an entry comes or goes.
    fn enter(&mut self, folder: &Folder) {
        for id in &folder.ids {
            let lineage = self.tree.place(*id).and_then(|place| self.tree.lineage(place)).unwrap_or_default();
            for id in lineage.iter().skip(1).map(|place| place.parent).chain([*id]) {
                if let Some(implied) = self.tree.item(id).ok().filter(|item| item.body().is_none()) {
                    self.touch(&implied, None, None);
                }
            }
        }
        if let Ok(item) = self.tree.item(folder.id()) {
            self.touch(&item, None, Some(self.now));
        }
    }

    /// Leaves one claimant to a name. The others become files of their own, named as they are shown.
    pub fn split_conflicts(&mut self, folder: &Folder, name: &Bytes) {
        let mut others: Vec<Item> = claimants(self.tree, folder, name).into_iter().skip(1).collect();
        // A file's best body goes last, as it takes the file's id and place with it.
        others.sort_by_key(|item| item.id == item.record.id);
        for item in others {
            let Some(body) = item.body() else { continue };
            let place = Place { parent: folder.id(), name: item.name.clone() };
            if item.role == Role::Conflict && item.id == item.record.id {
                self.relocate(item.id, place);
                continue;
            }
            if item.role == Role::Conflict {
                self.write(item.id, place, NewBody::of(body), |_| false, false);
            }
            self.change(item.record.id, false, |record, _| record.bodies.retain(|other| other.dot != body.dot));
        }
    }

    /// The item that is shown under `name`, made the only one there.
    fn take_name(&mut self, folder: &Folder, name: &[u8]) -> Option<Item> {
        let item = self.tree.lookup(folder, name)?;
        let claimed = self.tree.listed(item.record.id)?.name.clone();
        self.split_conflicts(folder, &claimed);
        self.tree.lookup(folder, name)
    }

    fn relocate(&mut self, id: ItemId, place: Place) {
        self.change(id, false, |record, dot| record.places = vec![(dot, place)]);
    }

    pub fn create(&mut self, folder: &Folder, name: &[u8], new: NewBody) -> Result<Item> {
        check_name(name)?;
        if self.tree.lookup(folder, name).is_some() {
            return Err(DriveError::Exists);
        }
        let place = Place { parent: folder.id(), name: Bytes::copy_from_slice(name) };
        if self.tree.lineage(place.clone()).is_none_or(|lineage| lineage.len() > DEEPEST) {
            return Err(DriveError::NameTooLong);
        }
        self.enter(folder);
        let id = ItemId::derive(&[&self.dot().to_bytes()]);
        self.write(id, place, new, |_| false, false);
        self.tree.item(id)
    }

    /// Creates a file or link, or replaces the content of the one that is there.
    fn put(&mut self, folder: &Folder, name: &[u8], new: NewBody) -> Result<Item> {
        match self.take_name(folder, name) {
            Some(item) if item.is_folder() => Err(DriveError::IsAFolder),
            Some(item) if matches!(item.content(), Content::Link(_)) == matches!(new.content, Content::Link(_)) => {
                let place = Place { parent: folder.id(), name: item.name.clone() };
                let old = item.content();
                self.write(item.id, place, new, |body| body.content == *old, true);
                self.tree.item(item.id)
            }
            other => {
                other.inspect(|item| self.delete(item.id));
                self.create(folder, name, new)
            }
        }
    }

    /// [`Editor::put`] by path, making the folders above it.
    pub fn put_at(&mut self, path: &[u8], new: NewBody) -> Result<Item> {
        let names = split_path(path)?;
        let (name, above) = names.split_last().ok_or(DriveError::IsAFolder)?;
        let folder = self.make_folders(above)?;
        self.put(&folder, name, new)
    }

    /// The folder at a path, with any that are missing made.
    pub fn make_folders(&mut self, names: &[&[u8]]) -> Result<Folder> {
        names.iter().try_fold(self.tree.folder(ItemId::ROOT)?, |folder, name| {
            let new = NewBody { content: Content::Folder, mode: FOLDER_MODE, modified: self.now };
            let item = self.tree.lookup(&folder, name).map_or_else(|| self.create(&folder, name, new), Ok)?;
            self.tree.folder(item.id)
        })
    }

    /// Drops the bodies with these dots, whose content is lost. A file that is left with none gets `earlier` back.
    pub fn take_back(&mut self, id: ItemId, lost: &BTreeSet<Dot>, earlier: Option<Body>) {
        self.change(id, false, |record, dot| {
            let replaced = record.bodies.extract_if(.., |body| lost.contains(&body.dot)).last();
            record.past.retain(|past| !lost.contains(&past.body.dot));
            if let Some(earlier) = earlier.filter(|_| replaced.is_some() && record.bodies.is_empty()) {
                record.past.retain(|past| past.body.dot != earlier.dot);
                record.bodies.push(Body { dot, ..earlier });
            }
        });
    }

    /// Drops all of a record's bodies. A file's can be restored.
    fn delete(&mut self, id: ItemId) {
        self.edit.unlinked.push((id, self.tree.epoch(id)));
        let noticed = self.trash_secs;
        while let Some(record) = self.tree.get(id).filter(|record| !record.bodies.is_empty()) {
            let is_folder = record.is_folder;
            let home = record.place().cloned();
            self.change(id, is_folder, |record, dot| {
                let body = record.bodies.pop().zip(home).filter(|_| !is_folder);
                record.past.extend(body.map(|(body, home)| Past { dot, body: Body { home, ..body }, noticed }));
                if !is_folder && record.bodies.is_empty() {
                    record.places.clear();
                }
            });
        }
    }

    fn delete_item(&mut self, item: &Item, recursive: bool) -> Result<()> {
        let mut doomed = if item.is_folder() { self.tree.folder(item.id)?.ids } else { vec![item.id] };
        let mut next = 0;
        while let Some(id) = doomed.get(next).copied() {
            let before = doomed.len();
            doomed.extend(self.tree.under(id).map(|(_, id)| id).filter(|_| item.is_folder()));
            if doomed.len() > before && !recursive {
                return Err(DriveError::NotEmpty);
            }
            next += 1;
        }
        doomed.into_iter().rev().for_each(|id| self.delete(id));
        Ok(())
    }

    pub fn remove(&mut self, folder: &Folder, name: &[u8], removal: Removal) -> Result<()> {
        match (removal, self.tree.lookup(folder, name).ok_or(DriveError::NotFound)?) {
            (Removal::File, item) if item.is_folder() => return Err(DriveError::IsAFolder),
            (Removal::EmptyFolder, item) if !item.is_folder() => return Err(DriveError::NotAFolder),
            (Removal::EmptyFolder, item) if !self.is_empty(&item)? => return Err(DriveError::NotEmpty),
            _ => self.enter(folder),
        }
        let item = self.take_name(folder, name).ok_or(DriveError::NotFound)?;
        self.delete_item(&item, removal == Removal::Anything)
    }

    fn is_empty(&self, folder: &Item) -> Result<bool> {
        Ok(self.tree.folder(folder.id)?.ids.iter().all(|id| self.tree.under(*id).next().is_none()))
    }

    pub fn rename(&mut self, from: &Folder, old_name: &[u8], to: &Folder, name: &[u8], replaces: bool) -> Result<()> {
        check_name(name)?;
        let item = self.tree.lookup(from, old_name).ok_or(DriveError::NotFound)?;
        let place = Place { parent: to.id(), name: Bytes::copy_from_slice(name) };
        let moved = if item.is_folder() { self.tree.folder(item.id)?.ids } else { vec![item.id] };
        let lineage = self.tree.lineage(place.clone()).ok_or(DriveError::NotFound)?;
        if lineage.iter().any(|above| moved.contains(&above.parent)) {
            return Err(DriveError::Invalid("a folder cannot be moved into itself"));
        }
        match self.tree.lookup(to, name) {
            Some(_) if !replaces => return Err(DriveError::Exists),
            Some(old) if old.id == item.id => return Ok(()),
            Some(old) if old.is_folder() && !item.is_folder() => return Err(DriveError::IsAFolder),
            Some(old) if !old.is_folder() && item.is_folder() => return Err(DriveError::NotAFolder),
            Some(old) if old.is_folder() && !self.is_empty(&old)? => return Err(DriveError::NotEmpty),
            _ => {}
        }
        // Moving one folder of a ring would move the others too.
        for id in self.tree.ring_tops().into_iter().filter(|_| item.is_folder()) {
            self.tree.place(id).into_iter().for_each(|shown| self.relocate(id, shown));
        }
        self.enter(from);
        if from != to {
            self.enter(to);
        }
        self.take_name(from, old_name);
        if let Some(old) = self.take_name(to, name) {
            self.delete_item(&old, false)?;
        }
        moved.into_iter().for_each(|id| self.relocate(id, place.clone()));
        Ok(())
    }
}
