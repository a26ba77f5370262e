//! The JSON bodies of the routes for the node, its network and its files.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use skep_coding::{Address, Overlay};
use skep_protocol::{Ailment, Peer, PeerInfo, Rekeyed, Report, SecretState, Status, UploadEntry};

/// The body of every error, and of a success with nothing to say.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
pub struct ErrorBody {
    /// The HTTP status.
    pub code: u16,
    /// The cause, for a person to read.
    pub message: String,
}

/// The reply to `GET /skep/status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct NodeStatus {
    /// The node's release.
    pub version: String,
    /// The API's URL.
    pub api: String,
    /// The multiaddrs where peers reach the node.
    pub listen: Vec<String>,
    /// The back end that hashes.
    pub keccak_kernel: String,
    /// The back end that makes and uses parity.
    pub field_kernel: String,
    /// What the other members make of its secret.
    #[serde(default)]
    pub secret_state: SecretState,
    /// Its place in the network, and its store.
    #[serde(flatten)]
    pub peer: Status,
}

impl NodeStatus {
    #[doc(hidden)]
    pub fn new(version: &str, api: String, listen: Vec<String>, peer: &Peer) -> NodeStatus {
        let kernels = skep_coding::kernels().ok();
        NodeStatus {
            version: version.to_owned(),
            api,
            listen,
            keccak_kernel: kernels.as_ref().map_or("unknown", |used| used.keccak).to_owned(),
            field_kernel: kernels.as_ref().map_or("unknown", |used| used.field).to_owned(),
            secret_state: peer.secret_state(),
            peer: peer.status(),
        }
    }
}

/// The part of [`LinkedPeers`] that every release gives.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerList {
    /// The other members that the node knows.
    pub peers: Vec<PeerEntry>,
}

/// Another member of the network.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
pub struct PeerEntry {
    /// Its place in the network.
    pub overlay: Overlay,
    /// Its proximity order to this node.
    pub proximity: u8,
    /// Whether there is a link to it now.
    pub connected: bool,
    /// Whether it is in this node's neighbourhood.
    pub neighbour: bool,
    /// Its multiaddrs.
    pub addresses: Vec<String>,
    /// For how long it has not answered, if it is down.
    pub down_secs: Option<u64>,
}

/// The reply to `GET /skep/peers`, with what is known of each link.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LinkedPeers {
    /// The other members that the node knows.
    pub peers: Vec<LinkedPeer>,
}
constructor!(LinkedPeers { peers: Vec<LinkedPeer> });

/// A member, and the link to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LinkedPeer {
    /// The member.
    #[serde(flatten)]
    pub entry: PeerEntry,
    /// How the link runs, if there is one.
    pub route: Option<Route>,
    /// The time that the latest pings took.
    pub round_trip_ms: Option<f64>,
    /// What is wrong with its disk, if anything is known to be.
    #[serde(default)]
    pub disk: Option<Ailment>,
    /// Whether two running nodes are seen with its identity.
    #[serde(default)]
    pub twin: bool,
}

impl LinkedPeer {
    /// `addresses` are the peer's underlays as text, which only the node can spell.
    #[doc(hidden)]
    pub fn new(peer: &PeerInfo, addresses: Vec<String>) -> LinkedPeer {
        let PeerInfo { overlay, proximity, connected, neighbour, down_secs, gauge, disk, twin, .. } = *peer;
        LinkedPeer {
            entry: PeerEntry { overlay, proximity, connected, neighbour, addresses, down_secs },
            route: gauge.map(|gauge| if gauge.relay.is_some() { Route::Relayed } else { Route::Direct }),
            round_trip_ms: gauge.and_then(|gauge| gauge.round_trip).map(|time| time.as_micros() as f64 / 1e3),
            disk,
            twin,
        }
    }
}

/// How a link runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Route {
    /// From one machine to the other, through a punched hole or not.
    Direct,
    /// Through a third member.
    Relayed,
}

/// The reply to `GET /skep/invite`, with what its user should know.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct AdvisedInvite {
    /// What `skep start --join` takes.
    pub ticket: String,
    /// Why it may not work from elsewhere.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}
constructor!(AdvisedInvite { ticket: String, warning: Option<String> });

/// The part of [`AdvisedInvite`] that every release gives.
#[derive(Clone, Serialize, Deserialize)]
pub struct Invite {
    /// What `skep start --join` takes.
    pub ticket: String,
}

/// A page of a node's uploads.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
pub struct UploadPage {
    /// In the order of their root addresses.
    pub uploads: Vec<UploadEntry>,
    /// The `after` that gives the next page, if there is one.
    pub next: Option<Address>,
}

/// The reply to `GET /skep/uploads`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct CheckedUploadPage {
    /// The uploads.
    #[serde(flatten)]
    pub page: UploadPage,
    /// Whether the node has yet to hear from the network of any uploads that its own disk has forgotten.
    #[serde(default)]
    pub unconfirmed: bool,
}
constructor!(CheckedUploadPage { page: UploadPage, unconfirmed: bool });

/// The part of the reply to `DELETE /skep/uploads/{reference}` that every release gives.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Removed {
    /// How many times the node had uploaded that content.
    pub uploads_removed: usize,
}

/// How a download ended.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outcome {
    /// The work that it took.
    #[serde(flatten)]
    pub report: Report,
    /// Why the body stopped early, if it did.
    pub error: Option<String>,
    /// The bytes of the file that could not be read, if that is why.
    pub lost: Option<Range<u64>>,
}

/// One line of the reply to a `GET /bzz` with `Skep-List: true`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
pub enum Listed {
    /// One file. They come in the order of their paths' bytes.
    File {
        /// Its whole path, percent-encoded but for the slashes. Whoever made the manifest chose these bytes.
        path: String,
        /// Its content.
        reference: skep_coding::Reference,
        /// Its length, or `None` if its root cannot be read.
        size: Option<u64>,
        /// Its stored media type, which may be empty.
        content_type: String,
    },
    /// A part of the manifest that cannot be read. The rest follows.
    Error {
        /// The cause, for a person to read.
        message: String,
    },
    /// The last line. A listing without it was cut short.
    End,
}

/// The body of `POST /skep/rekey`, which may also be empty.
// A misspelt `without` must not give the new secret to the node that it names.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RekeyRequest {
    /// The nodes to shut out.
    pub without: Vec<Overlay>,
    /// Whether to go on although data may be lost.
    pub force: bool,
}

/// The reply to `POST /skep/rekey`.
#[derive(Clone, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct RekeyReply {
    /// The new ticket.
    pub ticket: String,
    /// Who has the new secret.
    #[serde(flatten)]
    pub outcome: Rekeyed,
}
constructor!(RekeyReply { ticket: String, outcome: Rekeyed });
