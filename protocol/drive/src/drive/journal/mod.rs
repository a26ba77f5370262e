//! The one task that makes changes durable, many at a time: first the files, then the notebook, and only then are the
//! other devices told.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use skep_host::pace::until;
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep};

use super::DriveError;
use super::clock::Clock;
use super::codec::{put_record, read_records};
use super::content::Hash;
use super::error::Result;
use super::expiry::TRASH_CLOCK;
use super::inventory::Stock;
use super::journal::Journal;
use super::state::{Core, State};
use super::trash_clock::TrashClock;
use super::vault::Vault;

const RECORDS: Shelf = Shelf("drive-records");
const STOCKS: Shelf = Shelf("drive-stocks");
/// What each device has seen, by its key.
const CLOCKS: Shelf = Shelf("drive-clocks");
pub(super) const KEPT: Shelf = Shelf("drive-kept");

/// Changes are gathered for this long, unless someone waits for them.
const GATHER: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Flusher {
    wanted: Notify,
    urgent: Notify,
    /// Flushes begun and ended, and why the last one failed.
    progress: watch::Sender<(u64, u64, Option<DriveError>)>,
}

impl Flusher {
    pub fn soon(&self) {
        self.wanted.notify_one();
    }

    /// Why the last flush failed, if it did.
    pub fn failure(&self) -> Option<DriveError> {
        self.progress.borrow().2.clone()
    }
}

impl Core {
    /// Returns once every change so far is on disk.
    pub(super) async fn flush(&self) -> Result<()> {
        self.flusher.urgent.notify_one();
        self.flushed().await
    }

    /// The same, without hurrying it.
    pub(super) async fn flushed(&self) -> Result<()> {
        let mut progress = self.flusher.progress.subscribe();
        let begun = progress.borrow().0;
        self.flusher.soon();
        tokio::select! {
            biased;
            ended = progress.wait_for(|(_, ended, _)| *ended > begun) => {
                let (_, _, failure) = &*ended.map_err(|_| DriveError::Stopped)?;
                failure.clone().map_or(Ok(()), Err)
            }
            () = self.host.stopped() => Err(DriveError::Stopped),
        }
    }

    /// `spent` are journal files that the first flush makes needless.
    pub(super) async fn flush_forever(self: Arc<Self>, mut spent: Vec<String>) {
        let (flusher, mut saved_clocks) = (&self.flusher, BTreeMap::new());
        loop {
            flusher.wanted.notified().await;
            until(Instant::now() + GATHER, &flusher.urgent).await;
            flusher.progress.send_modify(|progress| progress.0 += 1);
            let failure = self.flush_all(&mut spent, &mut saved_clocks).await.err();
            let is_news = failure != flusher.failure();
            flusher.progress.send_modify(|progress| (progress.1, progress.2) = (progress.0, failure.clone()));
            match failure {
                Some(error) => {
                    if is_news {
                        tracing::warn!(%error, "cannot save the drive's changes");
                    }
                    self.note_failure(&error);
                    sleep(RETRY).await;
                    flusher.soon();
                }
                None => {
                    for path in spent.drain(..) {
                        let _ = self.vault.files.remove(&path).await;
                    }
                }
            }
        }
    }

