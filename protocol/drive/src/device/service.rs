//! The paired devices, as a driver sees them.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use skep_coding::PublicKey;
use skep_host::Host;
use skep_host::channel::{Channel, CloseOnDrop};
use skep_host::members::Platform;
use skep_host::world::{Link, StoreError};
use skep_proto::device::ask;
use tokio::sync::watch;
use tokio::time::Instant;

use super::handshake::request;
use super::register::{MOST_UNDERLAYS, UNDERLAY_BYTES};
use super::requests::MOST_VERSIONS;
use super::{DeviceError, DeviceList, DeviceManager, PairedDevices, Pairing, Sighting, Target, VERSIONS, clean_name};

const MOST_SIGHTINGS: usize = 256;
const LEAVE_TIMEOUT: Duration = Duration::from_secs(2);

/// A handle on a peer's paired devices. It works until the peer shuts down.
#[derive(Clone)]
pub struct Devices {
    manager: Arc<DeviceManager>,
}

impl Devices {
    /// Starts answering other devices under `name`, and dials those that were paired in earlier runs.
    pub async fn start(peer: &Platform, name: &str) -> Result<Devices, StoreError> {
        Devices::start_speaking(peer, name, VERSIONS).await
    }

    /// Starts as a release with other versions would.
    #[doc(hidden)]
    pub async fn start_speaking(peer: &Platform, name: &str, versions: &[u32]) -> Result<Devices, StoreError> {
        let host = &peer.host;
        let manager = DeviceManager::load(peer, clean_name(name), versions).await?;
        host.register(manager.clone());
        host.spawn(manager.clone().save_forever());
        host.spawn(manager.clone().keep_channels());
        Ok(Devices { manager })
    }

    /// The channel that `link` is, if it leads to a paired device.
    pub(crate) async fn channel_of(&self, link: &Link) -> Option<Arc<Channel>> {
        super::serve::channel_of(&self.manager, link).await
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.manager.host
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<PairedDevices>> {
        self.manager.paired.subscribe()
    }

    /// This device's name, without the suffix that tells equal ones apart.
    pub fn name(&self) -> &str {
        &self.manager.name
    }

    /// This device's key.
    pub fn key(&self) -> PublicKey {
        self.manager.key
    }

    /// Notes a device nearby, and dials it at once if it is paired. Past a bound, the oldest stranger is forgotten.
    pub fn sighted(&self, sighting: Sighting) {
        let Sighting { name, key, versions, underlays } = sighting;
        if key == self.manager.key {
            return;
        }
        let underlays = underlays.into_iter().filter(|underlay| underlay.len() <= UNDERLAY_BYTES);
        let sighting = Sighting {
            name: clean_name(&name),
            key,
            versions: versions.iter().copied().take(MOST_VERSIONS).collect(),
            underlays: underlays.take(MOST_UNDERLAYS).collect(),
        };
        self.manager.update(|state| {
            state.sightings.insert(key, (sighting, Instant::now()));
            if state.sightings.len() > MOST_SIGHTINGS {
                let strangers = state.sightings.iter().filter(|(key, _)| !state.saved.register.is_member(key));
                let oldest = strangers.min_by_key(|(_, (_, when))| *when).map(|(key, _)| *key);
                oldest.and_then(|oldest| state.sightings.remove(&oldest));
            }
        });
    }

    /// Forgets a sighting. A link to the device stays.
    pub fn withdrawn(&self, key: &PublicKey) {
        self.manager.update(|state| state.sightings.remove(key));
    }

    /// Every device that this one knows of.
    pub fn list(&self) -> DeviceList {
        self.manager.list()
    }

    /// Begins a pairing, and returns once the other device has begun it too and there are digits to compare.
    pub async fn pair(&self, target: Target) -> Result<Pairing, DeviceError> {
        self.manager.pair(target).await
    }

    /// The key of the paired device called `name`, which may be this one.
    pub fn find(&self, name: &str) -> Result<PublicKey, DeviceError> {
        self.manager.find_member(name)
    }

    /// Shuts a device out, here at once and on the others as they hear of it. With its own key, this device leaves.
    pub async fn unpair(&self, key: &PublicKey) -> Result<(), DeviceError> {
        let manager = &self.manager;
        if *key == manager.key {
            return self.leave().await;
        }
        match manager.update(|state| state.saved.register.is_member(key).then(|| manager.ban(state, *key))) {
            Some(()) => Ok(manager.save().await?),
            None => Err(DeviceError::Unknown(super::name::key_hex(key))),
        }
    }

    /// The others make the bans, so that this device cannot lift them. Those that are away are told when they call.
    async fn leave(&self) -> Result<(), DeviceError> {
        let manager = &self.manager;
        let channels = manager.update(|state| {
            state.saved.left.extend(state.saved.register.members().map(|(key, _)| *key));
            state.saved.register.keep_only(&manager.key);
            state.promises.clear();
            std::mem::take(&mut state.channels)
        });
        let notices = channels.values().map(async |linked| {
            let _close = CloseOnDrop(Some(linked.channel.link.clone()));
            let _ = linked.channel.tell(request(ask::Body::Leave(true)), LEAVE_TIMEOUT).await;
        });
        let (outcome, _) = tokio::join!(manager.save(), join_all(notices));
        Ok(outcome?)
    }
}
