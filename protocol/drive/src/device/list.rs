//! The devices as a person sees and names them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use skep_coding::PublicKey;

use super::name::{is_called, key_hex, label};
use super::state::State;
use super::{DeviceError, DeviceManager};

/// Every device that this one knows of. Equal names end in `#` and the end of the key.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct DeviceList {
    /// This device's name.
    pub name: String,
    /// Its key, in hex.
    pub key: String,
    /// The device that said that this one was unpaired, until it pairs again.
    pub shut_out_by: Option<String>,
    /// The paired devices.
    pub paired: Vec<Device>,
    /// Devices that announce themselves and are not paired.
    pub nearby: Vec<Stranger>,
    /// Devices that are asking to pair.
    pub requests: Vec<Stranger>,
}

/// A paired device.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Device {
    /// Its name.
    pub name: String,
    /// Its key, in hex.
    pub key: String,
    /// Whether there is a link to it.
    pub online: bool,
    /// The highest version that it has agreed on.
    pub version: u32,
    /// Why there is no link, if it is more than absence.
    pub trouble: Option<Trouble>,
}

/// Why a paired device has no link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Trouble {
    /// An unknown key has its name or its address.
    #[error("another key has its name or address; if its key has changed, unpair it and pair again")]
    ChangedKey,
    /// One of the two no longer speaks the recorded version.
    #[error("the protocol version was lowered; upgrade, or pair again")]
    LoweredVersion,
    /// It does not count this device as paired.
    #[error("it does not know this device yet; wait until it meets another paired one, or pair again")]
    NotPairedThere,
}

/// A device of which only its own claims are known.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Stranger {
    /// Its name.
    pub name: String,
    /// Its key, in hex.
    pub key: String,
    /// Whether it shares a version with this device.
    pub compatible: bool,
}

impl State {
    /// The names of members and strangers. A stranger cannot rename a member.
    fn all_names(&self) -> BTreeMap<PublicKey, &str> {
        let sighted = self.sightings.iter().map(|(key, (sighting, _))| (*key, sighting.name.as_str()));
        let asking = self.requests.waiting().map(|request| (request.key, request.name.as_str()));
        sighted.chain(asking).chain(self.names()).collect()
    }
}

impl DeviceManager {
    pub(super) fn list(&self) -> DeviceList {
        let state = &*self.state.lock();
        let paired = self.paired.borrow().clone();
        let names = state.all_names();
        let register = &state.saved.register;
        let strangers = || state.sightings.values().map(|(seen, _)| seen).filter(|seen| !register.is_member(&seen.key));
        let stranger = |key: &PublicKey, versions: &[u32]| Stranger {
            name: label(key, names[key], &names),
            key: key_hex(key),
            compatible: self.common_version(versions).is_some(),
        };
        let devices = paired.others.iter().map(|(key, device)| {
            let has_other_key = !state.sightings.contains_key(key) && strangers().any(|seen| seen.name == names[key]);
            let trouble = state.troubles.get(key).copied().or(has_other_key.then_some(Trouble::ChangedKey));
            Device {
                name: device.name.clone(),
                key: key_hex(key),
                online: device.channel.is_some(),
                version: register.get(key).map_or(0, |entry| entry.version),
                trouble: trouble.filter(|_| device.channel.is_none()),
            }
        });
        let mut list = DeviceList {
            name: paired.own_name.clone(),
            key: key_hex(&self.key),
            shut_out_by: state.saved.shut_out_by.clone(),
            paired: devices.collect(),
            nearby: strangers().map(|seen| stranger(&seen.key, &seen.versions)).collect(),
            requests: state.requests.waiting().map(|asking| stranger(&asking.key, &asking.offer.versions)).collect(),
        };
        list.paired.sort_by(|a, b| a.name.cmp(&b.name));
        list.nearby.sort_by(|a, b| a.name.cmp(&b.name));
        list
    }

    /// A name means a stranger if one has it, and otherwise a member that is to be paired again.
    pub(super) fn find_to_pair(&self, wanted: &str) -> Result<PublicKey, DeviceError> {
        let state = &*self.state.lock();
        let names = state.all_names();
        let found = find(&names, wanted, |key| !state.saved.register.is_member(key))
            .or_else(|| find(&names, wanted, |key| *key != self.key))
            .or_else(|| is_called(&self.key, &self.name, wanted).then_some(Err(DeviceError::Itself)));
        found.unwrap_or_else(|| Err(DeviceError::Unknown(wanted.to_owned())))
    }

    pub(super) fn find_member(&self, wanted: &str) -> Result<PublicKey, DeviceError> {
        find(&self.state.lock().names(), wanted, |_| true)
            .unwrap_or_else(|| Err(DeviceError::Unknown(wanted.to_owned())))
    }
}

fn find(
    names: &BTreeMap<PublicKey, &str>,
    wanted: &str,
    is_eligible: impl Fn(&PublicKey) -> bool,
) -> Option<Result<PublicKey, DeviceError>> {
    let found: Vec<_> = names.iter().filter(|(key, name)| is_eligible(key) && is_called(key, name, wanted)).collect();
    match found[..] {
        [] => None,
        [(key, _)] => Some(Ok(*key)),
        _ => Some(Err(DeviceError::Ambiguous(found.iter().map(|(key, name)| label(key, name, names)).collect()))),
    }
}
