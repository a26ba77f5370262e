//! Notices that the machine has been suspended. Timers stand still then, so all that the node believes looks fresh.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::{Membership, news};

/// A link outlives a shorter sleep, and its peer's messages wait.
const SHORTEST_SLEEP_SECS: u64 = 20;

#[derive(Default)]
pub(super) struct Sleeps {
    last_look: Mutex<Option<Reading>>,
    woke: Notify,
}

struct Reading {
    timer: Instant,
    unix_secs: u64,
}

/// Must come before a belief is reported. A step of the system's clock looks the same, and costs one needless round.
pub(crate) fn notice_sleep(membership: &Membership) {
    let mut last_look = membership.sleeps.last_look.lock();
    let unix_secs = membership.host.unix_secs();
    let Some(last) = last_look.replace(Reading { timer: Instant::now(), unix_secs }) else { return };
    drop(last_look);
    let slept_secs = unix_secs.saturating_sub(last.unix_secs).saturating_sub(last.timer.elapsed().as_secs());
    if slept_secs >= SHORTEST_SLEEP_SECS {
        tracing::info!(secs = slept_secs, "the machine has slept, or its clock has jumped; catching up");
        membership.update(|table, _| table.events.sleeps += 1);
        membership.interrupted.emit(&());
        membership.sleeps.woke.notify_one();
    }
}

/// The peers have long closed their ends.
pub(super) async fn test_links_forever(membership: Arc<Membership>) {
    loop {
        membership.sleeps.woke.notified().await;
        let view = membership.view();
        futures::future::join_all(view.channels().map(|channel| news::answers(channel))).await;
    }
}
