//! The process that holds a testnet's bad disks.
//!
//! While it runs, `node-N` is a link to the node's disk, and what that directory held before lies in `node-N.saved`. It
//! ends as a [lab's keeper](crate::lab::keeper) does, and saves the disks only if it was asked to stop.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::ffi::OsStr;
use std::fs;
use std::io::{self, ErrorKind, PipeReader};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::bad_disk::BadDisk;
use super::folder::Folder;
use super::mount::Mount;
use super::saved;
use super::tree::{Body, EntryName, ROOT, Tree};
use crate::disk::BadSector;
use crate::disk::messages::{Answer, DiskCommand, Request, TOP, socket};
use crate::lab::{LabError, path_of};

/// How soon a killed node that waits for its disk is let go.
const RESUME_INTERVAL: Duration = Duration::from_millis(10);

struct Mounted {
    disk: Arc<Mutex<BadDisk>>,
    _mount: Mount,
}

struct Keeper<'a> {
    dir: &'a Path,
    /// By node.
    disks: BTreeMap<usize, Mounted>,
    tether: PipeReader,
}

/// Makes this process the keeper of the disks in `dir`. It prints a line when ready, and returns only if it fails.
pub fn run(dir: &Path) -> Result<Infallible, LabError> {
    let (tether, _held_open) = io::pipe().map_err(LabError::to("make a pipe"))?;
    let mut keeper = Keeper { dir, disks: BTreeMap::new(), tether };
    socket(dir).serve(|request| keeper.handle(request), |request| matches!(request, Request::Stop))
}

impl Keeper<'_> {
    fn handle(&mut self, request: &Request) -> Result<Answer, LabError> {
        let mut bad_sectors = Vec::new();
        match request {
            Request::Look => {}
            Request::Attach(nodes) => nodes.iter().try_for_each(|node| self.attach(*node))?,
            Request::Apply { order, nodes, seed } => bad_sectors = self.apply(*order, nodes, *seed)?,
            Request::Heal => self.disks.values().for_each(|mounted| mounted.disk.lock().heal()),
            Request::Stop => self.save().map_err(LabError::to("save a bad disk in the testnet's directory"))?,
        }
        Ok(Answer { pid: std::process::id(), tether: path_of(&self.tether), bad_sectors })
    }

    fn apply(&self, order: DiskCommand, nodes: &[usize], seed: u64) -> Result<Vec<BadSector>, LabError> {
        let mut rng = ChaCha8Rng::seed_from_u64(seed);
        let mut bad_sectors = Vec::new();
        for node in nodes {
            let missing = || LabError::Invalid(format!("node {node} has no bad disk yet: start it first"));
            let disk = &self.disks.get(node).ok_or_else(missing)?.disk;
            bad_sectors.extend(disk.lock().handle(order, &mut rng).map_err(LabError::Invalid)?);
        }
        Ok(bad_sectors)
    }

    fn attach(&mut self, node: usize) -> Result<(), LabError> {
        if self.disks.contains_key(&node) {
            return Ok(());
        }
        let disk = self.load(node).map_err(LabError::to("put a data directory on a bad disk"))?;
        let disk = Arc::new(Mutex::new(disk));
        let mount = Mount::new(disk.clone())?;
        symlink(mount.path().join(TOP), self.path(node, "")).map_err(LabError::to("link to a bad disk"))?;
        let watched = disk.clone();
        let watch = move || {
            loop {
                thread::sleep(RESUME_INTERVAL);
                watched.lock().resume();
            }
        };
        thread::Builder::new().spawn(watch).map_err(LabError::to("start a thread"))?;
        self.disks.insert(node, Mounted { disk, _mount: mount });
        Ok(())
    }

    fn load(&self, node: usize) -> io::Result<BadDisk> {
        let data_dir = self.path(node, "");
        let saved = self.path(node, ".saved");
        if data_dir.is_symlink() {
            // Left by a keeper that was killed.
            fs::remove_file(&data_dir)?;
        } else if data_dir.exists() {
            remove(&saved)?;
            fs::rename(&data_dir, &saved)?;
        }
        let mut tree = Tree::new();
        let entry = EntryName { folder: ROOT, name: OsStr::new(TOP) };
        let top = tree.create(entry, Body::Folder(Folder::default()), 0o700).map_err(saved::to_io)?;
        if saved.exists() {
            saved::load(&saved, &mut tree, top)?;
        }
        Ok(BadDisk::new(node, tree.copy(), top))
    }

    fn save(&mut self) -> io::Result<()> {
        for (node, mounted) in &self.disks {
            let draft = self.path(*node, ".new");
            let saved = self.path(*node, ".saved");
            remove(&draft)?;
            let disk = mounted.disk.lock();
            saved::save(&disk.tree, disk.top(), &draft)?;
            remove(&saved)?;
            fs::rename(draft, saved)?;
        }
        // Only now, so that after a failure above every disk is still in use.
        for node in self.disks.keys() {
            remove(&self.path(*node, ""))?;
            fs::rename(self.path(*node, ".saved"), self.path(*node, ""))?;
        }
        Ok(())
    }

    fn path(&self, node: usize, suffix: &str) -> PathBuf {
        self.dir.join(format!("node-{node}{suffix}"))
    }
}

/// Follows no link.
fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}
