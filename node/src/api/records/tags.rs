//! Tags, which count the chunks of uploads.
//!
//! They live in memory and are written behind, so that an upload which is already safe waits for no further disk sync.
//! A crash can lose the last second of such counts, but never an unfinished upload's, and never reuses a uid.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use skep_coding::{Address, Reference};
use skep_protocol::world::{Notebook, Shelf, StoreError};
use skep_protocol::{Peer, State};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::{note, read};

const TAGS: Shelf = Shelf("tags");
/// One entry: the highest uid that may have been given out.
const UIDS: Shelf = Shelf("tag-uids");
/// Uids are reserved on disk this many at a time, so that most tags wait for no write.
const UID_BLOCK: u64 = 1024;
/// Of each [`Creator`], so that a run of uploads cannot push out the tags that clients asked for.
const MAX_TAGS: usize = 10_000;
/// Unfinished uploads that are followed. It is below `MAX_TAGS`, so there is always a finished tag to drop.
const MAX_WAITING: usize = 4096;
const WRITE_DELAY: Duration = Duration::from_secs(1);
/// Between checks of the unfinished uploads. It doubles up to the longest.
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);
/// Well under the minute after which swarm-cli gives up on a tag.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

/// Who made a tag.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Creator {
    Client,
    Upload,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Tag {
    pub(crate) uid: u64,
    pub(crate) unix_secs: u64,
    pub(crate) address: Option<Address>,
    /// Bee's word for the chunks that have been made.
    pub(crate) split: u64,
    #[serde(rename = "origin")]
    creator: Creator,
    waiting: Vec<Unfinished>,
}

/// Something that is only on this node so far.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Unfinished {
    /// All that a reference leads to, replicas included.
    Tree { reference: Reference, chunks: u64 },
    /// One chunk, whatever it points to.
    Chunk(Address),
}

impl Tag {
    /// The chunks that are known to have their copies.
    pub(crate) fn synced(&self) -> u64 {
        self.waiting.iter().fold(self.split, |synced, part| match part {
            Unfinished::Tree { chunks, .. } => synced.saturating_sub(*chunks),
            Unfinished::Chunk(_) => synced.saturating_sub(1),
        })
    }
}

pub(crate) struct Tags {
    notebook: Arc<dyn Notebook>,
    table: Mutex<Table>,
    uids: tokio::sync::Mutex<Uids>,
    writing: tokio::sync::Mutex<()>,
    changed: Notify,
    unfinished: Notify,
}

struct Uids {
    next: u64,
    /// The last that the notebook knows may be in use.
    reserved: u64,
}

#[derive(Default)]
struct Table {
    tags: BTreeMap<u64, Tag>,
    /// How many tags each has made.
    by_creator: [usize; 2],
    waiting: usize,
    /// The uids that the notebook is behind on, each with the number of its last change.
    unwritten: BTreeMap<u64, u64>,
    changes: u64,
}

impl Table {
    fn insert(&mut self, tag: Tag) {
        self.by_creator[tag.creator as usize] += 1;
        self.waiting += tag.waiting.len();
        self.tags.insert(tag.uid, tag);
    }

    fn take(&mut self, uid: u64) -> Option<Tag> {
        let tag = self.tags.remove(&uid)?;
        self.by_creator[tag.creator as usize] -= 1;
        self.waiting -= tag.waiting.len();
        self.mark_unwritten(uid);
        Some(tag)
    }

    fn mark_unwritten(&mut self, uid: u64) {
        self.changes += 1;
        self.unwritten.insert(uid, self.changes);
    }

    /// Inserts a new tag, in place of its creator's oldest finished one if need be.
    fn add(&mut self, tag: Tag) {
        if self.by_creator[tag.creator as usize] >= MAX_TAGS {
            let oldest = self.tags.values().find(|old| old.creator == tag.creator && old.waiting.is_empty());
            oldest.map(|oldest| oldest.uid).and_then(|uid| self.take(uid));
        }
        self.mark_unwritten(tag.uid);
        self.insert(tag);
    }
}

