//! Who is in the network, and which of them this peer keeps links to.
//!
//! [`Table`] decides and owns the state. `upkeep` is the one task that acts on it. Everyone else reads an immutable
//! [`View`], so routing a chunk takes no lock that a handshake holds.

pub(crate) mod change;
mod channel;
mod condition;
pub(crate) mod envelope;
pub(crate) mod handshake;
pub(crate) mod keyring;
mod light_nodes;
mod member;
pub(crate) mod news;
pub(crate) mod own_disk;
mod platform;
mod proof;
pub(crate) mod reach;
mod record;
mod relink;
pub(crate) mod roster;
pub(crate) mod seat;
pub(crate) mod sleep;
mod stall;
mod table;
pub(crate) mod twins;
pub(crate) mod upkeep;
mod vanished;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use skep_host::Host;
use skep_host::world::Link;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use crate::event::Event;

pub(crate) use channel::MemberChannel;
pub(crate) use condition::Condition;
pub(crate) use relink::Relink;
pub(crate) use table::Table;
pub(crate) use vanished::Urgent;
pub(crate) use view::{KnownNode, View, distance};

/// A peer's first request can overtake the check of its hello.
const ADMISSION_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Membership {
    pub host: Arc<Host>,
    pub keyring: keyring::Keyring,
    /// This node may have missed anything, although its links have lasted.
    pub interrupted: Event,
    /// Another node with this one's identity is seen no more.
    pub twin_gone: Event,
    /// A peer has proved the secret of a change that was only prepared here.
    pub secret_switched: Event<change::Change>,
    sleeps: sleep::Sleeps,
    table: Mutex<Table>,
    /// Made when it is next asked for, so that a burst of changes costs one.
    view: Mutex<Option<Arc<View>>>,
    outdated: watch::Sender<()>,
    changed: Notify,
    /// Whether every wanted peer has been tried since the start, or since joining.
    ready: watch::Sender<bool>,
    own_record: record::Own,
    twins: twins::Twins,
    reservations: Mutex<seat::Reservations>,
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
    pub fn new(host: &Arc<Host>) -> Arc<Membership> {
        let table = Table::new(host.overlay, &host.network, &host.settings);
        Arc::new(Membership {
            host: host.clone(),
            keyring: keyring::Keyring::new(&host.network),
            interrupted: Event::new(),
            twin_gone: Event::new(),
            secret_switched: Event::new(),
            sleeps: sleep::Sleeps::default(),
            view: Mutex::default(),
            outdated: watch::Sender::new(()),
            table: Mutex::new(table),
            changed: Notify::new(),
            ready: watch::Sender::new(false),
            own_record: record::Own::default(),
            twins: twins::Twins::default(),
            reservations: Mutex::default(),
            standing_sequence: AtomicU64::new(1),
            urgency: vanished::Urgency::default(),
            save_due: Notify::new(),
            saving: tokio::sync::Mutex::default(),
        })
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

    pub async fn channel_of(&self, link: &Link) -> Option<Arc<MemberChannel>> {
        let find = || self.read(|table| table.channel_of(link.id()));
        if let Some(channel) = find() {
            return Some(channel);
        }
        let _ = timeout(ADMISSION_WAIT, async {
            let mut views = self.outdated.subscribe();
            while find().is_none() && views.changed().await.is_ok() {}
        })
        .await;
        find()
    }

    /// Drops a peer that sent something that no honest peer sends.
    pub fn ban(&self, channel: &MemberChannel, offence: &str) {
        tracing::warn!(peer = %channel.overlay, offence, "dropping a peer");
        self.update(|table, now| table.ban(&channel.overlay, now));
    }
}
