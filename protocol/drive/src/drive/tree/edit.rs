//! Changes made on this device.
//!
//! Before a change touches something that is only shown so (a conflict name, a folder that exists for its contents), it
//! makes that real. Otherwise removing one entry would rename or remove another behind the user's back.

use std::sync::Arc;

use bytes::Bytes;

use super::DriveError;
use super::clock::Dot;
use super::content::Content;
use super::error::Result;
use super::name::{check_name, split_path};
use super::record::{Body, ItemId, Past, Place, Record};
use super::tree::Tree;
use super::view::{Folder, Item, Role};

/// Of each file, however often it is saved.
const OLD_VERSIONS: usize = 20;
/// Every step down costs each lookup some work.
const DEEPEST: usize = 1024;
pub(super) const FOLDER_MODE: u16 = 0o755;

/// What makes this device's dots and ids.
pub(super) struct Pen {
    pub last: Dot,
    pub author: [u8; 16],
}

/// The parts of a body that its writer chooses.
#[derive(Clone)]
pub(super) struct Draft {
    pub content: Content,
    pub mode: u16,
    pub modified: i64,
}

impl Draft {
    pub fn of(body: &Body) -> Draft {
        Draft { content: body.content.clone(), mode: body.mode, modified: body.modified }
    }
}

pub(super) struct Editor<'a> {
    pub tree: &'a mut Tree,
    pub pen: &'a mut Pen,
    /// In nanoseconds since 1970.
    pub now: i64,
    /// The same by the trash's clock, in seconds.
    pub trash_secs: u64,
    /// Each record as it was and as it became, in order.
    pub changes: Vec<(Option<Arc<Record>>, Arc<Record>)>,
    /// Files that lost their name, with the epoch whose open handles must not bring them back. A handle of an older
    /// one is writing a version that was not deleted.
    pub unlinked: Vec<(ItemId, u64)>,
}

