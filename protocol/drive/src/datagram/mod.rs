//! A second way for the drive's bulk data: sealed pieces over UDP, with random combinations to make up for losses.
//!
//! `sender`, `receiver` and `congestion` decide, and `endpoint` runs them on a socket.

mod congestion;
mod endpoint;
pub(crate) mod fuzz;
mod packet;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::fmt;
use std::str::FromStr;

pub(crate) use endpoint::Endpoint;
pub use packet::DATAGRAM_BYTES;
use serde::{Deserialize, Serialize};

/// How the drive's bulk data travels. If either device says `stream` it streams, and else if either says `coded` it
/// codes, for as long as UDP gets through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Way {
    /// Coded where the link is found to lose packets.
    #[default]
    Auto,
    /// Over the libp2p connection.
    Stream,
    /// As coded datagrams.
    Coded,
}

impl FromStr for Way {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Way, &'static str> {
        let is_named = |way: &Way| text.trim().eq_ignore_ascii_case(&way.to_string());
        [Way::Auto, Way::Stream, Way::Coded].into_iter().find(is_named).ok_or("choose auto, stream or coded")
    }
}

impl fmt::Display for Way {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Way::Auto => "auto",
            Way::Stream => "stream",
            Way::Coded => "coded",
        })
    }
}

/// The bulk data that a device has moved since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Transfers {
    /// What it has received over the libp2p connection.
    pub stream_bytes: u64,
    /// What it has received as datagrams.
    pub coded_bytes: u64,
    /// The datagrams that it has sent, reports included.
    pub datagrams: u64,
    /// Their UDP payload.
    pub datagram_bytes: u64,
    /// Those of them that were random combinations.
    pub repair_datagrams: u64,
    /// Datagrams that came and were not genuine, or not new.
    pub ignored_datagrams: u64,
}
