//! The drive's shelves in the notebook: what a flush writes there, and reading it back at a start.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use skep_coding::PublicKey;
use skep_host::pages::Pages;
use skep_host::world::{Note, Shelf, StoreError};

use crate::drive::content::Hash;
use crate::drive::inventory::{Holding, Pin};
use crate::drive::state::{Shared, State};
use crate::drive::tree::{Clock, Record, TrackedTree, put_record, read_records};

const RECORDS: Shelf = Shelf("drive-records");
const HOLDINGS: Shelf = Shelf("drive-stocks");
/// What each device has seen, by its key.
const CLOCKS: Shelf = Shelf("drive-clocks");
const KEPT: Shelf = Shelf("drive-kept");
const TRASH_CLOCK: Shelf = Shelf("drive-expiry");

/// The clocks that this run has written, so that a flush writes only those that have changed.
pub type SavedClocks = BTreeMap<PublicKey, Clock>;

pub fn kept_note(path: &[u8], is_kept: bool) -> Note {
    Note { shelf: KEPT, key: [b"/", path].concat(), value: is_kept.then(Vec::new) }
}

pub fn trash_clock_note(tree: &TrackedTree) -> Note {
    Note { shelf: TRASH_CLOCK, key: vec![0], value: Some(tree.encode_trash_clock()) }
}

/// All that one flush makes durable, as it was at one moment.
pub struct Batch {
    records: Vec<Arc<Record>>,
    /// The changes that are on disk once those are.
    seen: Clock,
    clocks: SavedClocks,
    unsynced: Vec<(Pin, Holding)>,
    changed_holdings: BTreeSet<Hash>,
}

impl Batch {
    pub fn take(state: &mut State, saved: &SavedClocks) -> Batch {
        let others = state.peers.iter().map(|peer| (peer.key(), peer.seen()));
        let clocks = others.chain([(state.peers.own_key(), state.tree.seen())]);
        let changed = clocks.filter(|(key, seen)| saved.get(key).unwrap_or(&Clock::default()) != *seen);
        Batch {
            records: state.tree.unsaved(),
            seen: state.tree.seen().clone(),
            clocks: changed.map(|(key, seen)| (key, seen.clone())).collect(),
            unsynced: state.pending.take_unsynced(),
            changed_holdings: state.inventory.take_unsaved(),
        }
    }

    /// Every generation whose holdings are to be saved, with what the sync adds to this device's.
    pub fn gains(&self) -> BTreeMap<Hash, Holding> {
        let mut gains: BTreeMap<_, _> = self.changed_holdings.iter().map(|hash| (*hash, Holding::NONE)).collect();
        for (pin, more) in &self.unsynced {
            let gain = gains.entry(pin.generation().hash).or_default();
            *gain = gain.with(*more);
        }
        gains
    }

    pub fn notes(&self, shared: &Shared, gains: &BTreeMap<Hash, Holding>) -> Vec<Note> {
        let mut notes = Vec::new();
        for (key, seen) in &self.clocks {
            notes.push(Note { shelf: CLOCKS, key: key.compressed().into(), value: Some(seen.encode()) });
        }
        for record in &self.records {
            let mut value = Vec::new();
            put_record(&mut value, record);
            notes.push(Note { shelf: RECORDS, key: record.id.0.to_be_bytes().into(), value: Some(value) });
        }
        let state = shared.lock();
        // With the stamps that it gave, so that no start finds them under another time.
        if self.records.iter().any(|record| !record.past.is_empty()) {
            notes.push(trash_clock_note(&state.tree));
            // A deletion only adds notes. One that removes, if only nothing, may use a full disk's reserve.
            notes.push(Note { shelf: RECORDS, key: Vec::new(), value: None });
        }
        for (hash, gain) in gains {
            notes.push(Note { shelf: HOLDINGS, key: hash.0.into(), value: state.inventory.encode(hash, *gain) });
        }
        notes
    }

    /// For the next flush, after this one has failed.
    pub fn put_back(self, state: &mut State) {
        self.unsynced.into_iter().for_each(|(pin, gain)| state.pending.add(pin, gain));
        state.inventory.put_back_unsaved(self.changed_holdings);
    }

    /// Once it is on disk.
    pub fn publish(self, state: &mut State, gains: &BTreeMap<Hash, Holding>, saved: &mut SavedClocks) {
        state.inventory.note_flushed(gains);
        state.tree.publish(self.records, self.seen);
        saved.extend(self.clocks);
    }
}

/// Reads what the flushes have written.
pub async fn load(shared: &Shared) -> Result<(), StoreError> {
    let read = async |shelf: Shelf, take: fn(&mut State, &[u8], &[u8]) -> Option<()>| {
        let unreadable = || format!("the notebook's {} were stored by a later release, or are damaged", shelf.0);
        let mut pages = Pages::new(shared.host(), shelf, Vec::new());
        while let Some(page) = pages.next().await? {
            let taken = page.iter().try_for_each(|(key, value)| take(&mut shared.lock(), key, value));
            taken.ok_or_else(|| StoreError::Failed(unreadable()))?;
        }
        Ok::<_, StoreError>(())
    };
    read(RECORDS, |state, _, value| {
        read_records(value)?.pop().map(|it| state.inventory.recount(&state.tree.load_record(it)))
    })
    .await?;
    read(HOLDINGS, |state, key, value| key.try_into().ok().map(|hash| state.inventory.load(Hash(hash), value))).await?;
    read(KEPT, |state, key, _| key.get(1..).map(|path| _ = state.placement.set_kept(path.into(), true))).await?;
    read(TRASH_CLOCK, |state, _, value| state.tree.load_trash_clock(value)).await?;
    read(CLOCKS, |state, key, value| {
        let is_own = key == state.peers.own_key().compressed();
        Clock::decode(value)
            .map(|seen| if is_own { state.tree.load_seen(seen) } else { state.peers.load_seen(key, seen) })
    })
    .await
}