impl Tags {
    pub(crate) async fn load(notebook: Arc<dyn Notebook>) -> Result<Tags, StoreError> {
        let mut table = Table::default();
        for (_, value) in notebook.scan(TAGS, Vec::new(), usize::MAX).await? {
            table.insert(read(TAGS, &value)?);
        }
        let reserved = notebook.scan(UIDS, Vec::new(), 1).await?.pop();
        let reserved: u64 = reserved.map_or(Ok(0), |(_, value)| read(UIDS, &value))?;
        Ok(Tags {
            notebook,
            table: Mutex::new(table),
            uids: Uids { next: reserved.saturating_add(1), reserved }.into(),
            writing: ().into(),
            changed: Notify::new(),
            unfinished: Notify::new(),
        })
    }

    pub(crate) async fn create(&self, creator: Creator) -> Result<Tag, StoreError> {
        let mut uids = self.uids.lock().await;
        let uid = uids.next;
        if uid > uids.reserved {
            let reserved = uids.reserved.saturating_add(UID_BLOCK);
            self.notebook.write(vec![note(UIDS, &[], Some(&reserved))?]).await?;
            uids.reserved = reserved;
        }
        uids.next = uid.saturating_add(1);
        let unix_secs = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let tag = Tag { uid, unix_secs, address: None, split: 0, creator, waiting: Vec::new() };
        self.table.lock().add(tag.clone());
        self.changed.notify_one();
        Ok(tag)
    }

    pub(crate) fn get(&self, uid: u64) -> Option<Tag> {
        self.table.lock().tags.get(&uid).cloned()
    }

    pub(crate) fn page(&self, offset: usize, limit: usize) -> Vec<Tag> {
        self.table.lock().tags.values().skip(offset).take(limit).cloned().collect()
    }

    /// Returns false if there is no such tag.
    pub(crate) fn update(&self, uid: u64, change: impl FnOnce(&mut Tag)) -> bool {
        let mut table = self.table.lock();
        let Some(mut tag) = table.take(uid) else { return false };
        change(&mut tag);
        table.insert(tag);
        self.changed.notify_one();
        true
    }

    pub(crate) fn remove(&self, uid: u64) {
        self.table.lock().take(uid);
    }

    /// How many unfinished uploads are being followed.
    pub(crate) fn waiting(&self) -> usize {
        self.table.lock().waiting
    }

    pub(crate) fn can_follow_more(&self) -> bool {
        self.waiting() < MAX_WAITING
    }

    /// Counts an upload's chunks. Those of the `unfinished` parts are not synced until a check finds their copies.
    pub(crate) async fn count(
        &self,
        uid: u64,
        address: Option<Address>,
        chunks: u64,
        unfinished: &[Unfinished],
    ) -> Result<(), StoreError> {
        self.update(uid, |tag| {
            tag.split = tag.split.saturating_add(chunks);
            tag.address = address.or(tag.address);
            tag.waiting.extend(unfinished);
        });
        if unfinished.is_empty() {
            return Ok(());
        }
        self.unfinished.notify_one();
        self.save().await
    }

    /// Returns once every change so far is on disk.
    pub(crate) async fn save(&self) -> Result<(), StoreError> {
        let _alone = self.writing.lock().await;
        let (notes, changes) = {
            let table = self.table.lock();
            let notes = table.unwritten.keys().map(|uid| note(TAGS, &uid.to_be_bytes(), table.tags.get(uid)));
            (notes.collect::<Result<Vec<_>, _>>()?, table.changes)
        };
        if !notes.is_empty() {
            self.notebook.write(notes).await?;
            self.table.lock().unwritten.retain(|_, change| *change > changes);
        }
        Ok(())
    }

    /// Writes changes and follows unfinished uploads, until it is dropped.
    pub(crate) async fn run(&self, peer: &Peer) {
        tokio::join!(self.write_behind(), self.follow(peer));
    }

