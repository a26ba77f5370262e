//! The task that follows one ledger: it catches up and repairs when woken, stays known to the others, and scrubs.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use skep_host::pace::back_off;
use tokio::time::{sleep, timeout};

use super::catch_up::catch_up;
use super::repair::repair;
use super::scrub::scrub_forever;
use crate::local::SCRUBS;
use crate::{Ledger, LedgerError, gossip};

/// It announces itself and compares heads with a few others after the first pause, and then ever less often.
const FIRST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST: Duration = Duration::from_secs(120);
/// Between looks at a disk that was full or failing.
const DISK_PAUSE: Duration = Duration::from_secs(2);

/// Runs for as long as the node follows the ledger.
pub(crate) async fn run_follower(ledger: Arc<Ledger>) {
    ledger.members.ready().await;
    tokio::select! {
        biased;
        () = ledger.state.until_unfollowed() => {}
        () = keep_up(&ledger) => {}
        () = stay_known(&ledger) => {}
        () = scrub_forever(&ledger) => {}
    }
    // The last commit has removed it, but the scrub may have saved it again while that was being written.
    let _ = ledger.host.notebook.set(SCRUBS, ledger.charter.id.as_bytes(), None).await;
}

async fn keep_up(ledger: &Arc<Ledger>) {
    let state = &ledger.state;
    let mut failures = 0;
    loop {
        state.begin_attempt();
        let was_behind = !state.is_caught_up();
        let mut trouble = catch_up(ledger).await.err();
        if was_behind && trouble.is_none() {
            ledger.host.spawn(gossip::greet_a_few(ledger.clone()));
        }
        state.end_attempt(trouble.clone());
        trouble = repair(ledger).await.err().or(trouble);
        trouble = state.resolve_failed_commit().await.err().or(trouble);
        failures = trouble.as_ref().map_or(0, |_| failures + 1);
        match trouble {
            Some(error) => {
                tracing::debug!(ledger = %ledger.charter.id, %error, "cannot keep up");
                tokio::select! {
                    biased;
                    _ = timeout(back_off(failures, LONGEST_REST), state.woken()) => {}
                    () = disk_recovery(ledger), if matches!(error, LedgerError::Store(_)) => {}
                }
            }
            None if state.stored().is_some_and(|stored| !stored.damaged.is_empty()) => sleep(FIRST_REST).await,
            None => state.woken().await,
        }
    }
}

async fn stay_known(ledger: &Arc<Ledger>) {
    gossip::poll(ledger).await;
    let mut rest = FIRST_REST;
    let mut changes = ledger.members.changes(FIRST_REST / 2);
    loop {
        // A change of peers may be a change of the nodes that keep the announcements.
        rest = match timeout(rest, changes.next()).await {
            Ok(_) => FIRST_REST,
            Err(_) => LONGEST_REST.min(rest * 2),
        };
        gossip::search(ledger).await;
        gossip::greet_a_few(ledger.clone()).await;
    }
}

/// Returns when the disk has gained room for another group or has stopped failing, which makes a retry worthwhile. A
/// disk that looks fit all along is left to the back-off.
async fn disk_recovery(ledger: &Ledger) {
    let is_fit = || ledger.files.room() > ledger.charter.shape.group_bytes() && ledger.host.disk.trouble().is_none();
    while is_fit() {
        sleep(DISK_PAUSE).await;
    }
    while !is_fit() {
        sleep(DISK_PAUSE).await;
    }
}
