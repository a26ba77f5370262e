//! What a driver can do with the drive.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::{Stream, StreamExt};
use skep_coding::PublicKey;
use skep_host::world::{Datagrams, Files, Note, StoreError};

use super::content::{Content, LINK_BYTES, PIECES};
use super::edit::{Draft, Editor};
use super::error::Result;
use super::flush::KEPT;
use super::name::split_path;
use super::parts::Parts;
use super::settings::Key;
use super::state::Core;
use super::{Attributes, DriveError, DriveStatus, ItemId, MAX_TOLERANCE, OldVersion, OpenFile};
use crate::datagram::{Transfers, Way};
use crate::device::Devices;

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
pub struct Drive(Arc<Core>);

impl Drive {
    /// Opens the drive as it was left, and starts keeping it with the paired devices.
    pub async fn start(devices: &Devices, files: Arc<dyn Files>, options: DriveOptions) -> Result<Drive, StoreError> {
        Core::start(devices, files, options).await.map(Drive)
    }

    /// Of any item.
    pub fn attributes(&self, id: ItemId) -> Result<Attributes> {
        let state = self.0.state.lock();
        Ok(state.attributes(&state.tree.item(id)?))
    }

    /// One entry of a folder.
    pub fn lookup(&self, folder: ItemId, name: &[u8]) -> Result<Attributes> {
        super::name::check_name(name)?;
        let state = self.0.state.lock();
        Ok(state.attributes(&state.tree.lookup(&state.tree.folder(folder)?, name).ok_or(DriveError::NotFound)?))
    }

