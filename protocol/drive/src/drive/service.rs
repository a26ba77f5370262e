//! What a driver can do with the drive.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use skep_coding::PublicKey;
use skep_host::world::{Datagrams, Files, StoreError};

use super::content::{Content, Generation, LINK_BYTES, PIECES};
use super::error::Result;
use super::journal::{self, Journal};
use super::open::Parts;
use super::peers::Exchange;
use super::placement::Balancer;
use super::serve::DriveService;
use super::state::{Shared, State};
use super::storage::{self, Storage};
use super::transfers::{Bulk, Fetcher};
use super::tree::{Editor, Item, NewBody, PERMISSIONS, SettingKey, Tree, check_name, split_path};
use super::{Attributes, DriveError, DriveStatus, ItemId, MAX_TOLERANCE, OldVersion, OpenFile, maintenance, status};
use crate::datagram::{Transfers, Way};
use crate::device::Devices;

/// Each is looked up again whenever the tree has changed.
const MOST_KEPT_PATHS: usize = 1024;

/// One device's own choices.
#[derive(Clone)]
#[non_exhaustive]
pub struct DriveOptions {
    /// How large the others are to take this device for, when they share the drive out.
    pub capacity_bytes: u64,
    /// The disk for recently used files.
    pub cache_bytes: u64,
    /// The time in nanoseconds since 1970. It stamps files and expires old versions, and decides no merge.
    pub clock: Arc<dyn Fn() -> i64 + Send + Sync>,
    /// The port for coded datagrams. Without one, everything is streamed.
    pub datagrams: Option<Arc<dyn Datagrams>>,
    /// When they are used.
    pub way: Way,
}

impl DriveOptions {
    /// With a cache of a tenth of the capacity, and at most 1 GB.
    pub fn new(capacity_bytes: u64, clock: Arc<dyn Fn() -> i64 + Send + Sync>) -> DriveOptions {
        DriveOptions {
            capacity_bytes,
            cache_bytes: (capacity_bytes / 10).min(1_000_000_000),
            clock,
            datagrams: None,
            way: Way::Auto,
        }
    }
}

/// What a removal may remove.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// A file or a link.
    File,
    /// A folder with nothing in it.
    EmptyFolder,
    /// Whatever is there, with all that is in it.
    Anything,
}

/// A choice that holds for all devices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum DriveSetting {
    /// How many devices the drive must be able to lose.
    Tolerate(usize),
    /// How long deleted and overwritten files can be restored.
    KeepOld(Duration),
    /// A device's share in 24ths, or `None` to let it follow from the capacities.
    Share(PublicKey, Option<usize>),
}

/// A peer's shared drive. It runs until the peer is shut down.
///
/// Every change outlives the process once its call has returned. Paths are from the root, with `/` between names.
#[derive(Clone)]
pub struct Drive {
    shared: Arc<Shared>,
    storage: Arc<Storage>,
    journal: Arc<Journal>,
    fetcher: Arc<Fetcher>,
}

impl Drive {
    /// Opens the drive as it was left, and starts keeping it with the paired devices.
    pub async fn start(devices: &Devices, files: Arc<dyn Files>, options: DriveOptions) -> Result<Drive, StoreError> {
        let host = devices.host();
        let paired = devices.watch();
        let files = host.disk.watch_files(files);
        let shared = Shared::new(host, options);
        let bulk = Bulk::start(host, shared.options());
        let storage = Storage::new(&shared, files.clone());
        let fetcher = Fetcher::new(&shared, &storage, &bulk);
        let exchange = Exchange::new(&shared, &storage, &bulk);

        // The devices come first, so that what was saved about each has a place to go.
        let at_start = paired.borrow().clone();
        exchange.set_paired(&at_start);
        journal::load(&shared).await?;
        storage::audit(&shared, &storage).await;
        let journal = Journal::start(&shared, &storage, files).await;
        shared.lock().review_kept();
        shared.lock().replan();

        host.register(Arc::new(DriveService {
            devices: devices.clone(),
            shared: shared.clone(),
            storage: storage.clone(),
            exchange: exchange.clone(),
            bulk,
        }));
        host.spawn(exchange.clone().follow_paired(paired));
        host.spawn(exchange.pull_forever());
        host.spawn(Balancer::new(&shared, &storage, &journal, &fetcher).run());
        host.spawn(maintenance::run(shared.clone(), storage.clone(), journal.clone(), fetcher.clone()));
        host.spawn(storage::scrub(shared.clone(), storage.clone()));
        let drive = Drive { shared, storage, journal, fetcher };
        let Drive { storage, journal, .. } = drive.clone();
        host.spawn(async move { storage.health().watch(|| journal.failure()).await });
        Ok(drive)
    }

