//! What a table knows of one other node.

use std::sync::Arc;
use std::time::Duration;

use skep_coding::PeerRecord;
use skep_host::world::Underlay;
use skep_proto::wire::{self, Standing};
use tokio::time::Instant;

use super::stall::Stalls;
use super::{Condition, MemberChannel};

const FIRST_RETRY: Duration = Duration::from_millis(250);
/// A member that returns dials us, so retries matter only after a partition.
pub(super) const USUAL_RETRY: Duration = Duration::from_secs(30);
/// Reached by a member that has been away for eight times as long.
const LONGEST_RETRY: Duration = Duration::from_secs(900);

pub(crate) struct Member {
    /// Checked, and kept in the form in which it is passed on.
    pub record: wire::PeerRecord,
    /// Oldest first.
    pub(super) channels: Vec<Arc<MemberChannel>>,
    /// `None` while it is linked, or has been heard of and not yet tried.
    pub down_since: Option<Instant>,
    /// What it last said of itself.
    pub standing: Standing,
    /// What this node has seen of its disk.
    pub(super) stalls: Stalls,
    pub(super) dialling: bool,
    pub(super) failures: u32,
    pub(super) next_dial: Instant,
    pub(super) banned_until: Option<Instant>,
}

impl Member {
    pub(super) fn new(record: wire::PeerRecord, down_since: Option<Instant>, now: Instant) -> Member {
        Member {
            record,
            channels: Vec::new(),
            down_since,
            standing: Standing::default(),
            stalls: Stalls::default(),
            dialling: false,
            failures: 0,
            next_dial: now,
            banned_until: None,
        }
    }

    pub fn underlays(&self) -> Vec<Underlay> {
        PeerRecord::decode_underlays(&self.record.underlay).unwrap_or_default()
    }

    pub fn timestamp(&self) -> u64 {
        self.record.timestamp as u64
    }

    pub fn channel(&self) -> Option<&Arc<MemberChannel>> {
        self.channels.last()
    }

    /// The length of the prefix inside which it wants to know everyone.
    pub fn depth(&self) -> usize {
        self.standing.depth as usize
    }

    pub fn condition(&self) -> Condition {
        Condition::of(&self.standing).or(self.stalls.condition())
    }

    /// An ailing member says so too, for the sake of version 1.
    pub fn is_leaving(&self) -> bool {
        self.standing.leaving && Condition::of(&self.standing).ailment.is_none()
    }

    pub(super) fn is_untried(&self) -> bool {
        self.channels.is_empty() && self.down_since.is_none()
    }

    /// Whether it is likely to be linked soon, if it is not already.
    pub(super) fn is_promising(&self) -> bool {
        self.down_since.is_none() || (self.dialling && self.failures == 0)
    }

    pub(super) fn back_off(&mut self, now: Instant) {
        let longest = (now.duration_since(*self.down_since.get_or_insert(now)) / 8).clamp(USUAL_RETRY, LONGEST_RETRY);
        self.next_dial = now + (FIRST_RETRY * (1 << self.failures.min(16))).min(longest);
        self.failures = self.failures.saturating_add(1);
    }
}
