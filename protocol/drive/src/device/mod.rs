//! One person's devices: pairing them, the set of those that are trusted, and a link to each.
//!
//! Trust is by key, and has nothing to do with the storage network. `register` is the replicated set, `pairing`
//! adds to it, `handshake` turns a link into a channel, and `dial` keeps a channel to every device.

mod dial;
mod error;
mod handshake;
mod list;
mod name;
mod pairing;
mod register;
mod requests;
mod saved;
mod serve;
mod service;
mod state;
mod steps;

use std::collections::BTreeMap;
use std::sync::Arc;

use skep_coding::PublicKey;
use skep_host::channel::Channel;
use skep_host::world::Underlay;

pub use error::DeviceError;
pub use list::{Device, DeviceList, Stranger, Trouble};
pub use name::clean_name;
pub use pairing::{Pairing, Target};
#[doc(hidden)]
pub use saved::SHELF;
pub use service::Devices;
pub(crate) use state::DeviceManager;

/// The versions of the protocol among devices that this release speaks.
pub const VERSIONS: &[u32] = &[1];
/// The most devices that can be paired with one another.
pub const MOST_DEVICES: usize = 16;

/// A device that announces itself nearby. Anyone can claim anything here, so it is only a hint.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sighting {
    /// What it calls itself.
    pub name: String,
    /// The key that it claims.
    pub key: PublicKey,
    /// The versions that it speaks.
    pub versions: Vec<u32>,
    /// Where this machine can reach it.
    pub underlays: Vec<Underlay>,
}

/// The paired devices at one moment. The names are unique and safe to print.
#[derive(Default, PartialEq)]
pub(crate) struct PairedDevices {
    pub own_name: String,
    pub others: BTreeMap<PublicKey, Paired>,
}

pub(crate) struct Paired {
    pub name: String,
    pub channel: Option<Arc<Channel>>,
}

impl PartialEq for Paired {
    fn eq(&self, other: &Paired) -> bool {
        self.name == other.name && self.channel.as_ref().map(Arc::as_ptr) == other.channel.as_ref().map(Arc::as_ptr)
    }
}