    fn describe(&self, find: impl FnOnce(&Tree) -> Result<Item>) -> Result<Attributes> {
        let State { tree, open, .. } = &*self.shared.lock();
        Ok(open.attributes(tree, &find(tree)?))
    }

    /// Of any item.
    pub fn attributes(&self, id: ItemId) -> Result<Attributes> {
        self.describe(|tree| tree.item(id))
    }

    /// One entry of a folder.
    pub fn lookup(&self, folder: ItemId, name: &[u8]) -> Result<Attributes> {
        check_name(name)?;
        self.describe(|tree| tree.lookup(&tree.folder(folder)?, name).ok_or(DriveError::NotFound))
    }

    /// The item at a path. Links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Attributes> {
        self.describe(|tree| tree.resolve(&split_path(path)?))
    }

    /// A folder's entries, in the order of their names.
    pub fn list(&self, folder: ItemId) -> Result<Vec<(Bytes, Attributes)>> {
        let State { tree, open, .. } = &*self.shared.lock();
        let items = tree.list(&tree.folder(folder)?);
        Ok(items.iter().map(|item| (item.name.clone(), open.attributes(tree, item))).collect())
    }

    /// The folder that an item is in. The root is its own.
    pub fn parent(&self, id: ItemId) -> Result<ItemId> {
        let tree = &self.shared.lock().tree;
        if id == ItemId::ROOT { Ok(id) } else { tree.whereabouts(&tree.item(id)?).map(|(folder, _)| folder.id()) }
    }

    /// A link's target.
    pub fn read_link(&self, id: ItemId) -> Result<Bytes> {
        match self.shared.lock().tree.item(id)?.content() {
            Content::Link(target) => Ok(target.clone()),
            _ => Err(DriveError::Invalid("not a symbolic link")),
        }
    }

    /// Like [`Journal::edit`], for a change that adds files or folders.
    async fn add<T>(&self, written: &[Generation], change: impl FnOnce(&mut Editor) -> Result<T>) -> Result<T> {
        let checked =
            |editor: &mut Editor| if editor.tree().has_room() { change(editor) } else { Err(DriveError::TooMany) };
        self.journal.edit(written, checked).await
    }

    async fn create(
        &self,
        folder: ItemId,
        name: &[u8],
        new: impl FnOnce(&Editor) -> Result<NewBody>,
    ) -> Result<Attributes> {
        let item = self.add(&[], |editor| editor.create(&editor.tree().folder(folder)?, name, new(editor)?)).await?;
        Ok(Attributes::of(&item, 0))
    }

    /// Makes an empty file.
    pub async fn create_file(&self, folder: ItemId, name: &[u8], mode: u16) -> Result<Attributes> {
        let content = Content::Inline(Bytes::new());
        self.create(folder, name, |editor| Ok(NewBody { content, mode, modified: editor.now() })).await
    }

    /// Makes an empty folder.
    pub async fn create_folder(&self, folder: ItemId, name: &[u8], mode: u16) -> Result<Attributes> {
        self.create(folder, name, |editor| Ok(NewBody { content: Content::Folder, mode, modified: editor.now() })).await
    }

    /// Makes the folder at a path, and those above it, unless they exist.
    pub async fn create_folders(&self, path: &[u8]) -> Result<Attributes> {
        self.attributes(self.add(&[], |editor| editor.make_folders(&split_path(path)?)).await?.id())
    }

    /// Makes a symbolic link.
    pub async fn create_link(&self, folder: ItemId, name: &[u8], target: &[u8]) -> Result<Attributes> {
        let content = link(target)?;
        self.create(folder, name, |editor| Ok(NewBody { content, mode: PERMISSIONS, modified: editor.now() })).await
    }

    /// Makes a second file with the committed content of another. It takes no space until one of them changes.
    pub async fn copy(&self, file: ItemId, folder: ItemId, name: &[u8]) -> Result<Attributes> {
        let new = |editor: &Editor| {
            let item = editor.tree().item(file)?;
            item.body().filter(|body| body.content != Content::Folder).map(NewBody::of).ok_or(DriveError::IsAFolder)
        };
        self.create(folder, name, new).await
    }

    /// Removes an entry. Files can be restored for a time.
    pub async fn remove(&self, folder: ItemId, name: &[u8], removal: Removal) -> Result<()> {
        self.journal.edit(&[], |editor| editor.remove(&editor.tree().folder(folder)?, name, removal)).await
    }

    /// Moves an entry, as POSIX does. Without `replaces` it fails if the new name is taken.
    pub async fn rename(&self, from: (ItemId, &[u8]), to: (ItemId, &[u8]), replaces: bool) -> Result<()> {
        let (from, old_name) = from;
        let (to, name) = to;
        let rename = |editor: &mut Editor| {
            editor.rename(&editor.tree().folder(from)?, old_name, &editor.tree().folder(to)?, name, replaces)
        };
        self.journal.edit(&[], rename).await
    }

    /// Sets an item's permission bits, its time in nanoseconds since 1970, or both.
    pub async fn touch(&self, id: ItemId, mode: Option<u16>, modified: Option<i64>) -> Result<Attributes> {
        {
            let state = &mut *self.shared.lock();
            let touch = |editor: &mut Editor| editor.tree().item(id).map(|item| editor.touch(&item, mode, modified));
            self.shared.edit(state, &[], touch)?;
            state.open.touch(id, mode, modified);
        }
        self.journal.log().await?;
        self.attributes(id)
    }

    /// Opens a file. All handles that are opened at one [`Attributes::epoch`] share their draft.
    pub async fn open(&self, id: ItemId, for_writing: bool) -> Result<OpenFile> {
        if for_writing {
            // Only a body that is a file of its own can be written.
            let split = |editor: &mut Editor| {
                let (folder, name) = editor.tree().whereabouts(&editor.tree().item(id)?)?;
                editor.split_conflicts(&folder, &name);
                Ok(())
            };
            self.journal.edit(&[], split).await?;
        }
        OpenFile::open(&self.shared, &self.journal, Parts::new(&self.storage, &self.fetcher), id, for_writing)
    }

    /// Stores a whole file, making the folders above it. If this fails, what was at the path is untouched.
    pub async fn put(
        &self,
        path: &[u8],
        mut body: impl Stream<Item = io::Result<Bytes>> + Unpin,
        mode: u16,
        modified: Option<i64>,
    ) -> Result<Attributes> {
        if self.resolve(path).is_ok_and(|found| found.kind == super::ItemKind::Folder) {
            return Err(DriveError::IsAFolder);
        }
        split_path(path)?;
        let mut parts = Parts::new(&self.storage, &self.fetcher);
        while let Some(bytes) = body.next().await {
            parts.write(parts.size(), &bytes.map_err(|error| DriveError::Input(error.to_string()))?).await?;
        }
        let (content, written) = parts.finish().await?;
        let new = NewBody { content, mode, modified: modified.unwrap_or_else(|| self.shared.now()) };
        self.attributes(self.add(&written, |editor| editor.put_at(path, new)).await?.id)
    }

    /// Like [`Drive::put`], for a symbolic link.
    pub async fn put_link(&self, path: &[u8], target: &[u8], modified: Option<i64>) -> Result<Attributes> {
        let modified = modified.unwrap_or_else(|| self.shared.now());
        let new = NewBody { content: link(target)?, mode: PERMISSIONS, modified };
        self.attributes(self.add(&[], |editor| editor.put_at(path, new)).await?.id)
    }

    /// Returns once every change so far would outlive a loss of power on this device. It fails once if the disk has
    /// lost the content of a change, which is then taken back.
    pub async fn sync(&self) -> Result<()> {
        self.journal.sync().await
    }

    /// The versions of the files under a path that can be restored: by path, and the newest of each first.
    pub fn old_versions(&self, path: &[u8]) -> Result<Vec<OldVersion>> {
        self.shared.lock().tree.old_versions(path, self.shared.now())
    }

    /// Brings back one version of a file, by default its newest, or every file that is gone from under a folder. What
    /// it replaces becomes an old version. Returns how many files that was.
    pub async fn restore(&self, path: &[u8], version: Option<&str>) -> Result<usize> {
        self.add(&[], |editor| editor.restore(path, version)).await
    }

    /// Drops the old versions under a path for good, and returns how many. Their space comes back once every paired
    /// device has heard of it.
    pub async fn empty_trash(&self, path: &[u8]) -> Result<usize> {
        self.journal.edit(&[], |editor| editor.empty_trash(path)).await
    }

    /// Starts or stops holding whatever is at a path whole on this device. Returns whether that is a change.
    pub async fn keep(&self, path: &[u8], is_kept: bool) -> Result<bool> {
        let path = split_path(path)?.join(&b'/');
        if is_kept && self.resolve(&path).map(|_| self.shared.lock().placement.kept_paths().len())? >= MOST_KEPT_PATHS {
            return Err(DriveError::Invalid("at most 1,024 paths can be kept; keep a folder above them"));
        }
        self.shared.host().notebook.write(vec![journal::kept_note(&path, is_kept)]).await?;
        let state = &mut *self.shared.lock();
        let is_change = state.placement.set_kept(path, is_kept);
        state.review_kept();
        self.shared.announce();
        Ok(is_change)
    }

    /// Changes a setting on all devices.
    pub async fn set(&self, setting: DriveSetting) -> Result<()> {
        let (key, value) = match setting {
            DriveSetting::Tolerate(lost) if lost > MAX_TOLERANCE => {
                return Err(DriveError::Invalid("the drive can be set to survive from 0 to 3 devices"));
            }
            DriveSetting::Share(_, Some(rows)) if rows > PIECES => {
                return Err(DriveError::Invalid("a share is from 0 to 1"));
            }
            DriveSetting::Tolerate(lost) => (SettingKey::Tolerance, lost as u64),
            DriveSetting::KeepOld(time) => (SettingKey::RetentionSecs, time.as_secs()),
            DriveSetting::Share(device, rows) => {
                (SettingKey::FixedRows(device), rows.map_or(u64::MAX, |rows| rows as u64))
            }
        };
        self.shared.set(&mut self.shared.lock(), key, value);
        self.journal.log().await?;
        self.journal.flush().await
    }

    /// Checks every file. It takes about a tenth of a second for 50,000.
    pub async fn status(&self) -> DriveStatus {
        status::check(&self.shared, &self.storage, self.transfers(), None).await
    }

    /// The status if that device were gone for good. With its own key, the status if this device were alone.
    pub async fn status_without(&self, device: PublicKey) -> DriveStatus {
        status::check(&self.shared, &self.storage, self.transfers(), Some(device)).await
    }

    /// How the bulk data has travelled.
    pub fn transfers(&self) -> Transfers {
        self.fetcher.counts()
    }

    /// The bytes that can still be written here, counting the cache as free, and the device's capacity.
    pub fn space(&self) -> (u64, u64) {
        (self.storage.free_bytes(), self.shared.options().capacity_bytes)
    }
}

fn link(target: &[u8]) -> Result<Content> {
    match target {
        _ if target.len() as u64 > LINK_BYTES => Err(DriveError::NameTooLong),
        _ if target.is_empty() || target.contains(&0) => {
            Err(DriveError::Invalid("a link's target cannot be empty or contain a zero byte"))
        }
        _ => Ok(Content::Link(Bytes::copy_from_slice(target))),
    }
}
