//! The links that are open, so that those which may have died unnoticed can be made to prove otherwise.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::LinkState;
use crate::net::NetState;

const ANSWER_DEADLINE: Duration = Duration::from_secs(4);
const ROUND_TRIPS_ALLOWED: u32 = 4;

#[derive(Default)]
pub(crate) struct OpenLinks(Mutex<Vec<Weak<LinkState>>>);

impl OpenLinks {
    pub fn insert(&self, link: &Arc<LinkState>) {
        let mut links = self.0.lock();
        links.retain(|link| link.upgrade().is_some_and(|link| !link.closed.is_cancelled()));
        links.push(Arc::downgrade(link));
    }
}

/// Pings the trusted links that are `doubted`, and closes those that stay silent.
/// Left alone, they would take `Timing::silence` to end.
pub(crate) fn challenge(net: &NetState, doubted: impl Fn(&LinkState) -> bool) {
    let mut links: Vec<Arc<LinkState>> = net.links.0.lock().iter().filter_map(Weak::upgrade).collect();
    links.retain(|link| link.trusted.is_set() && doubted(link));
    if links.is_empty() {
        return;
    }
    links.iter().for_each(|link| link.probe());
    net.tasks.spawn(net.stop.clone().run_until_cancelled_owned(async move {
        sleep(ANSWER_DEADLINE).await;
        for link in links {
            let gauge = link.liveness.lock().gauge(link.version);
            // Less than the whole wait, since the ping may have left late, or other bytes have come since.
            let overdue = ANSWER_DEADLINE / 2 + gauge.round_trip.unwrap_or_default() * ROUND_TRIPS_ALLOWED;
            if gauge.unanswered_since.is_some_and(|since| since.elapsed() > overdue) {
                link.close();
            }
        }
    }));
}