    /// The item at a path. Links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<Attributes> {
        let state = self.0.state.lock();
        Ok(state.attributes(&state.tree.resolve(&split_path(path)?)?))
    }

    /// A folder's entries, in the order of their names.
    pub fn list(&self, folder: ItemId) -> Result<Vec<(Bytes, Attributes)>> {
        let state = self.0.state.lock();
        Ok(state
            .tree
            .list(&state.tree.folder(folder)?)
            .iter()
            .map(|item| (item.name.clone(), state.attributes(item)))
            .collect())
    }

    /// The folder that an item is in. The root is its own.
    pub fn parent(&self, id: ItemId) -> Result<ItemId> {
        let state = self.0.state.lock();
        if id == ItemId::ROOT { Ok(id) } else { Ok(state.tree.whereabouts(&state.tree.item(id)?)?.0.id()) }
    }

    /// A link's target.
    pub fn read_link(&self, id: ItemId) -> Result<Bytes> {
        match self.0.state.lock().tree.item(id)?.content() {
            Content::Link(target) => Ok(target.clone()),
            _ => Err(DriveError::Invalid("not a symbolic link")),
        }
    }

    async fn create(
        &self,
        folder: ItemId,
        name: &[u8],
        draft: impl FnOnce(&Editor) -> Result<Draft>,
    ) -> Result<Attributes> {
        let item = self.0.add(&[], |editor| editor.create(&editor.tree.folder(folder)?, name, draft(editor)?)).await?;
        Ok(Attributes::of(&item, 0))
    }

    /// Makes an empty file.
    pub async fn create_file(&self, folder: ItemId, name: &[u8], mode: u16) -> Result<Attributes> {
        self.create(folder, name, |editor| {
            Ok(Draft { content: Content::Inline(Bytes::new()), mode, modified: editor.now })
        })
        .await
    }

    /// Makes an empty folder.
    pub async fn create_folder(&self, folder: ItemId, name: &[u8], mode: u16) -> Result<Attributes> {
        self.create(folder, name, |editor| Ok(Draft { content: Content::Folder, mode, modified: editor.now })).await
    }

    /// Makes the folder at a path, and those above it, unless they exist.
    pub async fn create_folders(&self, path: &[u8]) -> Result<Attributes> {
        self.attributes(self.0.add(&[], |editor| editor.make_folders(&split_path(path)?)).await?.id())
    }

    /// Makes a symbolic link.
    pub async fn create_link(&self, folder: ItemId, name: &[u8], target: &[u8]) -> Result<Attributes> {
        let content = link(target)?;
        self.create(folder, name, |editor| Ok(Draft { content, mode: 0o777, modified: editor.now })).await
    }

    /// Makes a second file with the committed content of another. It takes no space until one of them changes.
    pub async fn copy(&self, file: ItemId, folder: ItemId, name: &[u8]) -> Result<Attributes> {
        let draft = |editor: &Editor| {
            editor
                .tree
                .item(file)?
                .body()
                .filter(|body| body.content != Content::Folder)
                .map(Draft::of)
                .ok_or(DriveError::IsAFolder)
        };
        self.create(folder, name, draft).await
    }

    /// Removes an entry. Files can be restored for a time.
    pub async fn remove(&self, folder: ItemId, name: &[u8], removal: Removal) -> Result<()> {
        self.0.edit(&[], |editor| editor.remove(&editor.tree.folder(folder)?, name, removal)).await
    }

    /// Moves an entry, as POSIX does. Without `replaces` it fails if the new name is taken.
    pub async fn rename(&self, from: (ItemId, &[u8]), to: (ItemId, &[u8]), replaces: bool) -> Result<()> {
        self.0
            .edit(&[], |editor| {
                editor.rename((&editor.tree.folder(from.0)?, from.1), (&editor.tree.folder(to.0)?, to.1), replaces)
            })
            .await
    }

    /// Sets an item's permission bits, its time in nanoseconds since 1970, or both.
    pub async fn touch(&self, id: ItemId, mode: Option<u16>, modified: Option<i64>) -> Result<Attributes> {
        {
            let state = &mut *self.0.state.lock();
            self.0
                .edit_now(state, &[], |editor| editor.tree.item(id).map(|item| editor.touch(&item, mode, modified)))?;
            if let Some(mut sketch) = state.open.get(&id).map(|opened| opened.sketch.lock()) {
                sketch.attributes.modified = modified.unwrap_or(sketch.attributes.modified);
                sketch.attributes.mode = mode.map_or(sketch.attributes.mode, |mode| mode & 0o777);
            }
        }
        self.0.log().await?;
        self.attributes(id)
    }

    /// Opens a file. All handles that are opened at one [`Attributes::epoch`] share their draft.
    pub async fn open(&self, id: ItemId, for_writing: bool) -> Result<OpenFile> {
        if for_writing {
            let settle = |editor: &mut Editor| {
                editor.tree.whereabouts(&editor.tree.item(id)?).map(|(folder, name)| editor.settle(&folder, &name))
            };
            self.0.edit(&[], settle).await?;
        }
        OpenFile::open(&self.0, &mut self.0.state.lock(), id, for_writing)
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
        let mut parts = Parts::new(&self.0, &mut self.0.state.lock(), &Content::Inline(Bytes::new()));
        while let Some(bytes) = body.next().await {
            parts.write(parts.size, &bytes.map_err(|error| DriveError::Input(error.to_string()))?).await?;
        }
        let (content, written) = parts.finish().await?;
        let item = self
            .0
            .add(&written, |editor| {
                editor.put_at(path, Draft { content, mode, modified: modified.unwrap_or(editor.now) })
            })
            .await?;
        self.attributes(item.id)
    }

    /// Like [`Drive::put`], for a symbolic link.
    pub async fn put_link(&self, path: &[u8], target: &[u8], modified: Option<i64>) -> Result<Attributes> {
        let content = link(target)?;
        let item = self
            .0
            .add(&[], |editor| {
                editor.put_at(path, Draft { content, mode: 0o777, modified: modified.unwrap_or(editor.now) })
            })
            .await?;
        self.attributes(item.id)
    }

    /// Returns once every change so far would outlive a loss of power on this device. It fails once if the disk has
    /// lost the content of a change, which is then taken back.
    pub async fn sync(&self) -> Result<()> {
        self.0.sync().await
    }

    /// The versions of the files under a path that can be restored: by path, and the newest of each first.
    pub fn old_versions(&self, path: &[u8]) -> Result<Vec<OldVersion>> {
        let state = &mut *self.0.state.lock();
        self.0.trash_secs(state);
        state.tree.old_versions(path, &state.trash_clock)
    }

    /// Brings back one version of a file, by default its newest, or every file that is gone from under a folder. What
    /// it replaces becomes an old version. Returns how many files that was.
    pub async fn restore(&self, path: &[u8], version: Option<&str>) -> Result<usize> {
        self.0.add(&[], |editor| editor.restore(path, version)).await
    }

    /// Drops the old versions under a path for good, and returns how many. Their space comes back once every paired
    /// device has heard of it.
    pub async fn empty_trash(&self, path: &[u8]) -> Result<usize> {
        self.0.edit(&[], |editor| editor.empty_trash(path)).await
    }

    /// Starts or stops holding whatever is at a path whole on this device. Returns whether that is a change.
    pub async fn keep(&self, path: &[u8], is_kept: bool) -> Result<bool> {
        let path = split_path(path)?.join(&b'/');
        if is_kept && self.resolve(&path).map(|_| self.0.state.lock().kept_paths.len())? >= MOST_KEPT_PATHS {
            return Err(DriveError::Invalid("at most 1,024 paths can be kept; keep a folder above them"));
        }
        let note = Note { shelf: KEPT, key: [b"/", &path[..]].concat(), value: is_kept.then(Vec::new) };
        self.0.host.notebook.write(vec![note]).await?;
        let state = &mut *self.0.state.lock();
        let is_change = if is_kept { state.kept_paths.insert(path) } else { state.kept_paths.remove(&path) };
        state.review_kept();
        self.0.announce();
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
            DriveSetting::Tolerate(lost) => (Key::Tolerance, lost as u64),
            DriveSetting::KeepOld(time) => (Key::RetentionSecs, time.as_secs()),
            DriveSetting::Share(device, rows) => (Key::FixedRows(device), rows.map_or(u64::MAX, |rows| rows as u64)),
        };
        self.0
            .edit(&[], |editor| {
                editor.set(key, value);
                Ok(())
            })
            .await?;
        self.0.state.lock().replan();
        self.0.flush().await
    }

    /// Checks every file. It takes about a tenth of a second for 50,000.
    pub async fn status(&self) -> DriveStatus {
        self.0.status(None).await
    }

    /// The status if that device were gone for good. With its own key, the status if this device were alone.
    pub async fn status_without(&self, device: PublicKey) -> DriveStatus {
        self.0.status(Some(device)).await
    }

    /// How the bulk data has travelled.
    pub fn transfers(&self) -> Transfers {
        self.0.bulk.counts()
    }

    /// The bytes that can still be written here, counting the cache as free, and the device's capacity.
    pub fn space(&self) -> (u64, u64) {
        (self.0.room().saturating_add(self.0.state.lock().cache.bytes), self.0.options.capacity_bytes)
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
