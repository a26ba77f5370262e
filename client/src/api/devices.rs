//! The bodies of the routes under `/skep/devices`.

use serde::{Deserialize, Serialize};
use skep_protocol::device::DeviceList;

/// The reply to `GET /skep/devices`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct KnownDevices {
    /// The multiaddrs at which another device can pair with this one.
    pub addresses: Vec<String>,
    /// The devices.
    #[serde(flatten)]
    pub devices: DeviceList,
}
constructor!(KnownDevices { addresses: Vec<String>, devices: DeviceList });

/// The first line of the reply to `POST /skep/devices/pair`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Comparison {
    /// What the other device calls itself.
    pub name: String,
    /// Its key, in hex.
    pub key: String,
    /// The six digits that it must show too.
    pub digits: String,
}
constructor!(Comparison { name: String, key: String, digits: String });

/// The last line of that reply.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct PairingOutcome {
    /// Why it failed, if it did.
    pub error: Option<String>,
}
constructor!(PairingOutcome { error: Option<String> });