impl Editor<'_> {
    fn dot(&mut self) -> Dot {
        self.pen.last.count += 1;
        self.pen.last
    }

    /// Applies `change` to a record, or to a new one, under a new dot.
    pub fn change(&mut self, id: ItemId, is_folder: bool, change: impl FnOnce(&mut Record, Dot)) {
        let mut record = self.tree.get(id).map_or_else(|| Record::new(id, is_folder), |record| (**record).clone());
        let dot = self.dot();
        record.clock.add(dot);
        change(&mut record, dot);
        record.bodies.sort_by_key(|body| body.dot);
        record.past.sort_by_key(|past| std::cmp::Reverse((past.dot == dot, past.body.rank())));
        record.past.truncate(OLD_VERSIONS);
        record.past.sort_by_key(|past| past.dot);
        record.bodies.shrink_to_fit();
        record.past.shrink_to_fit();
        let record = Arc::new(record);
        self.changes.push((self.tree.set(record.clone()), record));
    }

    /// Gives a file or folder a body, in place of those that `replaces` picks. With `retires`, the best of those can be
    /// restored later.
    pub fn write(&mut self, id: ItemId, place: Place, draft: Draft, replaces: impl Fn(&Body) -> bool, retires: bool) {
        let (author, noticed, Draft { content, mode, modified }) = (self.pen.author, self.trash_secs, draft);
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
            record.bodies.push(Body {
                dot,
                depth,
                revision: Dot::default(),
                mode: mode & 0o777,
                modified,
                author,
                home,
                content,
            });
        });
    }

    /// Changes the mode or the time of an item, and nothing else.
    pub fn touch(&mut self, item: &Item, mode: Option<u16>, modified: Option<i64>) {
        let Some(touched) = item.body().map(|body| body.dot) else {
            let draft = Draft {
                content: Content::Folder,
                mode: mode.unwrap_or(FOLDER_MODE),
                modified: modified.unwrap_or(self.now),
            };
            return self.write(item.id, Place { parent: ItemId::ROOT, name: "root".into() }, draft, |_| true, false);
        };
        self.change(item.record.id, item.is_folder(), |record, dot| {
            for body in record.bodies.iter_mut().filter(|body| body.dot == touched) {
                body.revision = Dot { writer: dot.writer, count: body.revision.count.saturating_add(1) };
                (body.mode, body.modified) =
                    (mode.map_or(body.mode, |mode| mode & 0o777), modified.unwrap_or(body.modified));
            }
        });
    }

    /// Makes a folder real and marks it as changed, before an entry comes or goes.
    fn enter(&mut self, folder: &Folder) {
        for id in &folder.0 {
            let lineage = self.tree.place(*id).and_then(|place| self.tree.lineage(place)).unwrap_or_default();
            for id in lineage.iter().skip(1).map(|place| place.parent).chain([*id]) {
                if let Some(ghost) = self.tree.item(id).ok().filter(|item| item.body().is_none()) {
                    self.touch(&ghost, None, None);
                }
            }
        }
        if let Ok(item) = self.tree.item(folder.id()) {
            self.touch(&item, None, Some(self.now));
        }
    }

    /// Leaves one claimant to a name. The others become files of their own, named as they are shown.
    pub fn settle(&mut self, folder: &Folder, name: &Bytes) {
        let mut others: Vec<Item> = self.tree.claimants(folder, name).into_iter().skip(1).collect();
        // A file's best body goes last, as it takes the file's id and place with it.
        others.sort_by_key(|item| item.id == item.record.id);
        for item in others {
            let (Some(body), place) = (item.body(), Place { parent: folder.id(), name: item.name.clone() }) else {
                continue;
            };
            if item.role == Role::Conflict && item.id == item.record.id {
                self.relocate(item.id, place);
                continue;
            }
            if item.role == Role::Conflict {
                self.write(item.id, place, Draft::of(body), |_| false, false);
            }
            self.change(item.record.id, false, |record, _| record.bodies.retain(|other| other.dot != body.dot));
        }
    }

    /// The item that is shown under `name`, made the only one there.
    pub fn take(&mut self, folder: &Folder, name: &[u8]) -> Option<Item> {
        let item = self.tree.lookup(folder, name)?;
        let claimed = self.tree.listed(item.record.id)?.name.clone();
        self.settle(folder, &claimed);
        self.tree.lookup(folder, name)
    }

    fn relocate(&mut self, id: ItemId, place: Place) {
        self.change(id, false, |record, dot| record.places = vec![(dot, place)]);
    }

    pub fn create(&mut self, folder: &Folder, name: &[u8], draft: Draft) -> Result<Item> {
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
        self.write(id, place, draft, |_| false, false);
        self.tree.item(id)
    }

    /// Creates a file or link, or replaces the content of the one that is there.
    pub fn put(&mut self, folder: &Folder, name: &[u8], draft: Draft) -> Result<Item> {
        match self.take(folder, name) {
            Some(item) if item.is_folder() => Err(DriveError::IsAFolder),
            Some(item) if matches!(item.content(), Content::Link(_)) == matches!(draft.content, Content::Link(_)) => {
                let (place, old) = (Place { parent: folder.id(), name: item.name.clone() }, item.content());
                self.write(item.id, place, draft, |body| body.content == *old, true);
                self.tree.item(item.id)
            }
            other => {
                other.inspect(|item| self.delete(item.id));
                self.create(folder, name, draft)
            }
        }
    }

    /// [`Editor::put`] by path, making the folders above it.
    pub fn put_at(&mut self, path: &[u8], draft: Draft) -> Result<Item> {
        let names = split_path(path)?;
        let (name, above) = names.split_last().ok_or(DriveError::IsAFolder)?;
        let folder = self.make_folders(above)?;
        self.put(&folder, name, draft)
    }

    /// The folder at a path, with any that are missing made.
    pub fn make_folders(&mut self, names: &[&[u8]]) -> Result<Folder> {
        names.iter().try_fold(self.tree.folder(ItemId::ROOT)?, |folder, name| {
            let draft = Draft { content: Content::Folder, mode: FOLDER_MODE, modified: self.now };
            let item = self.tree.lookup(&folder, name).map_or_else(|| self.create(&folder, name, draft), Ok)?;
            self.tree.folder(item.id)
        })
    }

    /// Drops all of a record's bodies. A file's can be restored.
    fn delete(&mut self, id: ItemId) {
        self.unlinked.push((id, self.tree.epoch(id)));
        let noticed = self.trash_secs;
        while let Some(record) = self.tree.get(id).filter(|record| !record.bodies.is_empty()) {
            let (is_folder, home) = (record.is_folder, record.place().cloned());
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
        let mut doomed = if item.is_folder() { self.tree.folder(item.id)?.0 } else { vec![item.id] };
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

    pub fn remove(&mut self, folder: &Folder, name: &[u8], removal: super::Removal) -> Result<()> {
        use super::Removal;
        match (removal, self.tree.lookup(folder, name).ok_or(DriveError::NotFound)?) {
            (Removal::File, item) if item.is_folder() => return Err(DriveError::IsAFolder),
            (Removal::EmptyFolder, item) if !item.is_folder() => return Err(DriveError::NotAFolder),
            (Removal::EmptyFolder, item) if !self.is_empty(&item)? => return Err(DriveError::NotEmpty),
            _ => self.enter(folder),
        }
        let item = self.take(folder, name).ok_or(DriveError::NotFound)?;
        self.delete_item(&item, removal == Removal::Anything)
    }

    fn is_empty(&self, folder: &Item) -> Result<bool> {
        Ok(self.tree.folder(folder.id)?.0.iter().all(|id| self.tree.under(*id).next().is_none()))
    }

    pub fn rename(&mut self, from: (&Folder, &[u8]), to: (&Folder, &[u8]), replaces: bool) -> Result<()> {
        check_name(to.1)?;
        let item = self.tree.lookup(from.0, from.1).ok_or(DriveError::NotFound)?;
        let place = Place { parent: to.0.id(), name: Bytes::copy_from_slice(to.1) };
        let moved = if item.is_folder() { self.tree.folder(item.id)?.0 } else { vec![item.id] };
        if self
            .tree
            .lineage(place.clone())
            .ok_or(DriveError::NotFound)?
            .iter()
            .any(|above| moved.contains(&above.parent))
        {
            return Err(DriveError::Invalid("a folder cannot be moved into itself"));
        }
        match self.tree.lookup(to.0, to.1) {
            Some(_) if !replaces => return Err(DriveError::Exists),
            Some(old) if old.id == item.id => return Ok(()),
            Some(old) if old.is_folder() && !item.is_folder() => return Err(DriveError::IsAFolder),
            Some(old) if !old.is_folder() && item.is_folder() => return Err(DriveError::NotAFolder),
            Some(old) if old.is_folder() && !self.is_empty(&old)? => return Err(DriveError::NotEmpty),
            _ => {}
        }
        // Moving one folder of a ring would move the others too.
        for id in self.tree.uprooted().into_iter().filter(|_| item.is_folder()) {
            self.tree.place(id).into_iter().for_each(|shown| self.relocate(id, shown));
        }
        self.enter(from.0);
        if from.0 != to.0 {
            self.enter(to.0);
        }
        self.take(from.0, from.1);
        if let Some(old) = self.take(to.0, to.1) {
            self.delete_item(&old, false)?;
        }
        moved.into_iter().for_each(|id| self.relocate(id, place.clone()));
        Ok(())
    }
}
