//! The data directory: its version, its lock, and the small files that say who the node is.
//!
//! Whoever holds the lock owns every file. Small files are replaced whole, so a crash leaves the old one or the new.

mod files;
mod lock;
mod outside;

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use lock::Lock;
use outside::OutsideContact;
use serde::Serialize;
use serde::de::DeserializeOwned;
use skep_client::contact::{CONTACT_FILE, Contact, LOCK_FILE};

use crate::StartError;
use crate::store::run_with_deadline;

pub(crate) const NOTEBOOK_FILE: &str = "notebook.redb";
const VERSION_FILE: &str = "version";
const VERSION: &str = "skep 1";
/// What an unused directory may hold: the traces of a start that crashed, and what file systems add unasked.
const LEFT_IN_UNUSED: [&str; 4] = [LOCK_FILE, "version.new", "lost+found", ".DS_Store"];
/// The files that version 1 told its users to back up. A directory of only these is a node's, though it has no marker.
const BACKED_UP: [&str; 4] = ["identity.json", NOTEBOOK_FILE, "network.json", "feed.key"];
/// How long a stop waits for the disk to remove the contact. One that stays is known to be stale.
const REMOVAL_DEADLINE: Duration = Duration::from_secs(1);

/// A JSON file in the data directory.
pub(crate) trait Record: Serialize + DeserializeOwned {
    const FILE: &str;
}

impl Record for Contact {
    const FILE: &str = CONTACT_FILE;
}

/// A data directory that this process holds until the value is dropped.
pub(crate) struct DataDir {
    path: PathBuf,
    /// The contact, if the directory did not take it.
    outside: Option<OutsideContact>,
    is_published: bool,
    lock: Lock,
}

impl DataDir {
    /// Locks the directory, making it first if need be. This blocks.
    pub(crate) fn open(path: &Path) -> Result<DataDir, StartError> {
        DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|cause| match cause.kind() {
            io::ErrorKind::AlreadyExists => StartError::file(path)(io::ErrorKind::NotADirectory.into()),
            _ => StartError::file(path)(cause),
        })?;
        // Checked before locking, so that a refused directory is left as it was found.
        let marked = is_marked(path)?;
        let dir = DataDir { path: path.to_owned(), outside: None, is_published: false, lock: Lock::take(path)? };
        // One that the user made is usually open to all. Some file systems have no modes, which is no reason to refuse.
        let _ = fs::set_permissions(path, fs::Permissions::from_mode(0o700));
        // On a read-only disk it stays, and the contact outside goes before it.
        let _ = dir.remove(Contact::FILE);
        outside::clear(path);
        if !marked {
            dir.replace(VERSION_FILE, format!("{VERSION}\n").as_bytes())?;
            // A parent that may be entered but not read cannot be synced, which is no reason to refuse.
            let _ = files::sync_dir(&path.join(".."));
        }
        Ok(dir)
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) fn load<R: Record>(&self) -> Result<Option<R>, StartError> {
        load_in(&self.path)
    }

    /// Returns once `record` is on disk, readable by this user only.
    pub(crate) fn save<R: Record>(&self, record: &R) -> Result<(), StartError> {
        save_in(&self.path, record)
    }

    /// Like [`DataDir::save`], but writes nothing if the file says so already.
    pub(crate) fn update<R: Record + PartialEq>(&self, record: &R) -> Result<(), StartError> {
        if self.load::<R>().is_ok_and(|saved| saved.as_ref() == Some(record)) { Ok(()) } else { self.save(record) }
    }

    /// Repairs the small files and their copies. For a start that has read them and found them sound.
    pub(crate) fn repair(&self) {
        files::repair(&self.path);
    }

    /// Tells clients how to reach the node: in the directory, or else outside it.
    pub(crate) fn publish(&mut self, contact: &Contact) -> Result<(), StartError> {
        self.is_published = true;
        let saved = self.save(contact);
        if saved.is_ok() && self.lock.has_own_pid {
            return Ok(());
        }
        let written =
            serde_json::to_vec(contact).map_err(Into::into).and_then(|json| OutsideContact::write(&self.path, &json));
        let outside = written.map_err(|cause| saved.err().unwrap_or_else(|| StartError::file(&self.path)(cause)))?;
        tracing::warn!(path = ?outside.path, "the data directory takes no write, so the contact is outside it");
        self.outside = Some(outside);
        Ok(())
    }

    /// Takes the contact back, without waiting long for a disk that hangs.
    pub(crate) fn unpublish(&mut self) {
        self.outside = None;
        if std::mem::take(&mut self.is_published) {
            let path = self.path.join(Contact::FILE);
            run_with_deadline(REMOVAL_DEADLINE, move || fs::remove_file(path));
        }
    }

    /// Removes a file, if it is there.
    pub(crate) fn remove(&self, name: &str) -> Result<(), StartError> {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(StartError::File { path, cause }),
            _ => Ok(()),
        }
    }

    pub(crate) fn replace(&self, name: &str, bytes: &[u8]) -> Result<(), StartError> {
        files::replace(&self.path, name, bytes).map_err(StartError::file(&self.path.join(name)))
    }
}

