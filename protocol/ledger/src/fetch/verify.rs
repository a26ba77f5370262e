//! Reads the whole chain back, checking every block and every follower's fragments.

use std::sync::Arc;

use futures::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::{Breadth, StreamChecker};
use crate::chain::Position;
use crate::{BlockHash, Ledger, Liar, Result, gossip};

/// What a verification has found so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Verified {
    /// The blocks that passed.
    pub blocks: u64,
    /// Those of them that were rebuilt from coded fragments, in whole or in part.
    pub decoded_blocks: u64,
    /// Their size.
    pub bytes: u64,
    /// The size of the whole chain.
    pub chain_bytes: u64,
    /// The hash of the last.
    pub tip: Option<BlockHash>,
    /// Every follower that this node has ever caught lying about the ledger.
    pub liars: Vec<Liar>,
}

pub(crate) async fn verify(ledger: &Arc<Ledger>, progress: &mut (dyn FnMut(&Verified) + Send)) -> Result<Verified> {
    let Ledger { charter, state, .. } = &**ledger;
    gossip::poll(ledger).await;
    state.check_unforked()?;
    let head = state.latest();
    let last = charter.group_of(head.end.offset);
    let mut checker = StreamChecker::new(*charter, Position::start(charter));
    let mut verified = Verified { chain_bytes: head.end.chain_bytes(), ..Verified::default() };
    let mut groups = super::groups(ledger, 0..last, Breadth::Everyone);
    // Whether a part of the block under way was decoded.
    let mut began_decoded = false;
    for number in 0..=last {
        let (bytes, decoded) = match groups.try_next().await? {
            Some(group) => (group.bytes, group.decoded),
            None => (super::tail(ledger, &head).await?, false),
        };
        let ended = checker.feed(ledger, number, bytes).await?.len() as u64;
        let checked = checker.checked();
        verified.decoded_blocks += if decoded { ended } else { ended.min(began_decoded.into()) };
        began_decoded = checked.offset < charter.start_of(number + 1) && (decoded || (began_decoded && ended == 0));
        verified.blocks = checked.blocks;
        verified.bytes = checked.chain_bytes();
        verified.tip = (checked.blocks > 0).then_some(checked.tip);
        verified.liars = ledger.liars.list();
        progress(&verified);
    }
    if checker.checked() != head.end {
        return Err(gossip::report_fork(ledger, head.end.blocks, Some(head)).await);
    }
    state.check_unforked().map(|()| verified)
}
