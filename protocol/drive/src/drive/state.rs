//! What all the drive's tasks share.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_host::Host;
use skep_host::channel::Channel;
use skep_host::hedge::UsualDelay;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::bulk::Bulk;
use super::cache::Cache;
use super::clock::{Clock, Dot};
use super::codec::MOST_ELEMENTS;
use super::content::{Generation, Hash};
use super::damage::Damage;
use super::edit::{Editor, Pen};
use super::error::Result;
use super::flush::Flusher;
use super::gather::Recent;
use super::inventory::{DeviceId, Inventory, Stock};
use super::journal::Journal;
use super::open_file::Opened;
use super::plan::{Member, Plan};
use super::published::Published;
use super::record::{ItemId, Record};
use super::rewrite::Losses;
use super::settings::Key;
use super::trash_clock::TrashClock;
use super::tree::Tree;
use super::vault::Vault;
use super::{DriveError, DriveOptions};

/// Files and folders that exist or can be restored: about 1 GB of memory.
const MOST_ITEMS: usize = 2 << 20;
/// With those that are gone for good, each of which still costs about 300 bytes. Without its record, a device that was
/// long away could bring one back.
pub(super) const MOST_RECORDS: usize = 16 << 20;

/// Up to this many writers, a clock that leaps makes a new one. Every sleep of a laptop looks like that.
const WRITERS_FOR_LEAPS: usize = 1024;

/// Another paired device.
pub(super) struct Mate {
    pub name: String,
    pub channel: Option<Arc<Channel>>,
    /// When it was last linked, or when this node started.
    pub last_seen: Instant,
    /// The changes that it has on its disk.
    pub seen: Clock,
    /// Whether it has said so since this node started. Until then, all that is known of it may come from an old copy.
    pub has_told: bool,
    pub is_full: bool,
    /// Since when it says that its disk fails.
    pub failing_since: Option<Instant>,
    /// Whether that has lasted so long that the plan does without it.
    pub is_written_off: bool,
    /// Generations whose stock here it has not been told.
    pub untold: BTreeSet<Hash>,
    /// What is left of the page that it is pulling.
    pub page: Bytes,
}

pub(super) struct State {
    pub key: PublicKey,
    pub name: String,
    pub tree: Tree,
    pub pen: Pen,
    /// The changes that are in the tree.
    pub seen: Clock,
    /// Records that differ from the notebook's.
    pub unsaved: BTreeSet<ItemId>,
    /// Files that are written and not yet synced, each with what it adds to this device's stock.
    pub unsynced: Vec<(Pin, Stock)>,
    /// Pinned generations whose files a sync alone would not make durable.
    pub doubtful: BTreeSet<Hash>,
    /// Generations of which the notebook may still claim more than this device does.
    pub lowered: BTreeSet<Hash>,
    pub losses: Losses,
    pub damage: Damage,
    /// Why this device's disk is taken to be failing.
    pub disk_error: Option<DriveError>,
    pub trash_clock: TrashClock,
    /// Local changes that are not yet in the journal.
    pub unlogged: Vec<u8>,
    pub published: Published,
    pub inventory: Inventory,
    pub cache: Cache,
    pub mates: BTreeMap<PublicKey, Mate>,
    pub plan: Arc<Plan>,
    /// Used generations that are not yet as the plan says on every device.
    pub unsettled: BTreeSet<Hash>,
    /// Generations that are being grown or shrunk.
    pub busy: BTreeSet<Hash>,
    /// Generations that are here and that nothing names, waiting for the next round of freeing.
    pub unused: BTreeSet<Hash>,
    pub kept_paths: BTreeSet<Vec<u8>>,
    pub kept: BTreeSet<Hash>,
    /// Whether this device has lately had no room for a share.
    pub is_full: bool,
    pub open: BTreeMap<ItemId, Opened>,
}

