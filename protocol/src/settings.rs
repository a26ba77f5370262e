//! What a peer is told at its start.

use std::time::Duration;

/// What all members of a network share.
#[derive(Clone)]
pub struct Network {
    /// Goes into every overlay address, so that no record is valid in two networks.
    pub id: u64,
    /// Proved in the handshake, and never sent.
    pub secret: [u8; 32],
    /// How many nodes keep each chunk.
    pub copies: usize,
}

impl Network {
    /// How many nodes around an address are searched for it. The spare ones stand in for failed holders.
    pub(crate) fn reach(&self) -> usize {
        (2 * self.copies).max(8) + 1
    }
}

/// One peer's own choices.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    /// Memory for fetched and forwarded chunks. 0 turns the cache off.
    pub cache_bytes: u64,
    /// How long a member may be away before its share passes to others.
    pub grace: Duration,
    /// How long a peer may say nothing before a request to it fails.
    pub request_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            cache_bytes: 4 << 20,
            // Long enough for a reboot.
            grace: Duration::from_secs(300),
            // Long enough for a busy disk to sync.
            request_timeout: Duration::from_secs(10),
        }
    }
}
