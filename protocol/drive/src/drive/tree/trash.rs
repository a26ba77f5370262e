//! Deleted and overwritten files, for as long as they can be restored.

use std::collections::BTreeMap;

use super::DriveError;
use super::edit::{Draft, Editor};
use super::error::Result;
use super::name::{is_within, split_path};
use super::record::{ItemId, Past};
use super::trash_clock::TrashClock;
use super::tree::Tree;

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

fn version(file: ItemId, past: &Past) -> String {
    format!("{:08x}", file.copy(&past.body).0 >> 96)
}

impl Tree {
    /// By path, and the newest of each first.
    fn past_within(&self, path: &[u8]) -> Result<Vec<(Vec<u8>, ItemId, &Past)>> {
        let within = split_path(path)?.join(&b'/');
        let all = self.records().flat_map(|record| record.past.iter().map(|past| (record.id, past)));
        let placed = all.filter_map(|(id, past)| Some((self.path(past.body.home.clone())?, id, past)));
        let mut found: Vec<_> = placed.filter(|(path, ..)| is_within(path, &within)).collect();
        let age = |past: &Past| std::cmp::Reverse((past.noticed, past.body.depth, past.dot));
        found.sort_by(|a, b| (&a.0, age(a.2)).cmp(&(&b.0, age(b.2))));
        // Two devices may each have retired the same body.
        found.dedup_by(|a, b| (&a.0, a.2.body.dot) == (&b.0, b.2.body.dot));
        Ok(found)
    }

    pub fn old_versions(&self, path: &[u8], clock: &TrashClock) -> Result<Vec<OldVersion>> {
        let describe = |(path, id, past): (Vec<u8>, ItemId, &Past)| OldVersion {
            path,
            version: version(id, past),
            size: past.body.content.size(),
            author: past.body.author(),
            modified: past.body.modified,
            removed_unix_secs: clock.to_unix_secs(past.noticed),
            expires_unix_secs: clock.to_unix_secs(past.noticed).saturating_add(self.retention().as_secs()),
        };
        Ok(self.past_within(path)?.into_iter().map(describe).collect())
    }
}

impl Editor<'_> {
    /// Brings back one version of the file at `path`, or else the newest version of every file under it that is gone.
    /// Returns how many.
    pub fn restore(&mut self, path: &[u8], wanted: Option<&str>) -> Result<usize> {
        let (exact, mut chosen) = (split_path(path)?.join(&b'/'), BTreeMap::new());
        for (path, id, past) in self.tree.past_within(path)? {
            let is_gone = self.tree.resolve(&split_path(&path)?).is_err();
            if wanted.map_or(is_gone || path == exact, |wanted| {
                path == exact && wanted.eq_ignore_ascii_case(&version(id, past))
            }) {
                chosen.entry(path).or_insert_with(|| Draft::of(&past.body));
            }
        }
        let (mut restored, mut failure) = (0, DriveError::NotFound);
        for (path, draft) in chosen {
            match self.put_at(&path, draft) {
                Ok(_) => restored += 1,
                // One path was a file at one time and a folder at another.
                Err(error) => failure = error,
            }
        }
        if restored > 0 { Ok(restored) } else { Err(failure) }
    }

    /// Drops the old versions under `path` for good, and returns how many.
    pub fn empty_trash(&mut self, path: &[u8]) -> Result<usize> {
        let doomed: Vec<_> =
            self.tree.past_within(path)?.into_iter().map(|(_, id, past)| (id, past.body.dot)).collect();
        for (id, dot) in &doomed {
            self.change(*id, false, |record, _| record.past.retain(|past| past.body.dot != *dot));
        }
        Ok(doomed.len())
    }
}
