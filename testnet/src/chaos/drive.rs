//! The shared drive: what each of its files may hold by now, and whether it does.
//!
//! Each file is changed by one device, and only while that knows the file's state, so no merge has a conflict.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures::stream;
use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;
use skep_protocol::drive::{Drive, DriveError, ItemId, Removal};
use tokio::time::sleep;

use super::budget::LossBudget;
use super::history::History;
use super::machines::{DEVICES, Machines};
use crate::checked::{Checked, ensure};
use crate::random::seeded_bytes;

const LARGEST_FILE: usize = 12_000;
/// How often a writer asks whether the drive is safe, with the pause doubling each time.
const SAFETY_POLLS: u32 = 5;

/// A file's content, or `None` for no file.
type Version = Option<Bytes>;

struct File {
    writer: usize,
    /// As at the last healing, and then each change that was begun.
    versions: Vec<Version>,
    /// The last that was acknowledged as on the writer's disk.
    synced: usize,
    /// The last that a status called safe.
    safe: usize,
}

impl File {
    fn new(writer: usize, version: Version) -> File {
        File { writer, versions: vec![version], synced: 0, safe: 0 }
    }
}

pub(super) struct SharedDrive {
    history: History,
    budget: Rc<LossBudget>,
    /// Each is named after its index.
    files: RefCell<Vec<File>>,
}

fn name(number: usize) -> String {
    format!("file-{number}")
}

/// Some are so small that they lie in the tree.
pub(super) fn draw_content(rng: &mut ChaCha8Rng) -> Bytes {
    let largest = if rng.random_ratio(1, 4) { 200 } else { LARGEST_FILE };
    seeded_bytes(rng.random(), rng.random_range(1..largest))
}

