//! What the drive's tasks share: some plain structures behind one lock, and the means to wake one another.
//!
//! # Why one lock
//!
//! Each part of [`State`] hides its own fields, and does no I/O. These changes span parts, and nobody may see them half
//! done:
//!
//! - A record changes with the use counts of its generations, or content that is named could be freed. Only
//!   [`Shared::edit`] and [`State::merge`] change records.
//! - A local change also queues its frame for the log and the files that it needs synced, or a flush could save it
//!   before its content. A deletion also marks the file's open handles, or a commit could bring the file back.
//! - A flush takes the unsaved records with the clock that covers them and the unsynced files, or the saved clock could
//!   claim a change that was not saved.
//! - It then publishes the records together with this device's new holdings, and only once both are durable.
//! - The balancer decides to shrink and stops confirming the excess at once, or two devices could each count on what
//!   the other deletes.
//!
//! # Lock order
//!
//! 1. An open file's draft.
//! 2. The journal's log, or the turn of one generation in `Storage`. Never both, and never two turns.
//! 3. The state.
//! 4. At most one of the small locks: a draft's summary, dropped pins, fresh generations, disk health, and losses.
//!
//! The first two are asynchronous: they put writes to the disk in order, and so are held during them. The others are
//! never held across an await, where their guards would keep a task from being `Send`.

use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use skep_coding::PublicKey;
use skep_host::Host;
use tokio::sync::{Notify, watch};

use super::DriveOptions;
use super::content::{Generation, Hash};
use super::inventory::{Damage, Holding, Inventory};
use super::journal::Pending;
use super::open::OpenFiles;
use super::peers::Peers;
use super::placement::Placement;
use super::tree::{Clock, Editor, Record, SettingKey, TrackedTree};

pub struct State {
    pub tree: TrackedTree,
    pub inventory: Inventory,
    pub damage: Damage,
    pub placement: Placement,
    pub peers: Peers,
    pub pending: Pending,
    pub open: OpenFiles,
}

impl State {
    /// `unpinned` rings whenever a pin is dropped.
    pub fn new(key: PublicKey, writer: u64, now: i64, unpinned: Arc<Notify>) -> State {
        State {
            tree: TrackedTree::new(writer, now),
            inventory: Inventory::new(&key, unpinned),
            damage: Damage::default(),
            placement: Placement::default(),
            peers: Peers::new(key),
            pending: Pending::default(),
            open: OpenFiles::default(),
        }
    }

    /// Takes in records from another device or from the journal, which complete the changes up to `seen`.
    pub fn merge(&mut self, records: &[Record], seen: &Clock, now: i64) {
        self.tree.merge(records, seen, now).iter().for_each(|change| self.inventory.recount(change));
    }

    /// After a change of the settings or the devices.
    pub fn replan(&mut self) {
        self.placement.replan(&self.tree, &self.peers, &mut self.inventory);
    }

    /// After a change of the tree or of the kept paths.
    pub fn review_kept(&mut self) {
        self.placement.review_kept(&self.tree, &mut self.inventory);
    }

    /// After a failed sync. The error may have been that of any file that is being written.
    pub fn doubt_unsynced(&mut self) {
        let pinned = self.inventory.all().filter(|(_, entry)| entry.is_pinned());
        pinned.for_each(|(generation, _)| self.pending.doubt(generation.hash));
    }

    /// Whether there may be a file of the whole generation here, be it damaged.
    pub fn may_have_whole(&self, hash: &Hash) -> bool {
        self.inventory.is_on_disk(hash) || self.damage.is_set_aside(hash)
    }

    /// Whether all content is synced, and where the plan says.
    pub fn is_settled(&self) -> bool {
        self.inventory.is_settled() && self.pending.is_synced()
    }
}

/// The tasks that others wake. The parts below a task do so without knowing it.
#[derive(Clone, Copy)]
pub enum Task {
    Balancer,
    Flusher,
    Maintenance,
    DiskProbe,
}

pub struct Shared {
    host: Arc<Host>,
    options: DriveOptions,
    state: Mutex<State>,
    news: watch::Sender<()>,
    /// One for each [`Task`].
    alarms: [Arc<Notify>; 4],
}

impl Shared {
    pub fn new(host: &Arc<Host>, options: DriveOptions) -> Arc<Shared> {
        let alarms: [Arc<Notify>; 4] = Default::default();
        let writer = u64::from_be_bytes(host.random());
        let state = State::new(host.key.public(), writer, (options.clock)(), alarms[Task::Balancer as usize].clone());
        Arc::new(Shared { host: host.clone(), options, state: state.into(), news: watch::Sender::default(), alarms })
    }

    pub fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn host(&self) -> &Arc<Host> {
        &self.host
    }

    pub fn options(&self) -> &DriveOptions {
        &self.options
    }

    /// In nanoseconds since 1970.
    pub fn now(&self) -> i64 {
        (self.options.clock)()
    }

    pub fn alarm(&self, task: Task) -> &Notify {
        &self.alarms[task as usize]
    }

    pub fn wake(&self, task: Task) {
        self.alarm(task).notify_one();
    }

    /// Marked whenever what is on disk here, or what is known of the others, has changed.
    pub fn news(&self) -> &watch::Sender<()> {
        &self.news
    }

    /// Marks the news, and has the balancer look at it.
    pub fn announce(&self) {
        self.news.send_replace(());
        self.wake(Task::Balancer);
    }

    pub fn new_writer(&self) -> u64 {
        u64::from_be_bytes(self.host.random())
    }

    /// Makes a local change in memory. `written` are the generations that were stored for it.
    pub fn edit<T>(&self, state: &mut State, written: &[Generation], change: impl FnOnce(&mut Editor) -> T) -> T {
        let (outcome, edit) = state.tree.edit(self.now(), || self.new_writer(), change);
        if !edit.changes.is_empty() {
            edit.changes.iter().for_each(|change| state.inventory.recount(change));
            edit.unlinked.iter().for_each(|(id, epoch)| state.open.unlink(*id, *epoch));
            written.iter().for_each(|generation| state.pending.add(state.inventory.pin(*generation), Holding::WHOLE));
            state.pending.add_frame(&edit, written);
            self.wake(Task::Flusher);
        }
        outcome
    }

    /// Changes a setting in memory, and the plan with it.
    pub fn set(&self, state: &mut State, key: SettingKey, value: u64) {
        self.edit(state, &[], |editor| editor.set(key, value));
        state.replan();
    }
}
