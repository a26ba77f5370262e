//! Who is in the network, and which of them this peer keeps links to.
//!
//! [`Table`] decides and owns the state. `upkeep` is the one task that acts on it. Everyone else reads an immutable
//! [`View`], so routing a chunk takes no lock that a handshake holds.

pub(crate) mod handshake;
pub(crate) mod news;
mod record;
pub(crate) mod roster;
pub(crate) mod seat;
mod table;
pub(crate) mod upkeep;
mod view;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::{Overlay, PeerRecord};
pub(crate) use table::Table;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, timeout};
pub(crate) use view::{Resident, View, distance};

use crate::Network;
use crate::call::Line;
use crate::world::Link;

/// A peer's first request can overtake the check of its hello.
const ADMISSION_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Membership {
    table: Mutex<Table>,
    view: watch::Sender<Arc<View>>,
    changed: Notify,
    /// Whether every wanted peer has been tried since the start, or since joining.
    ready: watch::Sender<bool>,
    own_record: Mutex<Option<PeerRecord>>,
    claims: Mutex<seat::Claims>,
    standing_sequence: AtomicU64,
    /// Keeps saves in order.
    saving: tokio::sync::Mutex<()>,
}

impl Membership {
    pub fn new(own: Overlay, network: &Network, grace: Duration) -> Membership {
        let table = Table::new(own, network, grace);
        Membership {
            view: watch::Sender::new(Arc::new(table.view(Instant::now()))),
            table: Mutex::new(table),
            changed: Notify::new(),
            ready: watch::Sender::new(false),
            own_record: Mutex::default(),
            claims: Mutex::default(),
            standing_sequence: AtomicU64::new(1),
            saving: tokio::sync::Mutex::default(),
        }
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn views(&self) -> watch::Receiver<Arc<View>> {
        self.view.subscribe()
    }

    pub fn read<T>(&self, read: impl FnOnce(&Table) -> T) -> T {
        read(&self.table.lock())
    }

    /// Changes the table, publishes the result and wakes the upkeep.
    pub fn update<T>(&self, change: impl FnOnce(&mut Table, Instant) -> T) -> T {
        let result = self.update_quietly(change);
        self.changed.notify_one();
        result
    }

    fn update_quietly<T>(&self, change: impl FnOnce(&mut Table, Instant) -> T) -> T {
        let mut table = self.table.lock();
        let now = Instant::now();
        let result = change(&mut table, now);
        let view = table.view(now);
        if **self.view.borrow() != view {
            self.view.send_replace(Arc::new(view));
        }
        result
    }

    fn next_sequence(&self) -> u64 {
        self.standing_sequence.fetch_add(1, Ordering::Relaxed)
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
            let mut views = self.view.subscribe();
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
