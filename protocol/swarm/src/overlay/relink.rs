//! Lets a transfer outlast a dropped link. A new address, a rebooted router or another Wi-Fi ends links that are soon back.

use std::time::Duration;

use futures::FutureExt;
use futures::future::join_all;
use tokio::time::{Instant, timeout_at};

use super::{Membership, news};

/// Time for a few dials, through a relay too.
const PATIENCE: Duration = Duration::from_secs(8);
/// Time for a disk that is only spinning up, or working off a backlog.
const STALL_PATIENCE: Duration = Duration::from_secs(30);
/// A link that drops again and again must not hold a transfer for ever.
const MOST_RETRIES: u32 = 3;

/// Says whether work that has failed for want of some member is worth another try.
pub(crate) struct Relink {
    /// A member that was down before this is not waited for.
    began: Instant,
    tried: Instant,
    retries: u32,
}

impl Relink {
    pub fn new(began: Instant) -> Relink {
        Relink { began, tried: began, retries: 0 }
    }

    pub fn note_progress(&mut self) {
        self.retries = 0;
    }

    /// Waits for the members that were lost during the work, and returns whether there is a new link since the last try.
    pub async fn wait(&mut self, membership: &Membership) -> bool {
        if self.retries == MOST_RETRIES {
            return false;
        }
        // A real link can be dead without having ended, and is dialled again only once it has.
        let view = membership.view();
        let doubtful = view.channels().filter(|channel| channel.is_suspect() && channel.link.gauge().is_some());
        join_all(doubtful.map(|channel| news::answers(channel))).await;

        let has_recovered = self.wait_for_disks(membership).await;
        let deadline = Instant::now() + PATIENCE;
        let mut changes = membership.outdated.subscribe();
        loop {
            // A request fails a moment before the table hears that its link has ended.
            let is_closing = membership.view().channels().any(|channel| channel.link.closed().now_or_never().is_some());
            let last_loss = membership.read(|table| {
                table.members.values().filter_map(|member| member.down_since).filter(|since| *since > self.began).max()
            });
            let Some(until) = is_closing.then_some(deadline).or(last_loss.map(|at| at + PATIENCE)) else { break };
            if timeout_at(until.min(deadline), changes.changed()).await.is_err() {
                break;
            }
        }
        self.retries += 1;
        let tried = std::mem::replace(&mut self.tried, Instant::now());
        has_recovered || membership.view().channels().any(|channel| channel.opened > tried)
    }

    /// Waits for the disks that stopped answering during the work, and returns whether they all answer again.
    async fn wait_for_disks(&self, membership: &Membership) -> bool {
        let last_stall = || {
            let stalls = membership.read(|table| table.members.values().filter_map(|it| it.stalls.since()).max());
            stalls.filter(|since| *since > self.began)
        };
        let mut changes = membership.outdated.subscribe();
        let Some(since) = last_stall() else { return false };
        while last_stall().is_some() {
            if timeout_at(since + STALL_PATIENCE, changes.changed()).await.is_err() {
                return false;
            }
        }
        true
    }
}
