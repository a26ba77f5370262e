//! Makes a data directory from a backup, or puts back what one has lost. Nothing that can be read is replaced.

use std::fs;
use std::path::{Path, PathBuf};

use skep_protocol::world::{Note, Notebook};

use super::format::Contents;
use super::{Backup, BackupError, FEED_KEY_FILE, OTHER_FEED_KEY_FILE};
use crate::StartError;
use crate::blocking::blocking;
use crate::directory::{DataDir, NOTEBOOK_FILE, Record, read_in};
use crate::membership::{FirstStart, SavedIdentity};
use crate::network_file::SavedNetwork;
use crate::ports::Ports;
use crate::role::Role;
use crate::store::DiskNotebook;

/// What a restore did besides.
#[derive(Default)]
pub struct Restored {
    /// The damaged files that it kept.
    pub moved_aside: Vec<PathBuf>,
    /// Where the backup's feed key is, if the directory had another.
    pub other_feed_key: Option<PathBuf>,
}

/// `network.json` is written last, so that no node starts from half a restore, and a second try finishes the job.
pub async fn restore(backup: &Backup, path: &Path) -> Result<Restored, BackupError> {
    let mut contents = backup.contents()?;
    let shelves = std::mem::take(&mut contents.shelves);
    let path = path.to_owned();
    let (mut target, notebook) = blocking(move || Target::prepare(&path, contents)).await?;
    let mut notes = Vec::new();
    for (name, entries) in shelves {
        // A shelf that a later release added means nothing to this one.
        let Some(shelf) = super::shelves::named(&name) else { continue };
        if notebook.scan(shelf, Vec::new(), 1).await?.is_empty() {
            notes.extend(entries.into_iter().map(|entry| Note { shelf, key: entry.key, value: Some(entry.value) }));
        }
    }
    notebook.write(notes).await?;
    blocking(move || {
        drop(notebook);
        target.finish().map(|()| target.restored)
    })
    .await
}

fn lacks_feed_key(dir: &Path, feed_key: &[u8]) -> bool {
    let has = |name| read_in(dir, name).is_ok_and(|found| found.as_deref() == Some(feed_key));
    !feed_key.is_empty() && !has(FEED_KEY_FILE) && !has(OTHER_FEED_KEY_FILE)
}

/// The directory that is being restored.
struct Target {
    dir: DataDir,
    contents: Contents,
    restored: Restored,
}

impl Target {
    fn prepare(path: &Path, contents: Contents) -> Result<(Target, DiskNotebook), BackupError> {
        let dir = DataDir::open(path)?;
        let identity = dir.load::<SavedIdentity>().ok().flatten().filter(|identity| identity.overlay().is_some());
        let network = dir.load::<SavedNetwork>().ok().flatten();
        if identity.as_ref().is_some_and(|identity| *identity != contents.identity)
            || network.as_ref().is_some_and(|network| network.network().id != contents.network.network().id)
        {
            return Err(BackupError::OtherNode(path.to_owned()));
        }
        let notebook_path = path.join(NOTEBOOK_FILE);
        let notebook = notebook_path.exists().then(|| DiskNotebook::open(&notebook_path).ok()).flatten();
        let has_feed_key = !lacks_feed_key(path, &contents.feed_key);
        let has_role = dir.load::<Role>().is_ok();
        if identity.is_some() && network.is_some() && notebook.is_some() && has_role && has_feed_key {
            return Err(BackupError::Whole(path.to_owned()));
        }

        let mut target = Target { dir, contents, restored: Restored::default() };
        target.dir.remove(FirstStart::FILE)?;
        if identity.is_none() {
            target.move_aside(SavedIdentity::FILE)?;
            target.dir.save(&target.contents.identity)?;
        }
        let notebook = match notebook {
            Some(notebook) => notebook,
            None => {
                target.move_aside(NOTEBOOK_FILE)?;
                DiskNotebook::open(&notebook_path)?
            }
        };
        Ok((target, notebook))
    }

    fn finish(&mut self) -> Result<(), BackupError> {
        if lacks_feed_key(self.dir.path(), &self.contents.feed_key) {
            let is_taken = self.dir.path().join(FEED_KEY_FILE).exists();
            let name = if is_taken { OTHER_FEED_KEY_FILE } else { FEED_KEY_FILE };
            self.move_aside(name)?;
            self.dir.replace(name, &self.contents.feed_key)?;
            self.restored.other_feed_key = is_taken.then(|| self.dir.path().join(name));
        }
        self.restore_record(self.contents.role)?;
        self.restore_record(self.contents.ports.clone().filter(Ports::is_of_this_machine))?;
        self.restore_record(Some(self.contents.network.clone()))
    }

    /// Writes it, unless the directory has one that can be read.
    fn restore_record<R: Record>(&mut self, record: Option<R>) -> Result<(), BackupError> {
        if !matches!(self.dir.load::<R>(), Ok(Some(_))) {
            self.move_aside(R::FILE)?;
            record.map(|record| self.dir.save(&record)).transpose()?;
        }
        Ok(())
    }

    fn move_aside(&mut self, name: &str) -> Result<(), StartError> {
        let path = self.dir.path().join(name);
        let mut names = (1..1000).map(|number| path.with_added_extension(format!("damaged-{number}")));
        if let Some(aside) = names.find(|aside| !aside.exists()).filter(|_| path.exists()) {
            fs::rename(&path, &aside).map_err(StartError::file(&path))?;
            self.restored.moved_aside.push(aside);
        }
        Ok(())
    }
}
