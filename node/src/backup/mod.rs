//! Backups: all of a node that cannot heal, in one small file. They are no part of the API.

mod format;
mod restore;
mod shelves;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use format::Backup;
use format::{Contents, MOST_BYTES, SavedNote};
pub use restore::{Restored, restore};
use skep_coding::Overlay;
use skep_protocol::Identity;
use skep_protocol::world::{Notebook, Shelf, StoreError};

use crate::StartError;
use crate::blocking::blocking;
use crate::directory::{DataDir, NOTEBOOK_FILE, Record, exists_in, load_in, read_in};
use crate::membership::{Membership, SavedIdentity, no_network};
use crate::network_file::{NetworkFile, SavedNetwork};
use crate::store::DiskNotebook;

/// The command line keeps it in the data directory.
const FEED_KEY_FILE: &str = "feed.key";
/// Where a restore puts the backup's feed key, if the directory has another.
const OTHER_FEED_KEY_FILE: &str = "feed.key.restored";
const PAGE_NOTES: usize = 1024;

/// Why a backup was not made or not restored. Each message names the cause and the next step.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum BackupError {
    /// The directory has no member in it.
    #[error("there is no node in {0:?}; name its directory with --data-dir")]
    NoNode(PathBuf),
    /// The file is not what `skep backup` wrote.
    #[error("{0}")]
    Unusable(String),
    /// The directory has another identity.
    #[error("{0:?} holds another node, which will not be replaced; move it away, or choose an empty --data-dir")]
    OtherNode(PathBuf),
    /// The directory has this identity, and all that a backup could give it.
    #[error(
        "{0:?} holds this node already, and lacks nothing that a backup has; start it, or choose an empty --data-dir"
    )]
    Whole(PathBuf),
    /// The directory or one of its files cannot be used.
    #[error(transparent)]
    Directory(#[from] StartError),
    /// The notebook failed.
    #[error("cannot use the node's notebook: {0}")]
    Notebook(#[from] StoreError),
}

/// What a backup is made from. The keys are in memory, so that they can be saved from a disk that is failing.
pub(crate) struct Source {
    dir: PathBuf,
    identity: SavedIdentity,
    network: NetworkFile,
    notebook: Arc<dyn Notebook>,
}

impl Source {
    pub(crate) fn new(dir: &DataDir, own: &Identity, membership: &Membership, notebook: Arc<dyn Notebook>) -> Source {
        let identity = SavedIdentity::new(own, membership.network.id);
        Source { dir: dir.path().to_owned(), identity, network: membership.file.clone(), notebook }
    }

    pub(crate) async fn gather(&self) -> Result<Backup, BackupError> {
        let mut shelves = BTreeMap::new();
        // The other half is for the JSON around the notes.
        let mut room = MOST_BYTES / 2;
        for shelf in shelves::to_copy(&*self.notebook).await? {
            shelves.insert(shelf.0.to_owned(), self.entries(shelf, &mut room).await?);
        }
        let dir = self.dir.clone();
        let identity = self.identity.clone();
        let network = self.network.current();
        blocking(move || {
            let feed_key = read_in(&dir, FEED_KEY_FILE)?.unwrap_or_default();
            let role = load_in(&dir)?;
            // A node can do without its ports, so a damaged file stops no backup.
            let ports = load_in(&dir).ok().flatten();
            Backup::of(&Contents { identity, network, role, ports, feed_key, shelves })
        })
        .await
    }

    async fn entries(&self, shelf: Shelf, room: &mut usize) -> Result<Vec<SavedNote>, BackupError> {
        let mut entries: Vec<SavedNote> = Vec::new();
        loop {
            // The least key after the last one.
            let from = entries.last().map(|last| [&last.key[..], &[0]].concat()).unwrap_or_default();
            let page = self.notebook.scan(shelf, from, PAGE_NOTES).await?;
            if page.is_empty() {
                return Ok(entries);
            }
            // As hex.
            let bytes = page.iter().map(|(key, value)| 2 * (key.len() + value.len())).sum();
            *room = room.checked_sub(bytes).ok_or_else(|| {
                let cause = "too many uploads have no note in the network yet; let the node run, and try again later";
                BackupError::Unusable(cause.into())
            })?;
            entries.extend(page.into_iter().map(|(key, value)| SavedNote { key, value }));
        }
    }
}

/// The backup of a node that is not running.
pub async fn of_stopped(path: &Path) -> Result<Backup, BackupError> {
    let path = path.to_owned();
    let (source, _held) = blocking(move || {
        let no_node = || BackupError::NoNode(path.clone());
        // Opening would make one.
        if !exists_in(&path, SavedIdentity::FILE)? {
            return Err(no_node());
        }
        let dir = DataDir::open(&path)?;
        let identity = dir.load()?.ok_or_else(no_node)?;
        let network: SavedNetwork = dir.load()?.ok_or_else(|| no_network(&dir))?;
        if !path.join(NOTEBOOK_FILE).exists() {
            return Err(StartError::NoNotebook(path).into());
        }
        let notebook = Arc::new(DiskNotebook::open(&path.join(NOTEBOOK_FILE))?);
        let source = Source { network: NetworkFile::new(&dir, network), dir: path, identity, notebook };
        Ok::<_, BackupError>((source, dir))
    })
    .await?;
    let backup = source.gather().await;
    // Before the lock goes.
    drop(source);
    backup
}

/// What the command line says of a backup.
#[derive(Clone, Debug, serde::Serialize)]
pub struct Summary {
    /// The node's.
    pub overlay: Overlay,
    /// Its network.
    pub network_id: u64,
    /// Whether it has the key of the node's feeds.
    pub feed_key: bool,
    /// How many other members it names, with those that have left.
    pub members: usize,
    /// Whether it lists the uploads itself, because some have no note in the network.
    pub lists_uploads: bool,
}
