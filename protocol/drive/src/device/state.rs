//! What the tasks of [`Devices`](super::Devices) share. Every change goes through [`Core::update`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use skep_coding::PublicKey;
use skep_host::Host;
use skep_host::channel::Channel;
use skep_host::members::{Members, Platform};
use skep_host::world::StoreError;
use skep_proto::device::About;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use super::book::Book;
use super::name::label;
use super::pairing::Promise;
use super::register::clean_about;
use super::requests::Requests;
use super::{Paired, Roll, Sighting, Trouble};

/// How often it looks for new addresses of its own, and tries a failed save again.
const REVIEW: Duration = Duration::from_secs(5);

pub(crate) struct Core {
    pub(super) host: Arc<Host>,
    pub(super) members: Arc<dyn Members>,
    pub(super) key: PublicKey,
    pub(super) name: String,
    pub(super) versions: Vec<u32>,
    pub(super) run: u64,
    pub(super) state: Mutex<State>,
    pub(super) roll: watch::Sender<Arc<Roll>>,
    changes: watch::Sender<()>,
    /// What is on disk. Locked throughout a save, which keeps saves in order.
    saved: tokio::sync::Mutex<Option<Book>>,
}

#[derive(Default)]
pub(super) struct State {
    pub book: Book,
    pub channels: BTreeMap<PublicKey, Current>,
    pub troubles: BTreeMap<PublicKey, Trouble>,
    pub sightings: BTreeMap<PublicKey, (Sighting, Instant)>,
    pub requests: Requests,
    pub promises: BTreeMap<PublicKey, Promise>,
    pub last_pairing: Option<Instant>,
}

pub(super) struct Current {
    pub channel: Arc<Channel>,
    /// Which start of the other device it leads to.
    pub run: u64,
}

impl State {
    pub fn names(&self) -> BTreeMap<PublicKey, &str> {
        self.book.register.members().map(|(key, entry)| (*key, entry.about.name.as_str())).collect()
    }

    pub fn channel_with_id(&self, key: &PublicKey, link: u64) -> Option<Arc<Channel>> {
        self.channels
            .get(key)
            .filter(|current| current.channel.link.id() == link)
            .map(|current| current.channel.clone())
    }

    /// Drops all that belongs to devices that are no longer members.
    fn tidy(&mut self) {
        let Book { register, routes, left, .. } = &mut self.book;
        register.trim();
        routes.retain(|key, _| register.is_member(key));
        left.retain(|key| !register.is_member(key));
        self.troubles.retain(|key, _| register.is_member(key));
        self.channels.extract_if(.., |key, _| !register.is_member(key)).for_each(|(_, gone)| gone.channel.link.close());
    }
}

impl Core {
    pub(super) async fn load(peer: &Platform, name: String, versions: &[u32]) -> Result<Arc<Core>, StoreError> {
        let host = &peer.host;
        let book = Book::load(&*host.notebook).await?;
        let core = Arc::new(Core {
            host: host.clone(),
            members: peer.members.clone(),
            key: host.key.public(),
            name,
            versions: versions.to_vec(),
            run: u64::from_be_bytes(host.random()),
            saved: Some(book.clone()).into(),
            state: State { book, ..State::default() }.into(),
            roll: watch::Sender::default(),
            changes: watch::Sender::default(),
        });
        core.describe_self();
        Ok(core)
    }

    /// Changes the state, publishes the roll, and wakes whoever waits in [`Core::until`].
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = change(state);
        state.tidy();
        let names = state.names();
        let others = names.iter().filter(|(key, _)| **key != self.key).map(|(key, name)| {
            let channel = state.channels.get(key).map(|current| current.channel.clone());
            (*key, Paired { name: label(key, name, &names), channel })
        });
        let roll = Arc::new(Roll { own_name: label(&self.key, &self.name, &names), others: others.collect() });
        self.roll.send_if_modified(|old| std::mem::replace(old, roll) != *old);
        self.changes.send_replace(());
        result
    }

    /// Waits for the first state in which `find` finds something.
    pub(super) async fn until<T>(&self, mut find: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut changes = self.changes.subscribe();
        loop {
            if let Some(found) = find(&mut self.state.lock()) {
                return found;
            }
            // The sender lives as long as this does.
            let _ = changes.changed().await;
        }
    }

    /// The highest version that this device shares with one that speaks `theirs`.
    pub(super) fn common_version(&self, theirs: &[u32]) -> Option<u32> {
        self.versions.iter().copied().filter(|version| theirs.contains(version)).max()
    }

    fn describe_self(&self) {
        let underlays = self.host.transport.underlays().into_iter().map(Into::into).collect();
        let now = clean_about(Some(&About { sequence: 0, name: self.name.clone(), underlays }));
        self.update(|state| {
            let about = &mut state.book.register.entry(self.key).about;
            if (&about.name, &about.underlays) != (&now.name, &now.underlays) {
                *about = About { sequence: about.sequence.saturating_add(1), ..now };
            }
        });
    }

    /// Returns once the book, as it is now, is on disk.
    pub(super) async fn save(&self) -> Result<(), StoreError> {
        let mut saved = self.saved.lock().await;
        let book = self.state.lock().book.clone();
        // Unknown while it is written, in case this is cancelled.
        if saved.take().as_ref() != Some(&book) {
            book.save(&*self.host.notebook).await?;
        }
        *saved = Some(book);
        Ok(())
    }

    pub(super) async fn keep_book(self: Arc<Self>) {
        loop {
            self.describe_self();
            let book = self.state.lock().book.clone();
            if let Err(error) = self.save().await {
                tracing::warn!(%error, "cannot write the paired devices to the notebook");
            }
            let _ = timeout(REVIEW, self.until(|state| (state.book != book).then_some(()))).await;
        }
    }
}
