//! Deleted and overwritten files, for as long as they can be restored.

use std::collections::BTreeMap;

use super::edit::{Editor, NewBody};
use super::index::Tree;
use super::name::{is_within, split_path};
use super::record::{ItemId, Past};
use super::trash_clock::TrashClock;
use crate::drive::error::{DriveError, Result};

/// A file as it was before it was deleted or overwritten.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OldVersion {
    /// Where it was, from the root.
    pub path: Vec<u8>,
    /// Tells it from the other versions of that path, on every device alike.
    pub version: String,
    /// Its length.
    pub size: u64,
    /// The device that wrote it.
    pub author: String,
    /// Its own time, in nanoseconds since 1970.
    pub modified: i64,
    /// When this device learned that it was gone, in Unix seconds.
    pub removed_unix_secs: u64,
    /// Until when it is kept.
    pub expires_unix_secs: u64,
}

struct Found<'a> {
    path: Vec<u8>,
    id: ItemId,
    past: &'a Past,
}

/// The old versions under a path: by path, and the newest of each first.
fn find<'a>(tree: &'a Tree, path: &[u8]) -> Result<Vec<Found<'a>>> {
    let within = split_path(path)?.join(&b'/');
    let all = tree.records().flat_map(|record| record.past.iter().map(|past| (record.id, past)));
    let placed = all.filter_map(|(id, past)| Some(Found { path: tree.path(past.body.home.clone())?, id, past }));
    let mut found: Vec<_> = placed.filter(|found| is_within(&found.path, &within)).collect();
    let age = |past: &Past| std::cmp::Reverse((past.noticed, past.body.depth, past.dot));
    found.sort_by(|a, b| a.path.cmp(&b.path).then(age(a.past).cmp(&age(b.past))));
    // Two devices may each have retired the same body.
    found.dedup_by(|a, b| a.path == b.path && a.past.body.dot == b.past.body.dot);
    Ok(found)
}

pub fn old_versions(tree: &Tree, path: &[u8], clock: &TrashClock) -> Result<Vec<OldVersion>> {
    let describe = |Found { path, id, past }| OldVersion {
        path,
        version: id.tag(&past.body),
        size: past.body.content.size(),
        author: past.body.author(),
        modified: past.body.modified,
        removed_unix_secs: clock.to_unix_secs(past.noticed),
        expires_unix_secs: clock.to_unix_secs(past.noticed).saturating_add(tree.retention().as_secs()),
    };
    Ok(find(tree, path)?.into_iter().map(describe).collect())
}

impl Editor<'_> {
    /// Brings back one version of the file at `path`, or else the newest version of every file under it that is gone.
    /// Returns how many.
    pub fn restore(&mut self, path: &[u8], wanted: Option<&str>) -> Result<usize> {
        let exact = split_path(path)?.join(&b'/');
        let mut chosen = BTreeMap::new();
        for Found { path, id, past } in find(self.tree(), path)? {
            let is_gone = self.tree().resolve(&split_path(&path)?).is_err();
            let is_version = |wanted: &str| path == exact && wanted.eq_ignore_ascii_case(&id.tag(&past.body));
            if wanted.map_or(is_gone || path == exact, is_version) {
                chosen.entry(path).or_insert_with(|| NewBody::of(&past.body));
            }
        }
        let mut restored = 0;
        let mut failure = DriveError::NotFound;
        for (path, new) in chosen {
            match self.put_at(&path, new) {
                Ok(_) => restored += 1,
                // One path was a file at one time and a folder at another.
                Err(error) => failure = error,
            }
        }
        if restored > 0 { Ok(restored) } else { Err(failure) }
    }

    /// Drops the old versions under `path` for good, and returns how many.
    pub fn empty_trash(&mut self, path: &[u8]) -> Result<usize> {
        let doomed: Vec<_> = find(self.tree(), path)?.iter().map(|found| (found.id, found.past.body.dot)).collect();
        for (id, dot) in &doomed {
            self.change(*id, false, |record, _| record.past.retain(|past| past.body.dot != *dot));
        }
        Ok(doomed.len())
    }

    /// Drops the old versions that have been kept for the whole retention.
    pub fn drop_expired(&mut self) {
        let oldest = self.trash_secs().saturating_sub(self.tree().retention().as_secs());
        let stale = self.tree().records().filter(|record| record.past.iter().any(|past| past.noticed < oldest));
        for id in stale.map(|record| record.id).collect::<Vec<_>>() {
            self.change(id, false, |record, _| record.past.retain(|past| past.noticed >= oldest));
        }
    }
}