impl State {
    pub fn new(key: PublicKey, pen: Pen) -> State {
        State {
            key,
            pen,
            name: String::new(),
            tree: Tree::default(),
            seen: Clock::default(),
            unsaved: BTreeSet::new(),
            unsynced: Vec::new(),
            doubtful: BTreeSet::new(),
            lowered: BTreeSet::new(),
            losses: Losses::default(),
            damage: Damage::default(),
            disk_error: None,
            trash_clock: TrashClock::new(Duration::ZERO),
            unlogged: Vec::new(),
            published: Published::default(),
            inventory: Inventory::default(),
            cache: Cache::default(),
            mates: BTreeMap::new(),
            plan: Arc::default(),
            unsettled: BTreeSet::new(),
            busy: BTreeSet::new(),
            unused: BTreeSet::new(),
            kept_paths: BTreeSet::new(),
            kept: BTreeSet::new(),
            is_full: false,
            open: BTreeMap::new(),
        }
    }

    pub fn own(&self) -> DeviceId {
        DeviceId::of(&self.key)
    }

    /// Takes in a record from another device or from the disk.
    pub fn merge(&mut self, record: &Record, now_secs: u64) {
        let merged = match self.tree.get(record.id) {
            Some(known) if known.clock.includes(&record.clock) || known.is_folder != record.is_folder => return,
            Some(known) => known.merge(record, now_secs),
            None => Record::new(record.id, record.is_folder).merge(record, now_secs),
        };
        // It must stay readable from the notebook, with room for this device's own changes.
        if merged.places.len().max(merged.bodies.len()).max(merged.past.len()) > MOST_ELEMENTS as usize / 2 {
            return;
        }
        let merged = Arc::new(merged);
        let old = self.tree.set(merged.clone());
        self.inventory.recount(old.as_ref(), &merged);
        self.unsaved.insert(merged.id);
    }

    pub fn set_own_stock(&mut self, hash: Hash, stock: Stock) {
        if stock.with(self.inventory.stock(self.own(), &hash)) != stock {
            self.lowered.insert(hash);
        }
        if self.inventory.set_stock(self.own(), hash, stock) {
            self.mates.values_mut().filter(|mate| mate.channel.is_some()).for_each(|mate| _ = mate.untold.insert(hash));
            self.review_cache(hash);
        }
    }

    /// The plan for this device and those of the others that have said how large they are and are `counted`.
    pub fn plan_among(&self, counted: impl Fn(&Mate) -> bool) -> Plan {
        let keys: BTreeSet<_> =
            self.mates.iter().filter(|(_, mate)| counted(mate)).map(|(key, _)| *key).chain([self.key]).collect();
        let member = |key: PublicKey| {
            let capacity_bytes = self.tree.setting(Key::CapacityBytes(key)).or((key == self.key).then_some(1))?;
            Some(Member { key, capacity_bytes, fixed: self.tree.fixed_rows(key) })
        };
        Plan::new(keys.into_iter().filter_map(member).collect(), self.tree.tolerance())
    }

    /// After a change of the settings or the devices.
    pub fn replan(&mut self) {
        let plan = self.plan_among(|mate| !mate.is_written_off);
        if plan != *self.plan {
            self.plan = plan.into();
            self.inventory.replan();
        }
    }

    /// The devices that are not linked and have some of these generations.
    pub fn away_with(&self, generations: &[Hash]) -> Vec<String> {
        let has_any = |key| generations.iter().any(|hash| self.inventory.stock(DeviceId::of(key), hash) != Stock::NONE);
        self.mates
            .iter()
            .filter(|(key, mate)| mate.channel.is_none() && has_any(key))
            .map(|(_, mate)| mate.name.clone())
            .collect()
    }
}

pub(crate) struct Core {
    pub(super) host: Arc<Host>,
    pub(super) options: DriveOptions,
    pub(super) state: Mutex<State>,
    pub(super) vault: Vault,
    pub(super) bulk: Bulk,
    pub(super) journal: Journal,
    pub(super) flusher: Flusher,
    pub(super) recent: Recent,
    pub(super) usual_delay: UsualDelay,
    /// Marked whenever what is on disk here, or what is known of the others, has changed.
    pub(super) news: watch::Sender<()>,
    /// Wakes the task that grows and shrinks.
    pub(super) wake: Arc<Notify>,
    /// Hurries the slow work.
    pub(super) chores: Notify,
    /// Has the disk tested.
    pub(super) suspicion: Notify,
    /// Generations whose pins have been dropped. They wait here, so that a pin can be dropped under the state's lock.
    pub(super) unpinned: Arc<Mutex<Vec<Hash>>>,
}

