//! What the tasks of [`Devices`](super::Devices) share. Every change goes through [`DeviceManager::update`].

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

use super::name::label;
use super::pairing::Promise;
use super::register::clean_about;
use super::requests::Requests;
use super::saved::Saved;
use super::{Paired, PairedDevices, Sighting, Trouble};

/// How often it looks for new addresses of its own, and tries a failed save again.
const REVIEW: Duration = Duration::from_secs(5);

/// What is behind [`Devices`](super::Devices).
pub(crate) struct DeviceManager {
    pub(super) host: Arc<Host>,
    pub(super) members: Arc<dyn Members>,
    pub(super) key: PublicKey,
    pub(super) name: String,
    pub(super) versions: Vec<u32>,
    /// Tells this start from the others.
    pub(super) run: u64,
    pub(super) state: Mutex<State>,
    pub(super) paired: watch::Sender<Arc<PairedDevices>>,
    changes: watch::Sender<()>,
    /// What is on disk. Locked throughout a save, which keeps saves in order.
    on_disk: tokio::sync::Mutex<Option<Saved>>,
}

#[derive(Default)]
pub(super) struct State {
    pub saved: Saved,
    pub channels: BTreeMap<PublicKey, Linked>,
    pub troubles: BTreeMap<PublicKey, Trouble>,
    /// Each with when it came.
    pub sightings: BTreeMap<PublicKey, (Sighting, Instant)>,
    pub requests: Requests,
    pub promises: BTreeMap<PublicKey, Promise>,
    pub last_pairing: Option<Instant>,
}

/// The one channel to a paired device.
pub(super) struct Linked {
    pub channel: Arc<Channel>,
    /// Which start of the other device it leads to.
    pub run: u64,
}

impl State {
    pub fn names(&self) -> BTreeMap<PublicKey, &str> {
        self.saved.register.members().map(|(key, entry)| (*key, entry.about.name.as_str())).collect()
    }

    pub fn channel_with_id(&self, key: &PublicKey, link: u64) -> Option<Arc<Channel>> {
        self.channels.get(key).map(|linked| linked.channel.clone()).filter(|channel| channel.link.id() == link)
    }

    /// Drops all that belongs to devices that are no longer members.
    fn tidy(&mut self) {
        let Saved { register, routes, left, .. } = &mut self.saved;
        register.trim();
        routes.retain(|key, _| register.is_member(key));
        left.retain(|key| !register.is_member(key));
        self.troubles.retain(|key, _| register.is_member(key));
        self.channels.extract_if(.., |key, _| !register.is_member(key)).for_each(|(_, gone)| gone.channel.link.close());
    }
}

impl DeviceManager {
    pub(super) async fn load(
        peer: &Platform,
        name: String,
        versions: &[u32],
    ) -> Result<Arc<DeviceManager>, StoreError> {
        let host = &peer.host;
        let saved = Saved::load(&*host.notebook).await?;
        let manager = Arc::new(DeviceManager {
            host: host.clone(),
            members: peer.members.clone(),
            key: host.key.public(),
            name,
            versions: versions.to_vec(),
            run: u64::from_be_bytes(host.random()),
            on_disk: Some(saved.clone()).into(),
            state: State { saved, ..State::default() }.into(),
            paired: watch::Sender::default(),
            changes: watch::Sender::default(),
        });
        manager.describe_self();
        Ok(manager)
    }

    /// Changes the state, publishes the paired devices, and wakes whoever waits in [`DeviceManager::until`].
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = change(state);
        state.tidy();
        let names = state.names();
        let others = names.iter().filter(|(key, _)| **key != self.key).map(|(key, name)| {
            let channel = state.channels.get(key).map(|linked| linked.channel.clone());
            (*key, Paired { name: label(key, name, &names), channel })
        });
        let paired =
            Arc::new(PairedDevices { own_name: label(&self.key, &self.name, &names), others: others.collect() });
        self.paired.send_if_modified(|old| std::mem::replace(old, paired) != *old);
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
            let about = &mut state.saved.register.entry(self.key).about;
            if (&about.name, &about.underlays) != (&now.name, &now.underlays) {
                *about = About { sequence: about.sequence.saturating_add(1), ..now };
            }
        });
    }

    /// Returns once [`Saved`], as it is now, is on disk.
    pub(super) async fn save(&self) -> Result<(), StoreError> {
        let mut on_disk = self.on_disk.lock().await;
        let saved = self.state.lock().saved.clone();
        // Unknown while it is written, in case this is cancelled.
        if on_disk.take().as_ref() != Some(&saved) {
            saved.save(&*self.host.notebook).await?;
        }
        *on_disk = Some(saved);
        Ok(())
    }

    pub(super) async fn save_forever(self: Arc<Self>) {
        loop {
            self.describe_self();
            let saved = self.state.lock().saved.clone();
            if let Err(error) = self.save().await {
                tracing::warn!(%error, "cannot write the paired devices to the notebook");
            }
            let _ = timeout(REVIEW, self.until(|state| (state.saved != saved).then_some(()))).await;
        }
    }
}