impl Drop for DataDir {
    fn drop(&mut self) {
        self.unpublish();
    }
}

/// [`DataDir::load`], for a part of the node that holds `dir`.
pub(crate) fn load_in<R: Record>(dir: &Path) -> Result<Option<R>, StartError> {
    let record = read_in(dir, R::FILE)?.map(|bytes| serde_json::from_slice(&bytes)).transpose();
    // Serde's own message may quote a secret.
    let cause = |error: serde_json::Error| format!("unreadable at line {}", error.line());
    record.map_err(|error| StartError::Damaged { path: dir.join(R::FILE), cause: cause(error) })
}

/// Unlike [`Path::exists`], this does not take a failing disk for a missing file.
pub(crate) fn exists_in(dir: &Path, name: &str) -> Result<bool, StartError> {
    let path = dir.join(name);
    path.try_exists().map_err(StartError::file(&path))
}

/// A small file, or `None` if there is none.
pub(crate) fn read_in(dir: &Path, name: &str) -> Result<Option<Vec<u8>>, StartError> {
    let path = dir.join(name);
    files::read_small(&path).map_err(StartError::file(&path))
}

/// [`DataDir::save`], for a part of the node that holds `dir`.
pub(crate) fn save_in<R: Record>(dir: &Path, record: &R) -> Result<(), StartError> {
    let mut json = serde_json::to_vec_pretty(record).map_err(|error| StartError::file(dir)(error.into()))?;
    json.push(b'\n');
    files::replace(dir, R::FILE, &json).map_err(StartError::file(&dir.join(R::FILE)))
}

/// Whether the directory has this release's marker (true) or is unused (false).
fn is_marked(dir: &Path) -> Result<bool, StartError> {
    // Listed first: another node that is starting here writes the marker before anything else.
    let mut entries = fs::read_dir(dir).map_err(StartError::file(dir))?;
    let copied = if dir.join(BACKED_UP[0]).exists() { &BACKED_UP[..] } else { &[] };
    let is_known = |entry: fs::DirEntry| LEFT_IN_UNUSED.iter().chain(copied).any(|name| entry.file_name() == *name);
    let used = entries.any(|entry| !entry.is_ok_and(is_known));
    let path = dir.join(VERSION_FILE);
    let marker = if path.is_file() { files::read_small(&path).map_err(StartError::file(&path))? } else { None };
    match marker.as_deref().map(String::from_utf8_lossy).as_deref().map(str::trim) {
        Some(VERSION) => Ok(true),
        Some(found) if found.starts_with("skep ") => {
            Err(StartError::UnknownVersion { dir: dir.to_owned(), found: found.chars().take(40).collect() })
        }
        _ if used => Err(StartError::ForeignDirectory(dir.to_owned())),
        _ => Ok(false),
    }
}