/// Keeps what this device has of a generation from being deleted.
pub(super) struct Pin {
    pub generation: Generation,
    unpinned: Arc<Mutex<Vec<Hash>>>,
    wake: Arc<Notify>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.unpinned.lock().push(self.generation.hash);
        self.wake.notify_one();
    }
}

impl Core {
    pub(super) fn now(&self) -> i64 {
        (self.options.clock)()
    }

    pub(super) fn unix_time(&self) -> Duration {
        Duration::from_nanos(self.now().max(0) as u64)
    }

    /// The present, as old versions are stamped with it.
    pub(super) fn trash_secs(&self, state: &mut State) -> u64 {
        state.trash_clock.read(self.unix_time(), state.tree.retention())
    }

    /// Goes on as another writer. A machine that was put back to a snapshot with its memory would use dots twice.
    pub(super) fn change_writer(&self, state: &mut State) {
        state.pen.last = Dot { writer: u64::from_be_bytes(self.host.random()), count: 0 };
    }

    pub(super) fn announce(&self) {
        self.news.send_replace(());
        self.wake.notify_one();
    }

    pub(super) fn pin(&self, state: &mut State, generation: Generation) -> Pin {
        state.inventory.note(generation.hash, |entry| (entry.pins, entry.length) = (entry.pins + 1, generation.length));
        state.review_cache(generation.hash);
        Pin { generation, unpinned: self.unpinned.clone(), wake: self.wake.clone() }
    }

    pub(super) fn release_pins(&self, state: &mut State) {
        for hash in std::mem::take(&mut *self.unpinned.lock()) {
            state.inventory.update(hash, |entry| entry.pins -= 1);
            if state.inventory.get(&hash).is_none_or(|entry| entry.pins == 0) {
                state.doubtful.remove(&hash);
                self.vault.fresh.lock().forget(&hash);
            }
            state.review_cache(hash);
        }
    }

    /// Makes a change in memory. `written` are the generations that were stored for it.
    pub(super) fn edit_now<T>(
        &self,
        state: &mut State,
        written: &[Generation],
        change: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        let trash_secs = self.trash_secs(state);
        if std::mem::take(&mut state.trash_clock.has_leapt) && state.seen.dots().len() < WRITERS_FOR_LEAPS {
            self.change_writer(state);
        }
        let before = state.pen.last;
        let mut editor = Editor {
            tree: &mut state.tree,
            pen: &mut state.pen,
            now: self.now(),
            trash_secs,
            changes: Vec::new(),
            unlinked: Vec::new(),
        };
        let outcome = change(&mut editor);
        let Editor { changes, unlinked, .. } = editor;
        if changes.is_empty() {
            return outcome;
        }
        for (old, new) in &changes {
            state.inventory.recount(old.as_ref(), new);
            state.unsaved.insert(new.id);
        }
        for (id, epoch) in unlinked {
            if state.open.get(&id).is_some_and(|opened| opened.sketch.lock().attributes.epoch == epoch) {
                state.open.remove(&id).inspect(|opened| opened.sketch.lock().is_unlinked = true);
            }
        }
        state.seen.add(state.pen.last);
        for generation in written {
            let pin = self.pin(state, *generation);
            state.unsynced.push((pin, Stock::WHOLE));
        }
        let latest: BTreeMap<_, _> = changes.iter().map(|(_, new)| (new.id, &**new)).collect();
        Journal::put_frame(&mut state.unlogged, before, state.pen.last, written, latest.into_values());
        self.flusher.soon();
        outcome
    }

    /// Makes a change that will outlive this process, though not yet a loss of power.
    pub(super) async fn edit<T>(
        &self,
        written: &[Generation],
        change: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        let outcome = self.edit_now(&mut self.state.lock(), written, change)?;
        self.log().await.map(|()| outcome)
    }

    /// Like [`Core::edit`], for a change that adds files or folders.
    pub(super) async fn add<T>(
        &self,
        written: &[Generation],
        change: impl FnOnce(&mut Editor) -> Result<T>,
    ) -> Result<T> {
        let has_room = |tree: &Tree| tree.items() < MOST_ITEMS && tree.len() < MOST_RECORDS / 2;
        self.edit(written, |editor| if has_room(editor.tree) { change(editor) } else { Err(DriveError::TooMany) }).await
    }
}
