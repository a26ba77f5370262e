//! Who is in the network, and which of them this peer keeps links to.
//!
//! [`Table`] decides and owns the state. `upkeep` is the one task that acts on it. Everyone else reads an immutable
//! [`View`], so routing a chunk takes no lock that a handshake holds.

mod condition;
mod guests;
pub(crate) mod handshake;
mod member;
pub(crate) mod news;
mod proof;
pub(crate) mod reach;
mod record;
mod relink;
pub(crate) mod roster;
pub(crate) mod seat;
mod stall;
mod table;
pub(crate) mod twins;
pub(crate) mod upkeep;
mod vanished;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

pub(crate) use condition::Condition;
use parking_lot::Mutex;
pub(crate) use relink::Relink;
use skep_coding::Overlay;
pub(crate) use stall::{Access, Gate};
pub(crate) use table::Table;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};
pub(crate) use vanished::Urgent;
pub(crate) use view::{Resident, View, distance};

use crate::call::Line;
use crate::world::Link;
use crate::{Network, Settings};

/// A peer's first request can overtake the check of its hello.
const ADMISSION_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Membership {
    table: Mutex<Table>,
    /// Made when it is next asked for, so that a burst of changes costs one.
    view: Mutex<Option<Arc<View>>>,
    outdated: watch::Sender<()>,
    changed: Notify,
    /// Whether every wanted peer has been tried since the start, or since joining.
    ready: watch::Sender<bool>,
    own_record: record::Own,
    twins: twins::Twins,
    claims: Mutex<seat::Claims>,
    standing_sequence: AtomicU64,
    urgency: vanished::Urgency,
    save_due: Notify,
    /// Keeps saves in order. It holds the timestamp of this node's own that was saved last.
    saving: tokio::sync::Mutex<u64>,
}

/// Follows the view as it changes.
pub(crate) struct Views<'a> {
    membership: &'a Membership,
    outdated: watch::Receiver<()>,
    last: Arc<View>,
}

impl Views<'_> {
    pub fn now(&mut self) -> Arc<View> {
        self.outdated.mark_unchanged();
        self.last = self.membership.view();
        self.last.clone()
    }

    /// The next view that differs from the last, with the changes of `gather` taken together.
    pub async fn next(&mut self, gather: Duration) -> Arc<View> {
        loop {
            // The sender lives as long as this does.
            let _ = self.outdated.changed().await;
            sleep(gather).await;
            let last = self.last.clone();
            if self.now() != last {
                return self.last.clone();
            }
        }
    }
}

impl Membership {
    pub fn new(own: Overlay, network: &Network, settings: &Settings) -> Membership {
        let table = Table::new(own, network, settings);
        Membership {
            view: Mutex::default(),
            outdated: watch::Sender::new(()),
            table: Mutex::new(table),
            changed: Notify::new(),
            ready: watch::Sender::new(false),
            own_record: record::Own::default(),
            twins: twins::Twins::default(),
            claims: Mutex::default(),
            standing_sequence: AtomicU64::new(1),
            urgency: vanished::Urgency::default(),
            save_due: Notify::new(),
            saving: tokio::sync::Mutex::default(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.lock().get_or_insert_with(|| self.table.lock().view(Instant::now()).into()).clone()
    }

    pub fn views(&self) -> Views<'_> {
        Views { membership: self, outdated: self.outdated.subscribe(), last: self.view() }
    }

    pub fn read<T>(&self, read: impl FnOnce(&Table) -> T) -> T {
        read(&self.table.lock())
    }

    /// Changes the table, publishes the result and wakes the upkeep.
    pub fn update<T>(&self, change: impl FnOnce(&mut Table, Instant) -> T) -> T {
        let result = self.update_quietly(change);
        self.outdate_view();
        self.changed.notify_one();
        result
    }

    /// For a change that no view shows.
    fn update_quietly<T>(&self, change: impl FnOnce(&mut Table, Instant) -> T) -> T {
        change(&mut self.table.lock(), Instant::now())
    }

    fn outdate_view(&self) {
        *self.view.lock() = None;
        self.outdated.send_replace(());
    }

    fn next_sequence(&self) -> u64 {
        self.standing_sequence.fetch_add(1, Ordering::Relaxed)
    }

    pub fn urgent(&self) -> Urgent {
        self.urgency.begin()
    }

    /// Since when uploads have been waiting without a break.
    pub fn urgent_since(&self) -> Option<Instant> {
        self.urgency.since()
    }

    /// How many members are known to be out of reach, for however long.
    pub fn missing(&self) -> usize {
        self.read(|table| table.members.values().filter(|member| member.down_since.is_some()).count())
    }

    pub fn is_ready(&self) -> bool {
        *self.ready.borrow()
    }

    pub async fn ready(&self) {
        let _ = self.ready.subscribe().wait_for(|ready| *ready).await;
    }

    pub async fn line_of(&self, link: &Link) -> Option<Arc<Line>> {
        let find = || self.read(|table| table.line_of(link.id()));
        if let Some(line) = find() {
            return Some(line);
        }
        let _ = timeout(ADMISSION_WAIT, async {
            let mut views = self.outdated.subscribe();
            while find().is_none() && views.changed().await.is_ok() {}
        })
        .await;
        find()
    }

    /// Drops a peer that sent something that no honest peer sends.
    pub fn ban(&self, line: &Line, offence: &str) {
        tracing::warn!(peer = %line.overlay, offence, "dropping a peer");
        self.update(|table, now| table.ban(&line.overlay, now));
    }
}