async fn read(drive: &Drive, number: usize) -> Result<Version, DriveError> {
    match drive.resolve(name(number).as_bytes()) {
        Ok(found) => drive.open(found.id, false).await?.read(0, LARGEST_FILE).await.map(Some),
        Err(DriveError::NotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

async fn write(drive: &Drive, number: usize, version: Version) -> Result<(), DriveError> {
    let name = name(number);
    match version {
        Some(content) => drop(drive.put(name.as_bytes(), stream::iter([Ok(content)]), 0o644, None).await?),
        None => drive.remove(ItemId::ROOT, name.as_bytes(), Removal::File).await?,
    }
    drive.sync().await
}

fn size(version: &Version) -> Option<usize> {
    version.as_ref().map(Bytes::len)
}

impl SharedDrive {
    pub fn new(history: History, budget: Rc<LossBudget>) -> SharedDrive {
        SharedDrive { history, budget, files: RefCell::default() }
    }

    /// Begins to make, replace or remove a file on a running device.
    pub fn launch(self: &Rc<Self>, machines: &mut Machines, device: usize, rng: &mut ChaCha8Rng) {
        let is_known = |file: &File| {
            file.writer == device && file.synced + 1 == file.versions.len() && file.versions[file.synced].is_some()
        };
        let known: Vec<usize> =
            self.files.borrow().iter().enumerate().filter(|(_, file)| is_known(file)).map(|(at, _)| at).collect();
        let old = known.choose(rng).copied().filter(|_| rng.random() && !self.budget.drive.is_recent(device));
        let version = (old.is_none() || rng.random()).then(|| draw_content(rng));
        let number = old.unwrap_or_else(|| self.add_file(device));
        machines.launch(device, self.change(machines.drive(device).clone(), number, version));
    }

    pub fn add_file(&self, writer: usize) -> usize {
        let mut files = self.files.borrow_mut();
        files.push(File::new(writer, None));
        files.len() - 1
    }

    pub fn change(self: &Rc<Self>, drive: Drive, number: usize, version: Version) -> impl Future<Output = ()> + use<> {
        let model = self.clone();
        let file = &mut self.files.borrow_mut()[number];
        let index = file.versions.len();
        file.versions.push(version.clone());
        let change = format!("{} at {:?} bytes on device {}", name(number), size(&version), file.writer);
        async move {
            model.history.note(format!("a write begins: {change}"));
            if let Err(error) = write(&drive, number, version.clone()).await {
                return model.history.note(format!("a write fails: {change}: {error}"));
            }
            model.files.borrow_mut()[number].synced = index;
            model.history.acknowledge("drive-write", &change);
            // A status speaks of the files that there are, so it says nothing of a removal or a replaced version.
            let is_current = || version.is_some() && model.files.borrow()[number].versions.len() == index + 1;
            for ask in 0..SAFETY_POLLS {
                if drive.status().await.safe && is_current() {
                    model.files.borrow_mut()[number].safe = index;
                    return model.history.acknowledge("drive-safe", &change);
                }
                sleep(Duration::from_millis(40 << ask)).await;
            }
        }
    }

    /// What a file may hold now.
    fn allowed(&self, number: usize) -> Vec<Version> {
        let file = &self.files.borrow()[number];
        file.versions[if self.budget.drive.is_recent(file.writer) { file.safe } else { file.synced }..].to_vec()
    }

    /// Whether its latest content may have been lost with the only device that had it.
    fn may_be_unreadable(&self, number: usize) -> bool {
        let file = &self.files.borrow()[number];
        self.budget.drive.is_recent(file.writer) && file.safe + 1 < file.versions.len()
    }

    /// Whether the devices have one tree, and call it safe. Like a user, it deletes a file that was never safe and has
    /// lost its content.
    pub async fn converged(&self, machines: &Machines) -> Checked {
        let mut trees = Vec::new();
        for device in DEVICES {
            let drive = machines.drive(device);
            let status = drive.status().await;
            let online = status.devices.iter().filter(|other| other.online).count();
            ensure(online == DEVICES.len(), || format!("device {device} has {online} devices online"))?;
            let count = self.files.borrow().len();
            for number in (0..count).filter(|number| self.may_be_unreadable(*number)) {
                let is_doubted = [&status.unreadable, &status.not_safe].iter().any(|list| list.count > 0);
                if is_doubted && read(drive, number).await.is_err() {
                    self.history.note(format!("{} was not safe yet, and is given up", name(number)));
                    self.files.borrow_mut()[number].versions.push(None);
                    let _ = write(drive, number, None).await;
                }
            }
            ensure(status.safe, || format!("device {device} is not safe: {:?}", status.not_safe.paths))?;
            ensure(status.settled, || format!("device {device} does not settle"))?;
            let tree = drive.list(ItemId::ROOT).map_err(|error| format!("device {device} cannot list: {error}"))?;
            trees.push(tree.into_iter().map(|(name, found)| (name, found.size)).collect::<BTreeMap<_, _>>());
        }
        ensure(trees.iter().all(|tree| *tree == trees[0]), || format!("the trees differ: {trees:?}"))
    }

    /// Reads every file, which from then on must stay as it was found.
    pub async fn read_back(&self, drive: &Drive) -> Checked {
        let count = self.files.borrow().len();
        for number in 0..count {
            let found =
                read(drive, number).await.map_err(|error| format!("{} is unreadable: {error}", name(number)))?;
            let allowed = self.allowed(number);
            ensure(allowed.contains(&found), || {
                let sizes: Vec<_> = allowed.iter().map(size).collect();
                format!("{} has {:?} bytes, and is none of its versions of {sizes:?}", name(number), size(&found))
            })?;
            let file = &mut self.files.borrow_mut()[number];
            *file = File::new(file.writer, found);
        }
        let present = self.files.borrow().iter().filter(|file| file.versions[0].is_some()).count();
        let names: Vec<Bytes> = drive.list(ItemId::ROOT).into_iter().flatten().map(|(name, _)| name).collect();
        ensure(names.len() == present, || format!("it should have {present} files, and has {names:?}"))
    }
}
