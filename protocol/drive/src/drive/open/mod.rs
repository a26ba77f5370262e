//! A file that programs have open. Their writes make a draft, which replaces the file only as a whole.

mod parts;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::RwLock;

pub use self::parts::Parts;
use super::content::{Content, GENERATION_BYTES, Generation};
use super::journal::Journal;
use super::state::Shared;
use super::tree::{Body, Item, ItemId, NewBody, PERMISSIONS, Tree};
use super::{Attributes, DriveError, error::Result};

/// Generations that are fetched ahead of a reader that goes through a file in order.
const READ_AHEAD: usize = 3;
/// So that one call cannot ask for a whole file in memory.
const LONGEST_READ: usize = 16 << 20;

/// What must be known of a draft without waiting for its lock.
struct Summary {
    attributes: Attributes,
    is_dirty: bool,
    is_unlinked: bool,
    /// Whether the base came from the present writer's own earlier commit, and so is no version that anyone would want
    /// back.
    is_base_own: bool,
}

struct Opened {
    file: Weak<Inner>,
    /// Apart from `file`, whose last holder takes the drive's lock as it lets go.
    summary: Arc<Mutex<Summary>>,
}

/// The files that are open, each at its latest epoch.
#[derive(Default)]
pub struct OpenFiles {
    by_id: BTreeMap<ItemId, Opened>,
}

impl OpenFiles {
    /// An item's attributes, with the size and time of its draft if it has one.
    pub fn attributes(&self, tree: &Tree, item: &Item) -> Attributes {
        let stored = Attributes::of(item, tree.epoch(item.id));
        let draft = self.at_epoch(item.id, stored.epoch).map(|opened| opened.summary.lock());
        draft
            .filter(|draft| draft.is_dirty)
            .map_or(stored, |draft| Attributes { mode: stored.mode, ..draft.attributes })
    }

    fn at_epoch(&self, id: ItemId, epoch: u64) -> Option<&Opened> {
        self.by_id.get(&id).filter(|opened| opened.summary.lock().attributes.epoch == epoch)
    }

    pub fn touch(&self, id: ItemId, mode: Option<u16>, modified: Option<i64>) {
        if let Some(opened) = self.by_id.get(&id) {
            let attributes = &mut opened.summary.lock().attributes;
            attributes.modified = modified.unwrap_or(attributes.modified);
            attributes.mode = mode.map_or(attributes.mode, |mode| mode & PERMISSIONS);
        }
    }

    /// Keeps the handles of this epoch from ever committing.
    pub fn unlink(&mut self, id: ItemId, epoch: u64) {
        if self.at_epoch(id, epoch).is_some() {
            self.by_id.remove(&id).inspect(|opened| opened.summary.lock().is_unlinked = true);
        }
    }
}

struct Inner {
    shared: Arc<Shared>,
    journal: Arc<Journal>,
    summary: Arc<Mutex<Summary>>,
    draft: RwLock<Draft>,
    /// The generation that was last read.
    reading: AtomicUsize,
}

impl Inner {
    /// Whoever opens the file next gets it as it is in the tree.
    fn withdraw(&self) {
        let id = self.summary.lock().attributes.id;
        let by_id = &mut self.shared.lock().open.by_id;
        if by_id.get(&id).is_some_and(|opened| Arc::ptr_eq(&opened.summary, &self.summary)) {
            by_id.remove(&id);
        }
    }
}

impl Drop for Inner {
    fn drop(&mut self) {
        self.withdraw();
    }
}

struct Draft {
    parts: Parts,
    /// What it was made from. Whatever else the file has become meanwhile stays, as a conflict.
    base: Body,
    /// After a write has failed, it has a gap and must never replace anything.
    failure: Option<DriveError>,
}

/// A handle on a file's content as it was when it was opened, with the changes made here since. Changes that are not
/// committed are lost with the last handle.
#[derive(Clone)]
pub struct OpenFile(Arc<Inner>);

impl OpenFile {
    pub(super) fn open(
        shared: &Arc<Shared>,
        journal: &Arc<Journal>,
        empty: Parts,
        id: ItemId,
        for_writing: bool,
    ) -> Result<OpenFile> {
        let state = &mut *shared.lock();
        let item = state.tree.item(id)?;
        let base = item.body().filter(|_| !item.is_folder()).ok_or(DriveError::IsAFolder)?;
        let epoch = state.tree.epoch(id);
        if let Some(inner) = state.open.at_epoch(id, epoch).and_then(|opened| opened.file.upgrade()) {
            inner.summary.lock().is_base_own &= !for_writing;
            return Ok(OpenFile(inner));
        }
        let attributes = Attributes::of(&item, epoch);
        let summary = Summary { attributes, is_dirty: false, is_unlinked: false, is_base_own: false };
        let base = Body { home: state.tree.listed(item.record.id).unwrap_or(&base.home).clone(), ..base.clone() };
        let parts = empty.starting_from(&base.content, &mut state.inventory);
        let inner = Arc::new(Inner {
            shared: shared.clone(),
            journal: journal.clone(),
            summary: Arc::new(Mutex::new(summary)),
            draft: Draft { parts, base, failure: None }.into(),
            reading: 0.into(),
        });
        state.open.by_id.insert(id, Opened { file: Arc::downgrade(&inner), summary: inner.summary.clone() });
        Ok(OpenFile(inner))
    }

