//! One folder of a bad disk: the names that programs see, and those that would outlast a loss of power.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

/// A folder that is never synced is written back by itself after so many changes.
const MOST_UNSYNCED: usize = 4096;

type Names = BTreeMap<OsString, u64>;

/// Happens whole or not at all. A rename has both parts.
#[derive(Clone, Default)]
pub(super) struct Change {
    pub removed: Option<OsString>,
    /// A name and its inode.
    pub added: Option<(OsString, u64)>,
}

#[derive(Clone, Default)]
pub(super) struct Folder {
    seen: Names,
    synced: Names,
    /// What leads from `synced` to `seen`, in order.
    unsynced: Vec<Change>,
}

impl Change {
    fn apply(&self, names: &mut Names) {
        if let Some(name) = &self.removed {
            names.remove(name);
        }
        names.extend(self.added.clone());
    }
}

impl Folder {
    pub fn get(&self, name: &OsStr) -> Option<u64> {
        self.seen.get(name).copied()
    }

    pub fn names(&self) -> &Names {
        &self.seen
    }

    /// Every inode that it could hold after a loss of power.
    pub fn possible_inodes(&self) -> impl Iterator<Item = u64> {
        let added = self.unsynced.iter().filter_map(|change| change.added.as_ref().map(|(_, inode)| *inode));
        self.synced.values().copied().chain(added)
    }

    pub fn change(&mut self, change: Change) {
        change.apply(&mut self.seen);
        self.unsynced.push(change);
        if self.unsynced.len() > MOST_UNSYNCED {
            self.sync();
        }
    }

    pub fn sync(&mut self) {
        for change in self.unsynced.drain(..) {
            change.apply(&mut self.synced);
        }
    }

    /// The unsynced changes are kept up to some point.
    pub fn cut_power(&mut self, rng: &mut ChaCha8Rng) {
        self.unsynced.truncate(rng.random_range(0..=self.unsynced.len()));
        self.sync();
        self.seen = self.synced.clone();
    }
}
