//! The other paired devices: how far each has got, and whether it can take a share. [`Exchange`] keeps that current.

mod exchange;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use skep_coding::PublicKey;
use skep_host::channel::Channel;
use tokio::time::Instant;

pub use self::exchange::Exchange;
use super::tree::Clock;
use crate::device::PairedDevices;

/// After this long without a device, the others take larger shares of whatever is not safe without it.
const ABSENCE: Duration = Duration::from_secs(10);

/// What a device tells the others of itself.
#[derive(Default, PartialEq)]
pub struct Progress {
    /// The changes that it has on its disk.
    pub seen: Clock,
    pub is_full: bool,
    pub is_failing: bool,
}

pub struct Peer {
    key: PublicKey,
    name: String,
    channel: Option<Arc<Channel>>,
    /// When it was last linked, or when this node started.
    linked_at: Instant,
    seen: Clock,
    has_told: bool,
    is_full: bool,
    /// Since when it says that its disk fails.
    failing_since: Option<Instant>,
    is_written_off: bool,
    /// What is left of the page that it is pulling.
    page: Bytes,
}

impl Peer {
    pub fn key(&self) -> PublicKey {
        self.key
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn channel(&self) -> Option<&Arc<Channel>> {
        self.channel.as_ref()
    }

    pub fn is_linked(&self) -> bool {
        self.channel.is_some()
    }

    /// The changes that it has on its disk.
    pub fn seen(&self) -> &Clock {
        &self.seen
    }

    /// Whether it has said so since this node started. Until then, all that is known of it may come from an old copy.
    pub fn has_told(&self) -> bool {
        self.has_told
    }

    pub fn is_full(&self) -> bool {
        self.is_full
    }

    pub fn is_failing(&self) -> bool {
        self.failing_since.is_some()
    }

    /// Whether its disk has been failing for so long that the plan does without it.
    pub fn is_written_off(&self) -> bool {
        self.is_written_off
    }

    /// Whether it can be expected to take a share soon.
    pub fn is_available(&self) -> bool {
        !self.is_full && !self.is_failing() && (self.is_linked() || self.linked_at.elapsed() < ABSENCE)
    }
}

pub struct Peers {
    own_key: PublicKey,
    own_name: String,
    others: BTreeMap<PublicKey, Peer>,
}

impl Peers {
    pub fn new(own_key: PublicKey) -> Peers {
        Peers { own_key, own_name: String::new(), others: BTreeMap::new() }
    }

    pub fn own_key(&self) -> PublicKey {
        self.own_key
    }

    pub fn own_name(&self) -> &str {
        &self.own_name
    }

    /// This device's first.
    pub fn all_keys(&self) -> impl Iterator<Item = PublicKey> {
        [self.own_key].into_iter().chain(self.others.keys().copied())
    }

    pub fn get(&self, key: &PublicKey) -> Option<&Peer> {
        self.others.get(key)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Peer> {
        self.others.values()
    }

    pub fn linked(&self) -> impl Iterator<Item = (&Peer, Arc<Channel>)> {
        self.iter().filter_map(|peer| Some((peer, peer.channel.clone()?)))
    }

    /// This device counts as linked.
    pub fn is_linked(&self, key: &PublicKey) -> bool {
        self.get(key).is_none_or(Peer::is_linked)
    }

    /// Whether a device that has `seen` these changes has all that some other one had in this run.
    pub fn is_up_to_date(&self, seen: &Clock) -> bool {
        self.others.is_empty() || self.iter().any(|peer| peer.has_told && seen.includes(&peer.seen))
    }

    pub fn set_paired(&mut self, paired: &PairedDevices) {
        self.own_name.clone_from(&paired.own_name);
        self.others.retain(|key, _| paired.others.contains_key(key));
        for (key, device) in &paired.others {
            let peer = self.others.entry(*key).or_insert_with(|| Peer {
                key: *key,
                name: String::new(),
                channel: None,
                linked_at: Instant::now(),
                seen: Clock::default(),
                has_told: false,
                is_full: false,
                failing_since: None,
                is_written_off: false,
                page: Bytes::new(),
            });
            if peer.is_linked() {
                peer.linked_at = Instant::now();
            }
            peer.name.clone_from(&device.name);
            peer.channel.clone_from(&device.channel);
        }
    }

    /// Returns whether the device has become available, or has stopped being so.
    pub fn hear(&mut self, from: &PublicKey, progress: Progress) -> bool {
        let Some(peer) = self.others.get_mut(from) else { return false };
        let was_available = peer.is_available();
        peer.seen = progress.seen;
        peer.has_told = true;
        peer.is_full = progress.is_full;
        peer.failing_since = progress.is_failing.then(|| peer.failing_since.unwrap_or_else(Instant::now));
        peer.is_available() != was_available
    }

    /// Writes off each device whose disk has been failing for `grace`, so that the others make up its share.
    pub fn review_failing(&mut self, grace: Duration) {
        for peer in self.others.values_mut() {
            peer.is_written_off = peer.failing_since.is_some_and(|since| since.elapsed() >= grace);
        }
    }

    /// What is left of the page that a device is pulling.
    pub fn page_for(&mut self, key: &PublicKey) -> Option<&mut Bytes> {
        self.others.get_mut(key).map(|peer| &mut peer.page)
    }

    /// From the notebook, which has the key compressed.
    pub fn load_seen(&mut self, key: &[u8], seen: Clock) {
        if let Some(peer) = self.others.values_mut().find(|peer| peer.key.compressed() == key) {
            peer.seen = seen;
        }
    }
}
