//! What a peer is told at its start.

use std::fmt;
use std::time::Duration;

const DAY: Duration = Duration::from_secs(24 * 3600);

/// What all members of a network share.
#[derive(Clone)]
pub struct Network {
    /// Goes into every overlay address, so that no record is valid in two networks.
    pub id: u64,
    /// Proved in the handshake, and not sent. A peer that has saved a later one uses that.
    pub secret: [u8; 32],
    /// How many nodes keep each chunk.
    pub copies: usize,
}

impl Network {
    /// How many nodes around an address are searched for it. The spare ones stand in for failed holders.
    #[doc(hidden)]
    pub fn reach(&self) -> usize {
        (2 * self.copies).max(8) + 1
    }
}

/// A network's secret, with its place among those that the network has had.
#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Secret {
    /// 0 for the founder's, and higher after each change.
    pub epoch: u64,
    /// As in [`Network::secret`].
    pub bytes: [u8; 32],
}

impl Secret {
    /// The secret of that epoch.
    pub fn new(epoch: u64, bytes: [u8; 32]) -> Secret {
        Secret { epoch, bytes }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secret").field("epoch", &self.epoch).finish_non_exhaustive()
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
    /// Bytes a second for pull-sync and unasked repair.
    pub repair_rate: u64,
    /// Bytes a second for the scrub. 0 turns it off.
    pub scrub_rate: u64,
    /// Whether it watches files and rebuilds what they lose. Off only to measure what that is worth.
    pub unasked_repair: bool,
    /// Whether it stores nothing for others. It then has members relay all its requests, and needs no inbound link.
    pub light: bool,
    /// The secret of a ticket given at this start. Unless it is superseded, it is used in place of the saved one, and
    /// replaces that once a member has proved it too.
    pub ticket_secret: Option<Secret>,
}

/// No holder reclaims an open lease sooner than this after its last push.
pub const SHORTEST_LEASE_LIFE: Duration = Duration::from_secs(120);

// The slow rhythms follow the grace period, so that one setting suits both a testnet and a real network.
impl Settings {
    /// Between comparisons with the neighbours, if nothing calls for one: 10 minutes by default.
    #[doc(hidden)]
    pub fn sync_period(&self) -> Duration {
        self.graces(2, Duration::from_secs(30), Duration::from_secs(600))
    }

    /// Between checks of the watched files, if no loss is seen: an hour by default.
    #[doc(hidden)]
    pub fn watch_period(&self) -> Duration {
        self.graces(12, Duration::from_secs(60), DAY)
    }

    /// How long an open lease outlives its last push: an hour by default.
    #[doc(hidden)]
    pub fn lease_life(&self) -> Duration {
        self.graces(12, SHORTEST_LEASE_LIFE, 7 * DAY)
    }

    /// Between scrubs: a day by default.
    #[doc(hidden)]
    pub fn scrub_rest(&self) -> Duration {
        self.graces(288, Duration::from_secs(60), 7 * DAY)
    }

    /// From the start until background checks begin, so that a restart reads and moves nothing.
    #[doc(hidden)]
    pub fn warm_up(&self) -> Duration {
        self.graces(1, Duration::from_secs(5), Duration::from_secs(600))
    }

    fn graces(&self, count: u32, least: Duration, most: Duration) -> Duration {
        self.grace.saturating_mul(count).clamp(least, most)
    }
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            cache_bytes: 4 << 20,
            // Long enough for a reboot.
            grace: Duration::from_secs(300),
            // Long enough for a busy disk to sync.
            request_timeout: Duration::from_secs(10),
            // Half of a gigabit link.
            repair_rate: 50_000_000,
            // 86 GB a day, for a third of a percent of a core.
            scrub_rate: 1_000_000,
            unasked_repair: true,
            light: false,
            ticket_secret: None,
        }
    }
}