    /// A first failure is followed by a second try at once, while the system still has the bytes.
    async fn flush_all(&self, spent: &mut Vec<String>, saved_clocks: &mut BTreeMap<[u8; 33], Clock>) -> Result<()> {
        let mut has_failed = false;
        loop {
            let outcome = match self.rewrite_doubtful().await {
                Ok(()) => self.flush_once(spent, saved_clocks).await,
                Err(error) => {
                    self.state.lock().doubt_unsynced();
                    Err(error)
                }
            };
            match outcome {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) if has_failed || self.flusher.failure().is_some() => return Err(error),
                Err(error) => {
                    tracing::warn!(%error, "cannot save the drive's changes, and will write them again");
                    has_failed = true;
                }
            }
        }
    }

    /// Returns false, with nothing done, if a file must first be written again.
    async fn flush_once(&self, spent: &mut Vec<String>, saved_clocks: &mut BTreeMap<[u8; 33], Clock>) -> Result<bool> {
        let mut end = self.journal.end.lock().await;
        let is_broken = end.1 == Journal::BROKEN;
        let (records, unsynced, hashes, clocks, seen) = {
            let state = &mut *self.state.lock();
            if state.next_doubtful().is_some() {
                return Ok(false);
            }
            if is_broken {
                state.unlogged.clear();
            }
            let records: Vec<_> =
                std::mem::take(&mut state.unsaved).into_iter().filter_map(|id| state.tree.get(id).cloned()).collect();
            let all_clocks = state
                .mates
                .iter()
                .map(|(key, mate)| (key.compressed(), &mate.seen))
                .chain([(state.key.compressed(), &state.seen)]);
            let clocks: Vec<_> = all_clocks
                .filter(|(key, seen)| saved_clocks.get(key).map_or(seen.dots().len() > 0, |saved| saved != *seen))
                .map(|(key, seen)| (key, seen.clone()))
                .collect();
            (
                records,
                std::mem::take(&mut state.unsynced),
                std::mem::take(&mut state.inventory.unsaved),
                clocks,
                state.seen.clone(),
            )
        };
        let mut next_file = |end: &mut (u64, u64)| {
            spent.push(Journal::path(end.0));
            *end = (end.0.wrapping_add(1), 0);
        };
        if end.1 > 0 && !is_broken {
            next_file(&mut end);
        }
        drop(end);

        let mut gains: BTreeMap<Hash, Stock> = hashes.iter().map(|hash| (*hash, Stock::NONE)).collect();
        for (pin, stock) in &unsynced {
            gains.entry(pin.generation.hash).and_modify(|gain| *gain = gain.with(*stock)).or_insert(*stock);
        }
        let write = async {
            let paths = gains.iter().flat_map(|(hash, gain)| Vault::paths(hash, *gain)).collect();
            self.vault.files.sync(paths).await.inspect_err(|_| self.state.lock().doubt_unsynced())?;
            let mut notes: Vec<Note> = clocks
                .iter()
                .map(|(key, seen)| Note { shelf: CLOCKS, key: key.into(), value: Some(seen.encode()) })
                .collect();
            notes.extend(records.iter().map(|record| {
                let mut value = Vec::new();
                put_record(&mut value, record);
                Note { shelf: RECORDS, key: record.id.0.to_be_bytes().into(), value: Some(value) }
            }));
            {
                let state = self.state.lock();
                // With the stamps that it gave, so that no start finds them under another time.
                if records.iter().any(|record| !record.past.is_empty()) {
                    notes.push(state.trash_clock.note());
                    // A deletion only adds notes. One that removes, if only nothing, may use a full disk's reserve.
                    notes.push(Note { shelf: RECORDS, key: Vec::new(), value: None });
                }
                let value = |hash, gain| {
                    state.inventory.encode(hash, state.own(), state.inventory.stock(state.own(), hash).with(gain))
                };
                notes.extend(gains.iter().map(|(hash, gain)| Note {
                    shelf: STOCKS,
                    key: hash.0.into(),
                    value: value(hash, *gain),
                }));
            }
            if notes.is_empty() { Ok(()) } else { self.host.notebook.write(notes).await }
        };
        let outcome = write.await;
        if is_broken && outcome.is_ok() {
            next_file(&mut *self.journal.end.lock().await);
        }

        let state = &mut *self.state.lock();
        if let Err(error) = outcome {
            state.unsaved.extend(records.iter().map(|record| record.id));
            state.unsynced.extend(unsynced);
            state.inventory.unsaved.extend(hashes);
            return Err(error.into());
        }
        for (hash, gain) in gains.into_iter().filter(|(_, gain)| *gain != Stock::NONE) {
            self.vault.fresh.lock().forget(&hash);
            // A whole copy may have been found damaged meanwhile.
            let is_lost = gain.is_whole && !state.inventory.get(&hash).is_some_and(|entry| entry.is_on_disk);
            let (gain, was_unsaved) =
                (Stock { is_whole: gain.is_whole && !is_lost, ..gain }, state.inventory.unsaved.contains(&hash));
            state.set_own_stock(hash, state.inventory.stock(state.own(), &hash).with(gain));
            if is_lost {
                state.inventory.unsaved.insert(hash);
            } else if !was_unsaved {
                state.inventory.unsaved.remove(&hash);
            }
        }
        records.into_iter().for_each(|record| state.published.insert(record));
        state.published.seen = seen;
        state.lowered.retain(|hash| state.inventory.unsaved.contains(hash));
        saved_clocks.extend(clocks);
        self.announce();
        Ok(true)
    }

    /// Reads what the flushes have written.
    pub(super) async fn load(&self) -> Result<(), StoreError> {
        let read = async |shelf: Shelf, take: fn(&mut State, &[u8], &[u8]) -> Option<()>| {
            let unreadable = || {
                StoreError::Failed(format!("the notebook's {} were stored by a later release, or are damaged", shelf.0))
            };
            let mut pages = Pages::new(&self.host, shelf, Vec::new());
            while let Some(page) = pages.next().await? {
                page.iter()
                    .try_for_each(|(key, value)| take(&mut self.state.lock(), key, value))
                    .ok_or_else(unreadable)?;
            }
            Ok::<_, StoreError>(())
        };
        read(RECORDS, |state, _, value| {
            let record = Arc::new(read_records(value)?.pop()?);
            state.inventory.recount(None, &record);
            state.published.insert(record.clone());
            state.tree.set(record);
            Some(())
        })
        .await?;
        read(STOCKS, |state, key, value| key.try_into().ok().map(|hash| state.inventory.load(Hash(hash), value)))
            .await?;
        read(KEPT, |state, key, _| key.split_first().map(|(_, path)| _ = state.kept_paths.insert(path.into()))).await?;
        read(TRASH_CLOCK, |state, _, value| TrashClock::decode(value).map(|clock| state.trash_clock = clock)).await?;
        read(CLOCKS, |state, key, value| {
            let seen = Clock::decode(value)?;
            if key == state.key.compressed() {
                (state.seen, state.published.seen) = (seen.clone(), seen);
            } else if let Some((_, mate)) = state.mates.iter_mut().find(|(mate, _)| mate.compressed() == key) {
                mate.seen = seen;
            }
            Some(())
        })
        .await
    }
}
