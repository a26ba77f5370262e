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

use super::greet::request;
use super::register::{MOST_UNDERLAYS, UNDERLAY_BYTES};
use super::requests::MOST_VERSIONS;
use super::{Core, DeviceError, DeviceList, Pairing, Roll, Sighting, Target, VERSIONS, clean_name};

const MOST_SIGHTINGS: usize = 256;
const FAREWELL: Duration = Duration::from_secs(2);

/// A handle on a peer's paired devices. It works until the peer shuts down.
#[derive(Clone)]
pub struct Devices {
    core: Arc<Core>,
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
        let core = Core::load(peer, clean_name(name), versions).await?;
        host.services.register(core.clone());
        host.spawn(core.clone().keep_book());
        host.spawn(core.clone().keep_channels());
        Ok(Devices { core })
    }

    /// The channel that `link` is, if it leads to a paired device.
    pub(crate) async fn channel_of(&self, link: &Link) -> Option<Arc<Channel>> {
        super::serve::channel_of(&self.core, link).await
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.core.host
    }

    pub(crate) fn watch(&self) -> watch::Receiver<Arc<Roll>> {
        self.core.roll.subscribe()
    }

    /// This device's name, without the suffix that tells equal ones apart.
    pub fn name(&self) -> &str {
        &self.core.name
    }

    /// This device's key.
    pub fn key(&self) -> PublicKey {
        self.core.key
    }

    /// Notes a device nearby, and dials it at once if it is paired. Past a bound, the oldest stranger is forgotten.
    pub fn sighted(&self, sighting: Sighting) {
        let Sighting { name, key, versions, underlays } = sighting;
        if key == self.core.key {
            return;
        }
        let underlays = underlays.into_iter().filter(|underlay| underlay.len() <= UNDERLAY_BYTES);
        let sighting = Sighting {
            name: clean_name(&name),
            key,
            versions: versions.iter().copied().take(MOST_VERSIONS).collect(),
            underlays: underlays.take(MOST_UNDERLAYS).collect(),
        };
        self.core.update(|state| {
            state.sightings.insert(key, (sighting, Instant::now()));
            if state.sightings.len() > MOST_SIGHTINGS {
                let strangers = state.sightings.iter().filter(|(key, _)| !state.book.register.is_member(key));
                let oldest = strangers.min_by_key(|(_, (_, when))| *when).map(|(key, _)| *key);
                oldest.and_then(|oldest| state.sightings.remove(&oldest));
            }
        });
    }

    /// Forgets a sighting. A link to the device stays.
    pub fn withdrawn(&self, key: &PublicKey) {
        self.core.update(|state| state.sightings.remove(key));
    }

    /// Every device that this one knows of.
    pub fn list(&self) -> DeviceList {
        self.core.list()
    }

    /// Begins a pairing, and returns once the other device has begun it too and there are digits to compare.
    pub async fn pair(&self, target: Target) -> Result<Pairing, DeviceError> {
        self.core.pair(target).await
    }

    /// The key of the paired device called `name`, which may be this one.
    pub fn find(&self, name: &str) -> Result<PublicKey, DeviceError> {
        self.core.find_member(name)
    }

    /// Shuts a device out, here at once and on the others as they hear of it. With its own key, this device leaves.
    pub async fn unpair(&self, key: &PublicKey) -> Result<(), DeviceError> {
        let core = &self.core;
        if *key == core.key {
            return self.leave().await;
        }
        match core.update(|state| state.book.register.is_member(key).then(|| core.ban(state, *key))) {
            Some(()) => Ok(core.save().await?),
            None => Err(DeviceError::Unknown(super::name::spell(key))),
        }
    }

    /// The others make the bans, so that this device cannot lift them. Those that are away are told when they call.
    async fn leave(&self) -> Result<(), DeviceError> {
        let core = &self.core;
        let channels = core.update(|state| {
            state.book.left.extend(state.book.register.members().map(|(key, _)| *key));
            state.book.register.keep_only(&core.key);
            state.promises.clear();
            std::mem::take(&mut state.channels)
        });
        let farewells = channels.values().map(async |current| {
            let _close = CloseOnDrop(Some(current.channel.link.clone()));
            let _ = current.channel.tell(request(ask::Body::Leave(true)), FAREWELL).await;
        });
        Ok(tokio::join!(core.save(), join_all(farewells)).0?)
    }
}