    async fn write_behind(&self) {
        loop {
            self.changed.notified().await;
            sleep(WRITE_DELAY).await;
            if let Err(error) = self.save().await {
                tracing::warn!(%error, "cannot write tags to the notebook");
            }
        }
    }

    async fn follow(&self, peer: &Peer) {
        let mut pause = SHORTEST_PAUSE;
        loop {
            while self.waiting() == 0 {
                self.unfinished.notified().await;
                pause = SHORTEST_PAUSE;
            }
            let peers = peer.status().connected_peers;
            let due = Instant::now() + pause;
            pause = LONGEST_PAUSE.min(pause * 2);
            while Instant::now() < due {
                sleep(SHORTEST_PAUSE).await;
                // The returning peer may be the holder that was missing.
                if peer.status().connected_peers > peers {
                    pause = SHORTEST_PAUSE;
                    break;
                }
            }
            self.check_unfinished(peer).await;
        }
    }

    async fn check_unfinished(&self, peer: &Peer) {
        let waiting = |tag: &Tag| tag.waiting.iter().map(|part| (tag.uid, *part)).collect::<Vec<_>>();
        let parts: Vec<_> = self.table.lock().tags.values().flat_map(waiting).collect();
        let finish = |uid, part| self.update(uid, |tag| tag.waiting.retain(|waiting| *waiting != part));
        let mut uids = Vec::new();
        let mut addresses = Vec::new();
        for (uid, part) in parts {
            match part {
                Unfinished::Tree { reference, .. } => {
                    if peer.check(reference, false).await.is_ok_and(|health| health.state == State::Healthy) {
                        finish(uid, part);
                    }
                }
                Unfinished::Chunk(address) => {
                    uids.push(uid);
                    addresses.push(address);
                }
            }
        }
        for ((uid, address), is_safe) in uids.into_iter().zip(&addresses).zip(peer.have_copies(&addresses).await) {
            if is_safe {
                finish(uid, Unfinished::Chunk(*address));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::DiskNotebook;

    fn root() -> Reference {
        "07".repeat(32).parse().unwrap()
    }

    fn notebook(dir: &tempfile::TempDir) -> Arc<dyn Notebook> {
        Arc::new(DiskNotebook::open(&dir.path().join("notebook")).unwrap())
    }

    #[tokio::test]
    async fn a_crash_keeps_unfinished_uploads_and_never_reuses_a_uid() {
        let dir = tempfile::tempdir().unwrap();
        let notebook = notebook(&dir);
        let tags = Tags::load(notebook.clone()).await.unwrap();
        let unfinished = tags.create(Creator::Upload).await.unwrap().uid;
        tags.count(unfinished, None, 5, &[Unfinished::Tree { reference: root(), chunks: 3 }]).await.unwrap();
        let finished = tags.create(Creator::Upload).await.unwrap().uid;
        tags.count(finished, None, 3, &[]).await.unwrap();

        let tags = Tags::load(notebook).await.unwrap();
        assert_eq!(tags.get(unfinished).map(|tag| (tag.split, tag.synced())), Some((5, 2)));
        assert!(tags.get(finished).is_none(), "a finished upload waited for the notebook");
        assert!(tags.create(Creator::Upload).await.unwrap().uid > finished);
    }

    #[tokio::test]
    async fn uploads_push_out_only_their_own_finished_tags() {
        let dir = tempfile::tempdir().unwrap();
        let notebook = notebook(&dir);
        let tags = Tags::load(notebook.clone()).await.unwrap();
        tags.create(Creator::Client).await.unwrap();
        let unfinished = tags.create(Creator::Upload).await.unwrap().uid;
        tags.count(unfinished, None, 1, &[Unfinished::Chunk(root().address)]).await.unwrap();
        for _ in 0..MAX_TAGS + 1 {
            tags.create(Creator::Upload).await.unwrap();
        }
        tags.save().await.unwrap();
        let kept = Tags::load(notebook).await.unwrap().page(0, usize::MAX);
        assert_eq!((kept.len(), kept[0].uid, kept[1].uid, kept[2].uid), (MAX_TAGS + 1, 1, 2, 5));
    }
}
