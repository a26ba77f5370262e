//! Local changes between two flushes, written and not synced.
//!
//! A program that has closed a file expects it to outlive a killed process. Syncing at every close would cost
//! milliseconds for each file, and this costs microseconds. After a loss of power, it is replayed as far as it is whole.

use bytes::Bytes;
use skep_host::fields::Fields;
use skep_host::sectors::read_around;

use super::clock::Dot;
use super::codec::{put_record, read_records};
use super::content::{Generation, Hash};
use super::error::Result;
use super::inventory::Stock;
use super::record::Record;
use super::state::Core;

const FOLDER: &str = "drive/journal";
/// Flushes come many times a second, so a file this long is not one of ours.
const LONGEST_FILE: usize = 1 << 30;

#[derive(Default)]
pub(super) struct Journal {
    /// The number of the file that is being written, and its length.
    pub end: tokio::sync::Mutex<(u64, u64)>,
}

struct Frame {
    before: Dot,
    after: Dot,
    written: Vec<Generation>,
    records: Vec<Record>,
}

impl Journal {
    /// In place of the length after a write that failed or was dropped. Nothing later would be replayed, until a flush
    /// has made up for it.
    pub const BROKEN: u64 = u64::MAX;

    pub fn path(number: u64) -> String {
        format!("{FOLDER}/{number:016x}")
    }

    pub fn put_frame<'a>(
        out: &mut Vec<u8>,
        before: Dot,
        after: Dot,
        written: &[Generation],
        records: impl Iterator<Item = &'a Record>,
    ) {
        let mut frame = [before.to_bytes(), after.to_bytes()].concat();
        frame.extend((written.len() as u32).to_be_bytes());
        for generation in written {
            frame.extend(generation.hash.0.into_iter().chain((generation.length as u32).to_be_bytes()));
        }
        records.for_each(|record| put_record(&mut frame, record));
        out.extend(crc32fast::hash(&frame).to_be_bytes());
        out.extend((frame.len() as u32).to_be_bytes());
        out.extend(frame);
    }

    fn read_frame(fields: &mut Fields) -> Option<Frame> {
        let (checksum, frame) = (fields.u32()?, fields.sized()?);
        let mut fields = Fields(Some(frame).filter(|frame| crc32fast::hash(frame) == checksum)?);
        let (before, after, count) = (Dot::read(&mut fields)?, Dot::read(&mut fields)?, fields.u32()?);
        let written = (0..count)
            .map(|_| Some(Generation { hash: Hash(fields.take()?), length: fields.u32()? as usize }))
            .collect::<Option<_>>()?;
        Some(Frame { before, after, written, records: read_records(fields.0)? })
    }
}

impl Core {
    /// Returns once every change so far is in the journal, or else in the notebook.
    pub(super) async fn log(&self) -> Result<()> {
        let mut end = self.journal.end.lock().await;
        let (number, offset) = *end;
        if offset != Journal::BROKEN {
            let frames = Bytes::from(std::mem::take(&mut self.state.lock().unlogged));
            end.1 = Journal::BROKEN;
            if frames.is_empty() || self.vault.files.write(&Journal::path(number), offset, frames.clone()).await.is_ok()
            {
                end.1 = offset + frames.len() as u64;
                return Ok(());
            }
        }
        drop(end);
        self.flush().await
    }

    /// Makes the last run's unflushed changes again. Returns the journal's files, which go after the next flush.
    pub(super) async fn replay(&self) -> Vec<String> {
        let listed = self.vault.files.list(FOLDER).await.unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot list the drive's journal, so changes that were never synced are left out");
            Vec::new()
        });
        let last = listed.iter().filter_map(|file| u64::from_str_radix(&file.name, 16).ok()).max();
        self.journal.end.lock().await.0 = last.map_or(0, |last| last.wrapping_add(1));
        let paths: Vec<String> = listed.iter().map(|file| format!("{FOLDER}/{}", file.name)).collect();
        for (path, file) in paths.iter().zip(listed) {
            let bytes = read_around(&*self.vault.files, path, 0, (file.length as usize).min(LONGEST_FILE)).await;
            let mut fields = Fields(&bytes);
            while let Some(frame) = Journal::read_frame(&mut fields) {
                self.replay_frame(frame).await;
            }
        }
        paths
    }

    /// Skips a frame whose content or predecessor is lost, and so all that follow it.
    async fn replay_frame(&self, frame: Frame) {
        let is_next = |seen: &super::clock::Clock| seen.covers(frame.before) && !seen.covers(frame.after);
        if !is_next(&self.state.lock().seen) {
            return;
        }
        for generation in &frame.written {
            // An error may pass. If it does not, the flush takes the change back.
            if self.vault.whole(generation).await == Ok(None) {
                return;
            }
        }
        let state = &mut *self.state.lock();
        let now = self.trash_secs(state);
        frame.records.iter().for_each(|record| state.merge(record, now));
        state.seen.add(frame.after);
        for generation in frame.written {
            let pin = self.pin(state, generation);
            state.unsynced.push((pin, Stock::WHOLE));
            // The last run may have seen a sync of it fail, which no later sync would report.
            state.doubtful.insert(generation.hash);
        }
    }
}
