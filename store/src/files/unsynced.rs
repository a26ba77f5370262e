//! What has changed in the files since their last syncs, so that it can be written again after one fails.

use std::collections::HashMap;
use std::io;
use std::ops::Range;

use parking_lot::Mutex;

use crate::disk::{PAGE, Sectors, is_zero, part, pieces};

/// With more entries than this, those of synced files are forgotten.
const ENTRIES: usize = 16 << 10;
/// This much of a span is kept through the eviction. The rest turns into what the disk has.
const STEP_BYTES: u64 = 16 << 20;
/// Of a file that this process has not synced, any part may be what another left in the page cache.
const EVERYTHING: Range<u64> = 0..u64::MAX;

#[derive(Default)]
pub(super) struct Unsynced(Mutex<State>);

#[derive(Default)]
struct State {
    files: HashMap<Box<str>, Entry>,
    /// Counts changes and failures.
    clock: u64,
    /// How many entries were left when synced ones were last forgotten.
    kept: usize,
}

#[derive(Default)]
struct Entry {
    /// Covers all that is not known to be durable.
    span: Option<Range<u64>>,
    /// Whether a sync has failed since.
    doubted: bool,
    /// Whether that was a sync for other files, so that this one's user has not heard of it.
    unreported: bool,
    /// By [`State::clock`].
    changed_at: u64,
}

/// The time at which a sync began.
#[derive(Clone, Copy)]
pub(super) struct Began(u64);

impl Unsynced {
    pub fn created(&self, name: &str) {
        self.0.lock().files.insert(name.into(), Entry::default());
    }

    pub fn removed(&self, name: &str) {
        self.0.lock().files.remove(name);
    }

    pub fn changed(&self, name: &str, range: Range<u64>) {
        let mut state = self.0.lock();
        let span = state.touch(name).span.get_or_insert(range.clone());
        *span = span.start.min(range.start)..span.end.max(range.end);
    }

    pub fn begin(&self) -> Began {
        Began(self.0.lock().clock)
    }

    /// Notes a sync that worked, and before which anything in doubt was written again.
    pub fn synced(&self, name: &str, began: Began) {
        let mut state = self.0.lock();
        if state.files.get(name).is_none_or(|entry| entry.changed_at <= began.0) {
            state.files.insert(name.into(), Entry::default());
        }
        if state.files.len() > ENTRIES + 2 * state.kept {
            state.files.retain(|_, entry| entry.span.is_some());
            state.kept = state.files.len();
        }
    }

    /// Notes a failed sync, which this file's user has heard of if it was `reported`.
    pub fn doubt(&self, name: &str, reported: bool) {
        let mut state = self.0.lock();
        let entry = state.touch(name);
        entry.span.get_or_insert(0..0);
        entry.doubted = true;
        entry.unreported = !reported;
    }

    /// Whether there is a failure to report, which there then no longer is.
    pub fn take_unreported(&self, name: &str) -> bool {
        self.0.lock().files.get_mut(name).is_some_and(|entry| std::mem::take(&mut entry.unreported))
    }

    /// What must be written again before a sync of this file means anything.
    pub fn doubted(&self, name: &str) -> Option<Range<u64>> {
        self.0.lock().files.get(name).filter(|entry| entry.doubted)?.span.clone()
    }

    /// The files with changes that are not known to be durable.
    pub fn names(&self) -> Vec<String> {
        let state = self.0.lock();
        state.files.iter().filter(|(_, entry)| entry.span.is_some()).map(|(name, _)| name.to_string()).collect()
    }
}

impl State {
    fn touch(&mut self, name: &str) -> &mut Entry {
        self.clock += 1;
        let entry = self.files.entry(name.into()).or_insert(Entry { span: Some(EVERYTHING), ..Entry::default() });
        entry.changed_at = self.clock;
        entry
    }
}

/// Writes the pages of `span`, and the length, as they read. Zeros become holes.
pub(super) fn rewrite(sectors: &Sectors, span: Range<u64>) -> io::Result<()> {
    let length = sectors.file.length()?;
    let start = span.start / PAGE * PAGE;
    let end = span.end.min(length).next_multiple_of(PAGE).min(length);
    for at in (start..end).step_by(STEP_BYTES as usize) {
        let mut bytes = vec![0; (end - at).min(STEP_BYTES) as usize];
        let unreadable = sectors.read(at, &mut bytes)?.pages;
        if at == start {
            // A page that was changed since the failure can be evicted only once it has been written.
            let _ = sectors.file.sync();
            sectors.file.evict();
        }
        // A page that cannot be read is not in the cache, so reads show nothing of it that the disk lacks.
        for page in pieces(at..at + bytes.len() as u64, PAGE).filter(|page| !unreadable.contains(&page.start)) {
            match part(&mut bytes, at, &page) {
                blank if is_zero(blank) => sectors.punch(page)?,
                filled => sectors.write(page.start, filled)?,
            }
        }
    }
    sectors.set_length(length)
}
