//! A file that programs have open. Their writes make a draft, which replaces the file only as a whole.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::RwLock;

use super::content::{Content, GENERATION_BYTES};
use super::edit::Draft;
use super::error::Result;
use super::parts::Parts;
use super::record::{Body, ItemId, Place};
use super::state::{Core, State};
use super::{Attributes, DriveError};

/// Generations that are fetched ahead of a reader that goes through a file in order.
const READ_AHEAD: usize = 3;
const LONGEST_READ: usize = 16 << 20;

/// What must be known of a draft without waiting for its lock.
pub(super) struct Sketch {
    pub attributes: Attributes,
    pub is_dirty: bool,
    pub is_unlinked: bool,
    /// Whether the base came from the present writer's own earlier commit, and so is no version that anyone would want back.
    is_base_own: bool,
}

/// The state's record of an open file.
pub(super) struct Opened {
    file: Weak<Shared>,
    pub sketch: Arc<Mutex<Sketch>>,
}

struct Shared {
    core: Arc<Core>,
    sketch: Arc<Mutex<Sketch>>,
    work: RwLock<Work>,
    /// The generation that was last read.
    reading: AtomicUsize,
}

struct Work {
    parts: Parts,
    /// What the draft was made from. Whatever else the file has become meanwhile stays, as a conflict.
    base: Body,
    /// After a write has failed, the draft has a gap and must never replace anything.
    failure: Option<DriveError>,
}

/// A handle on a file's content as it was when it was opened, with the changes made here since. Changes that are not
/// committed are lost with the last handle.
#[derive(Clone)]
pub struct OpenFile(Arc<Shared>);

impl OpenFile {
    pub(super) fn open(core: &Arc<Core>, state: &mut State, id: ItemId, for_writing: bool) -> Result<OpenFile> {
        let item = state.tree.item(id)?;
        let (base, epoch) =
            (item.body().filter(|_| !item.is_folder()).ok_or(DriveError::IsAFolder)?, state.tree.epoch(id));
        let current = state.open.get(&id).filter(|opened| opened.sketch.lock().attributes.epoch == epoch);
        if let Some(shared) = current.and_then(|opened| opened.file.upgrade()) {
            shared.sketch.lock().is_base_own &= !for_writing;
            return Ok(OpenFile(shared));
        }
        let sketch = Arc::new(Mutex::new(Sketch {
            attributes: Attributes::of(&item, epoch),
            is_dirty: false,
            is_unlinked: false,
            is_base_own: false,
        }));
        let base = Body { home: state.tree.listed(item.record.id).unwrap_or(&base.home).clone(), ..base.clone() };
        let work = Work { parts: Parts::new(core, state, &base.content), base, failure: None };
        let shared =
            Arc::new(Shared { core: core.clone(), sketch: sketch.clone(), work: work.into(), reading: 0.into() });
        state.open.insert(id, Opened { file: Arc::downgrade(&shared), sketch });
        Ok(OpenFile(shared))
    }

    /// As this handle sees the file, even after it was deleted or replaced.
    pub fn attributes(&self) -> Attributes {
        self.0.sketch.lock().attributes
    }

    /// Up to `length` bytes, at most 16 MiB, and fewer than that only at the end.
    pub async fn read(&self, offset: u64, length: usize) -> Result<Bytes> {
        let work = self.0.work.read().await;
        work.failure.clone().map_or(Ok(()), Err)?;
        let (mut at, end) = (offset, offset.saturating_add(length.min(LONGEST_READ) as u64).min(work.parts.size));
        let mut pieces = Vec::new();
        while at < end {
            let (index, from) = ((at / GENERATION_BYTES as u64) as usize, (at % GENERATION_BYTES as u64) as usize);
            let to = GENERATION_BYTES.min(from + (end - at) as usize);
            if self.0.reading.swap(index, Ordering::Relaxed) + 1 == index && from < GENERATION_BYTES / 4 {
                (index..=index + READ_AHEAD).for_each(|index| work.parts.prefetch(index));
            }
            pieces.push(work.parts.read(index, from, to).await?);
            at += (to - from) as u64;
        }
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }

