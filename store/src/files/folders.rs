//! Which folders of the files have names that are not known to be durable.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use parking_lot::Mutex;

use crate::disk::{open_private, sync_folder, unless_missing};

/// Made and removed to change a folder. No file can have this name, because of the dot.
const MARKER_FILE: &str = "sync.again";

pub(super) struct Folders {
    root: PathBuf,
    /// One that is not listed may hold what a killed process left in the page cache.
    known: Mutex<HashMap<String, Folder>>,
}

#[derive(Default)]
struct Folder {
    /// Counts changes of its names, and failed syncs.
    changes: u64,
    /// That count at the start of its last sync that worked.
    synced: Option<u64>,
    /// That count after its last sync that failed.
    failed: Option<u64>,
    /// Whether a file was created in or under it, and the folders above were told.
    gained_a_file: bool,
    /// A failure is reported once, so a second sync must not pass before the first has noted it.
    syncing: Arc<Mutex<()>>,
}

impl Folder {
    fn doubt(&mut self) {
        self.changes += 1;
        self.failed = Some(self.changes);
    }
}

impl Folders {
    pub fn new(root: &Path) -> Folders {
        Folders { root: root.into(), known: Mutex::default() }
    }

    pub fn changed<'a>(&self, folders: impl IntoIterator<Item = &'a str>) {
        self.edit(folders, |folder| folder.changes += 1);
    }

    pub fn gained_a_file<'a>(&self, folders: impl IntoIterator<Item = &'a str>) {
        self.edit(folders, |folder| {
            folder.changes += 1;
            folder.gained_a_file = true;
        });
    }

    pub fn has_gained_a_file(&self, folder: &str) -> bool {
        self.known.lock().get(folder).is_some_and(|folder| folder.gained_a_file)
    }

    pub fn is_unsynced(&self, folder: &str) -> bool {
        self.known.lock().get(folder).is_none_or(|folder| folder.synced != Some(folder.changes))
    }

    pub fn is_doubted(&self, folder: &str) -> bool {
        self.known.lock().get(folder).is_some_and(|folder| folder.failed > folder.synced)
    }

    /// After a failed sync of the whole file system, on behalf of files in `named`.
    pub fn doubt_all<'a>(&self, named: impl IntoIterator<Item = &'a str>) {
        self.changed(named);
        self.known.lock().values_mut().filter(|folder| folder.synced != Some(folder.changes)).for_each(Folder::doubt);
    }

    pub fn sync(&self, folder: &str) -> io::Result<()> {
        let syncing = self.known.lock().entry(folder.into()).or_default().syncing.clone();
        let _syncing = syncing.lock();
        let changes = self.known.lock().get(folder).map_or(0, |folder| folder.changes);
        let path = self.root.join(folder);
        // A folder cannot be written again, but a change makes the file system do so.
        if self.is_doubted(folder) && unless_missing(open_private(&path.join(MARKER_FILE)))?.is_some() {
            fs::remove_file(path.join(MARKER_FILE))?;
        }
        unless_missing(sync_folder(&path)).inspect_err(|_| self.edit([folder], Folder::doubt))?;
        self.edit([folder], |folder| folder.synced = Some(changes));
        Ok(())
    }

    fn edit<'a>(&self, folders: impl IntoIterator<Item = &'a str>, edit: impl Fn(&mut Folder)) {
        let mut known = self.known.lock();
        folders.into_iter().for_each(|folder| edit(known.entry(folder.into()).or_default()));
    }
}
