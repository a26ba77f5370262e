//! Gives up a member that has vanished without closing, soon enough that an upload hardly waits for it.
//!
//! A link that is closed wrongly costs little while others can stand in. So that is done only then, and only if those
//! others are heard: otherwise it is this node that has lost its connection, and waiting is the best that it can do.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use skep_host::patience;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::Membership;

const TICK: Duration = Duration::from_millis(200);
/// Long enough for TCP to send a lost packet three times over.
const SILENCE: Duration = Duration::from_millis(1500);

/// While one exists, an upload is waiting.
pub(crate) struct Urgent {
    _count: Arc<()>,
}

#[derive(Default)]
pub(super) struct Urgency {
    count: Arc<()>,
    began: Notify,
    since: Mutex<Option<Instant>>,
}

impl Urgency {
    pub fn begin(&self) -> Urgent {
        if !self.is_on() {
            *self.since.lock() = Some(Instant::now());
        }
        let urgent = Urgent { _count: self.count.clone() };
        self.began.notify_one();
        urgent
    }

    pub fn since(&self) -> Option<Instant> {
        self.since.lock().filter(|_| self.is_on())
    }

    fn is_on(&self) -> bool {
        Arc::strong_count(&self.count) > 1
    }
}

pub(super) async fn watch(membership: Arc<Membership>) {
    let urgency = &membership.urgency;
    loop {
        if !urgency.is_on() {
            urgency.began.notified().await;
        }
        sleep(TICK).await;
        if urgency.is_on() {
            look(&membership);
        }
    }
}

fn look(membership: &Membership) {
    let view = membership.view();
    let mut silent = Vec::new();
    let mut heard = usize::from(!view.light && !view.here().full && !view.here().is_ailing());
    for node in &view.nodes {
        let Some(channel) = node.channel() else { continue };
        let Some(gauge) = channel.link.gauge() else { continue };
        let patience = patience::for_load(gauge.load);
        let silence = SILENCE.max(patience::for_distance(&gauge));
        // On a slow link, pings would take room and prove nothing.
        if gauge.heard.elapsed() >= TICK + patience {
            channel.link.probe();
        }
        if gauge.unanswered_since.is_some_and(|since| since.elapsed() > silence + patience) {
            silent.push(channel);
        } else if gauge.heard.elapsed() < silence / 2 + patience && !node.full && !node.leaving && !node.is_ailing() {
            heard += 1;
        }
    }
    // Its own store alone does not show that this node can still reach anyone.
    let needed = view.required_copies().max(1 + usize::from(!view.light));
    if heard >= needed {
        for channel in silent {
            tracing::info!(member = %channel.overlay, "a member has stopped answering; passing over it");
            membership.read(|table| table.close_links(&channel.overlay));
        }
    }
}