    /// Writes to the draft. If this fails, so does everything after it, and the file stays as it was last committed.
    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        let mut work = self.begin().await?;
        let outcome = work.parts.write(offset, data).await;
        self.end(&mut work, outcome)
    }

    /// Cuts the draft, or extends it with zeros.
    pub async fn set_size(&self, size: u64) -> Result<()> {
        if size > super::MAX_FILE_BYTES {
            return Err(DriveError::TooLarge);
        }
        let mut work = self.begin().await?;
        // Emptying a file starts another version.
        self.0.sketch.lock().is_base_own &= size > 0;
        let outcome = work.parts.set_size(size).await;
        self.end(&mut work, outcome)
    }

    /// The draft counts as failed until [`OpenFile::end`], in case the caller is dropped halfway.
    async fn begin(&self) -> Result<tokio::sync::RwLockWriteGuard<'_, Work>> {
        let mut work = self.0.work.write().await;
        work.failure.clone().map_or(Ok(()), Err)?;
        work.failure = Some(DriveError::Invalid("an earlier write to this file was interrupted"));
        Ok(work)
    }

    fn end(&self, work: &mut Work, outcome: Result<()>) -> Result<()> {
        let mut sketch = self.0.sketch.lock();
        (sketch.attributes.size, sketch.attributes.modified, sketch.is_dirty) =
            (work.parts.size, self.0.core.now(), true);
        drop(sketch);
        self.fail_if(work, outcome)
    }

    fn fail_if<T>(&self, work: &mut Work, outcome: Result<T>) -> Result<T> {
        work.failure = outcome.as_ref().err().cloned();
        if outcome.is_err() {
            let state = &mut *self.0.core.state.lock();
            // Whoever opens the file next gets it as it was.
            state.open.retain(|_, opened| !Arc::ptr_eq(&opened.sketch, &self.0.sketch));
            work.parts = Parts::new(&self.0.core, state, &Content::Inline(Bytes::new()));
        }
        outcome
    }

    /// Makes the draft the file's content, in a way that outlives this process. [`super::Drive::sync`] makes it outlive
    /// a loss of power.
    pub async fn commit(&self) -> Result<()> {
        // Another handle's commit may have taken this one's writes, and not yet have logged them.
        if !self.0.sketch.lock().is_dirty {
            return self.0.core.log().await;
        }
        let mut work = self.begin().await?;
        if !self.0.sketch.lock().is_dirty || self.0.sketch.lock().is_unlinked {
            self.fail_if(&mut work, Ok(()))?;
            return self.0.core.log().await;
        }
        let finished = work.parts.finish().await;
        let (content, written) = self.fail_if(&mut work, finished)?;
        self.replace_base(&mut work, content, &written)?;
        self.0.core.log().await
    }

    fn replace_base(&self, work: &mut Work, content: Content, written: &[super::content::Generation]) -> Result<()> {
        let state = &mut *self.0.core.state.lock();
        let mut sketch = self.0.sketch.lock();
        let Attributes { id, epoch, modified, mode, .. } = sketch.attributes;
        if sketch.is_unlinked {
            return Ok(());
        }
        sketch.is_dirty = false;
        let retires = !std::mem::replace(&mut sketch.is_base_own, true);
        drop(sketch);
        let (base, is_current) = (&work.base, state.tree.epoch(id) == epoch);
        let mode =
            state.tree.item(id).ok().filter(|_| is_current).and_then(|item| Some(item.body()?.mode)).unwrap_or(mode);
        let place: Place = base.home.clone();
        work.base = self.0.core.edit_now(state, written, |editor| {
            editor.write(id, place, Draft { content, mode, modified }, |body| body.content == base.content, retires);
            let own =
                editor.tree.get(id).and_then(|record| record.bodies.iter().find(|body| body.dot == editor.pen.last));
            own.cloned().ok_or(DriveError::NotFound)
        })?;
        if is_current {
            state.tree.reset_epoch(id, epoch);
        }
        Ok(())
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let id = self.sketch.lock().attributes.id;
        let mut state = self.core.state.lock();
        if state.open.get(&id).is_some_and(|opened| Arc::ptr_eq(&opened.sketch, &self.sketch)) {
            state.open.remove(&id);
        }
    }
}
