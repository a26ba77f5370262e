//! Tells the operator and the peers when this node's disk fails, and hands its share on after the grace period.
//!
//! Nothing is deleted for that, so a disk that recovers has only to catch up.

use std::sync::Arc;

use skep_host::DiskTrouble;
use skep_host::pace::until;
use tokio::time::Instant;

use super::{Condition, Membership};

pub(crate) fn trouble(membership: &Membership) -> Option<DiskTrouble> {
    let mut trouble = membership.host.disk.trouble()?;
    trouble.share_handed_on = membership.read(|table| table.condition.is_retired);
    Some(trouble)
}

pub(super) async fn publish_forever(membership: Arc<Membership>) {
    let mut was_troubled = false;
    let mut ailing_since = None;
    loop {
        let trouble = membership.host.disk.trouble();
        match &trouble {
            Some(trouble) if !was_troubled => {
                tracing::error!("{trouble}");
                // The other parts are most likely on the same disk.
                membership.host.disk.doubt_all();
            }
            None if was_troubled => tracing::info!("the disk works again"),
            _ => {}
        }
        was_troubled = trouble.is_some();

        let ailment = trouble.and_then(|trouble| trouble.chunks);
        ailing_since = ailment.map(|_| ailing_since.unwrap_or_else(Instant::now));
        let grace_end = ailing_since.and_then(|since| since.checked_add(membership.host.settings.grace));
        let is_retired = grace_end.is_some_and(|end| end <= Instant::now());
        publish(&membership, Condition { ailment, is_retired });
        match grace_end.filter(|_| !is_retired) {
            Some(end) => drop(until(end, &membership.host.disk.changed).await),
            None => membership.host.disk.changed.notified().await,
        }
    }
}

fn publish(membership: &Membership, condition: Condition) {
    let before = membership.read(|table| table.condition);
    if before == condition {
        return;
    }
    membership.update(|table, _| table.set_condition(condition));
    if condition.is_retired && !before.is_retired {
        tracing::warn!("the disk has not recovered in the grace period; handing this node's share on");
    }
    if condition.ailment.is_none() {
        membership.interrupted.emit(&());
    }
}
