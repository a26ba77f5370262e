//! The links that are open, so that those which may have died unnoticed can be made to prove otherwise.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::sleep;

use super::Hub;
use super::link::Shared;

const PROOF_WAIT: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct OpenLinks(Mutex<Vec<Weak<Shared>>>);

impl OpenLinks {
    pub fn insert(&self, link: &Arc<Shared>) {
        let mut links = self.0.lock();
        links.retain(|link| link.upgrade().is_some_and(|link| !link.closed.is_cancelled()));
        links.push(Arc::downgrade(link));
    }
}

/// Pings the trusted links that are `doubted`, and closes those that stay silent. Left alone, they would take half a minute.
pub(super) fn challenge(hub: &Hub, doubted: impl Fn(&Shared) -> bool) {
    let mut links: Vec<Arc<Shared>> = hub.links.0.lock().iter().filter_map(Weak::upgrade).collect();
    links.retain(|link| link.trusted.is_cancelled() && doubted(link));
    if links.is_empty() {
        return;
    }
    links.iter().for_each(|link| link.probe());
    hub.tasks.spawn(hub.stop.clone().run_until_cancelled_owned(async move {
        sleep(PROOF_WAIT).await;
        for link in links {
            let gauge = link.pulse.lock().gauge(link.version);
            let patience = PROOF_WAIT / 2 + gauge.round_trip.unwrap_or_default() * 4;
            if gauge.unanswered_since.is_some_and(|since| since.elapsed() > patience) {
                link.close();
            }
        }
    }));
}