    /// As this handle sees the file, even after it was deleted or replaced.
    pub fn attributes(&self) -> Attributes {
        self.0.summary.lock().attributes
    }

    /// Up to `length` bytes, at most 16 MiB, and fewer than that only at the end.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes> {
        let draft = self.0.draft.read().await;
        draft.failure.clone().map_or(Ok(()), Err)?;
        let mut at = offset;
        let end = offset.saturating_add(length.min(LONGEST_READ) as u64).min(draft.parts.size());
        let mut pieces = Vec::new();
        while at < end {
            let index = (at / GENERATION_BYTES as u64) as usize;
            let from = (at % GENERATION_BYTES as u64) as usize;
            let to = GENERATION_BYTES.min(from + (end - at) as usize);
            // A reader that comes from the generation before to the start of this one is taken to go through in order.
            if self.0.reading.swap(index, Ordering::Relaxed) + 1 == index && from < GENERATION_BYTES / 4 {
                (index..=index + READ_AHEAD).for_each(|index| draft.parts.prefetch(index));
            }
            pieces.push(draft.parts.read(index, from, to).await?);
            at += (to - from) as u64;
        }
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }

    /// Writes to the draft. If this fails, so does everything after it, and the file stays as it was last committed.
    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut draft = self.begin().await?;
        let outcome = draft.parts.write(offset, data).await;
        self.end(&mut draft, outcome)
    }

    /// Cuts the draft, or extends it with zeros.
    pub async fn set_size(&self, size: u64) -> Result<()> {
        if size > super::MAX_FILE_BYTES {
            return Err(DriveError::TooLarge);
        }
        let mut draft = self.begin().await?;
        // Emptying a file starts another version.
        self.0.summary.lock().is_base_own &= size > 0;
        let outcome = draft.parts.set_size(size).await;
        self.end(&mut draft, outcome)
    }

    /// The draft counts as failed until [`OpenFile::end`], in case the caller is dropped halfway.
    async fn begin(&self) -> Result<tokio::sync::RwLockWriteGuard<'_, Draft>> {
        let mut draft = self.0.draft.write().await;
        draft.failure.clone().map_or(Ok(()), Err)?;
        draft.failure = Some(DriveError::Invalid("an earlier write to this file was interrupted"));
        Ok(draft)
    }

    fn end(&self, draft: &mut Draft, outcome: Result<()>) -> Result<()> {
        let mut summary = self.0.summary.lock();
        summary.attributes.size = draft.parts.size();
        summary.attributes.modified = self.0.shared.now();
        summary.is_dirty = true;
        drop(summary);
        self.fail_if(draft, outcome)
    }

    fn fail_if<T>(&self, draft: &mut Draft, outcome: Result<T>) -> Result<T> {
        draft.failure = outcome.as_ref().err().cloned();
        if outcome.is_err() {
            self.0.withdraw();
            draft.parts.clear();
        }
        outcome
    }

    /// Makes the draft the file's content, in a way that outlives this process. [`super::Drive::sync`] makes it outlive
    /// a loss of power.
    pub async fn commit(&self) -> Result<()> {
        // Another handle's commit may have taken this one's writes, and not yet have logged them.
        if !self.0.summary.lock().is_dirty {
            return self.0.journal.log().await;
        }
        let mut draft = self.begin().await?;
        if !self.0.summary.lock().is_dirty || self.0.summary.lock().is_unlinked {
            self.fail_if(&mut draft, Ok(()))?;
            return self.0.journal.log().await;
        }
        let finished = draft.parts.finish().await;
        let (content, written) = self.fail_if(&mut draft, finished)?;
        self.replace_base(&mut draft, content, &written)?;
        self.0.journal.log().await
    }

    fn replace_base(&self, draft: &mut Draft, content: Content, written: &[Generation]) -> Result<()> {
        let state = &mut *self.0.shared.lock();
        let mut summary = self.0.summary.lock();
        let Attributes { id, epoch, modified, mode, .. } = summary.attributes;
        if summary.is_unlinked {
            return Ok(());
        }
        summary.is_dirty = false;
        let retires = !std::mem::replace(&mut summary.is_base_own, true);
        drop(summary);
        let base = &draft.base;
        let is_current = state.tree.epoch(id) == epoch;
        // Another device may have changed the mode meanwhile.
        let current = state.tree.item(id).ok().filter(|_| is_current);
        let mode = current.and_then(|item| Some(item.body()?.mode)).unwrap_or(mode);
        draft.base = self.0.shared.edit(state, written, |editor| {
            let new = NewBody { content, mode, modified };
            editor.write(id, base.home.clone(), new, |body| body.content == base.content, retires);
            editor.written(id).cloned().ok_or(DriveError::NotFound)
        })?;
        if is_current {
            state.tree.reset_epoch(id, epoch);
        }
        Ok(())
    }
}
