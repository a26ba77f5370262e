//! Local changes between two flushes, written and not synced.
//!
//! A program that has closed a file expects it to outlive a killed process. Syncing at every close would cost
//! milliseconds for each file, and this costs microseconds. After a loss of power, it is replayed as far as it is
//! whole.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use skep_host::fields::Fields;
use skep_host::sectors::read_around;
use skep_host::world::Files;

use crate::drive::content::{Generation, Hash};
use crate::drive::inventory::Holding;
use crate::drive::state::Shared;
use crate::drive::storage::Storage;
use crate::drive::tree::{Clock, Dot, Edit, Record, put_record, read_records};

const FOLDER: &str = "drive/journal";
/// Flushes come many times a second, so a file this long is not one of ours.
const LONGEST_FILE: usize = 1 << 30;

pub struct Log {
    files: Arc<dyn Files>,
    /// Of the file that is being written.
    number: u64,
    /// `None` after a write that failed or was dropped. Nothing later would be replayed, until a flush has made up for
    /// it.
    length: Option<u64>,
}

impl Log {
    /// Makes the last run's unflushed changes again. Also returns its files, which go after the next flush.
    pub async fn replay(shared: &Shared, storage: &Storage, files: Arc<dyn Files>) -> (Log, Vec<String>) {
        let listed = files.list(FOLDER).await.unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot list the drive's journal, so changes that were never synced are left out");
            Vec::new()
        });
        let last = listed.iter().filter_map(|file| u64::from_str_radix(&file.name, 16).ok()).max();
        let paths: Vec<String> = listed.iter().map(|file| format!("{FOLDER}/{}", file.name)).collect();
        for (path, file) in paths.iter().zip(listed) {
            let bytes = read_around(&*files, path, 0, (file.length as usize).min(LONGEST_FILE)).await;
            let mut fields = Fields(&bytes);
            while let Some(frame) = Frame::read(&mut fields) {
                frame.replay(shared, storage).await;
            }
        }
        (Log { files, number: last.map_or(0, |last| last.wrapping_add(1)), length: Some(0) }, paths)
    }

    fn path(&self) -> String {
        format!("{FOLDER}/{:016x}", self.number)
    }

    pub fn is_broken(&self) -> bool {
        self.length.is_none()
    }

    pub fn has_frames(&self) -> bool {
        self.length > Some(0)
    }

    /// Returns whether the frames were written. If it is broken, it does not take them.
    pub async fn append(&mut self, take_frames: impl FnOnce() -> Bytes) -> bool {
        // It counts as broken during the write, in case this is dropped.
        let Some(offset) = self.length.take() else { return false };
        let frames = take_frames();
        let is_written = frames.is_empty() || self.files.write(&self.path(), offset, frames.clone()).await.is_ok();
        self.length = is_written.then_some(offset + frames.len() as u64);
        is_written
    }

    /// Goes on in a new file, and returns the path of the old.
    pub fn next_file(&mut self) -> String {
        let old = self.path();
        self.number = self.number.wrapping_add(1);
        self.length = Some(0);
        old
    }
}

pub fn put_frame(out: &mut Vec<u8>, edit: &Edit, written: &[Generation]) {
    let mut frame = [edit.before.to_bytes(), edit.after.to_bytes()].concat();
    frame.extend((written.len() as u32).to_be_bytes());
    for generation in written {
        frame.extend(generation.hash.0.into_iter().chain((generation.length as u32).to_be_bytes()));
    }
    let latest: BTreeMap<_, _> = edit.changes.iter().map(|change| (change.new.id, &change.new)).collect();
    latest.values().for_each(|record| put_record(&mut frame, record));
    out.extend(crc32fast::hash(&frame).to_be_bytes());
    out.extend((frame.len() as u32).to_be_bytes());
    out.extend(frame);
}

struct Frame {
    before: Dot,
    after: Dot,
    written: Vec<Generation>,
    records: Vec<Record>,
}

impl Frame {
    fn read(fields: &mut Fields) -> Option<Frame> {
        let checksum = fields.u32()?;
        let mut fields = Fields(fields.sized().filter(|frame| crc32fast::hash(frame) == checksum)?);
        let before = Dot::read(&mut fields)?;
        let after = Dot::read(&mut fields)?;
        let written = (0..fields.u32()?)
            .map(|_| Some(Generation { hash: Hash(fields.take()?), length: fields.u32()? as usize }))
            .collect::<Option<_>>()?;
        Some(Frame { before, after, written, records: read_records(fields.0)? })
    }

    /// Skips a frame whose content or predecessor is lost, and so all that follow it.
    async fn replay(self, shared: &Shared, storage: &Storage) {
        let is_next = |seen: &Clock| seen.covers(self.before) && !seen.covers(self.after);
        if !is_next(shared.lock().tree.seen()) {
            return;
        }
        for generation in &self.written {
            // An error may pass. If it does not, the flush takes the change back.
            if storage.files().whole(generation).await == Ok(None) {
                return;
            }
        }
        let state = &mut *shared.lock();
        state.merge(&self.records, &Clock::from_iter([self.after]), shared.now());
        for generation in self.written {
            state.pending.add(state.inventory.pin(generation), Holding::WHOLE);
            // The last run may have seen a sync of it fail, which no later sync would report.
            state.pending.doubt(generation.hash);
        }
    }
}
