//! Reads this node's part again and again, a group at a time, to find damage before the part is needed.

use std::sync::Arc;

use skep_host::fields::Fields;
use skep_host::sweep::{Step, Sweep};

use super::repair::repair_index;
use crate::local::SCRUBS;
use crate::{Keep, Ledger};

/// A seal's signature costs as much to check as some tens of kilobytes.
const LEAST_STEP_BYTES: u64 = 32 << 10;

pub(super) async fn scrub_forever(ledger: &Arc<Ledger>) {
    let sweep = Sweep { host: &ledger.host, shelf: SCRUBS, key: ledger.charter.id.as_bytes() };
    sweep.scrub_forever(|cursor| async move { Ok(step(ledger, Fields(&cursor).u64().unwrap_or(0)).await) }).await;
}

/// Checks one group, or the tail. After that it checks the index, and ends the pass.
async fn step(ledger: &Arc<Ledger>, group: u64) -> Option<Step> {
    let Some(stored) = ledger.state.stored().filter(|stored| group <= stored.groups) else {
        let _writing = ledger.files.lock().await;
        if let Err(error) = repair_index(ledger).await {
            tracing::debug!(ledger = %ledger.charter.id, %error, "cannot repair the index");
        }
        return None;
    };
    if !ledger.storage.is_intact(&stored, group).await {
        ledger.state.note_damage(group..group + 1);
    }
    let bytes = match stored.retention.at(group) {
        Keep::Full => ledger.charter.shape.group_bytes(),
        Keep::Fragments(rows) => (rows * ledger.charter.shape.fragment_bytes()) as u64,
    };
    // With a ninth byte, or the sweep would take it for the time of the next pass.
    let cursor = [&(group + 1).to_be_bytes()[..], &[0]].concat();
    Some(Step { cursor, bytes: bytes.max(LEAST_STEP_BYTES) })
}
