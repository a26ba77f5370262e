//! An owner asks its followers for their heads before it appends. `HeadCertainty` decides when it has heard enough.

use std::sync::Arc;

use crate::{Ledger, LedgerError, Result, gossip};

/// Silent followers that a refusal names.
const MOST_NAMED: usize = 3;

/// Returns whether the owner is sure of its head afterwards.
async fn ask_followers(ledger: &Arc<Ledger>) -> Result<bool> {
    if !ledger.is_owned() {
        return Err(LedgerError::Refused("only the node that made a ledger can add to it; run this there".into()));
    }
    gossip::first_poll(ledger).await;
    if !ledger.certainty.lock().is_sure() {
        // A search does not find those that are only on the record.
        ledger.followers.learn(ledger.silent_followers());
        gossip::poll(ledger).await;
    }
    Ok(ledger.certainty.lock().is_sure())
}

/// Fails unless this node owns the ledger, and has heard of every block that it may have signed.
pub(crate) async fn learn_own_head(ledger: &Arc<Ledger>) -> Result<()> {
    if ask_followers(ledger).await? {
        // A clone may have appended meanwhile, or this machine may be a snapshot with its memory.
        let live = ledger.followers.all().into_iter().filter_map(|(follower, stored)| stored.map(|_| follower));
        gossip::greet_all(ledger, live.collect()).await;
        return Ok(());
    }
    ledger.state.check_unforked()?;
    let silent = ledger.silent_followers();
    let names: Vec<_> = silent.iter().take(MOST_NAMED).map(|follower| follower.overlay.to_string()).collect();
    let cause = match silent.len() {
        0 => "it has reached no other member of the network since it started".into(),
        count => format!("{count} of its followers have not answered since it started ({})", names.join(", ")),
    };
    Err(LedgerError::Refused(format!(
        "this node cannot be sure that it has the ledger's last block: {cause}; start or reconnect them, or, if this \
         node was not restored from a backup or a snapshot, run `skep ledger unlock {}`",
        ledger.charter.id
    )))
}

/// Gives up on the followers that are silent.
pub(crate) async fn unlock(ledger: &Arc<Ledger>) -> Result<()> {
    if ask_followers(ledger).await? {
        return Ok(());
    }
    let silent = ledger.silent_followers();
    ledger.certainty.lock().make_sure(&silent);
    ledger.state.save().await
}
