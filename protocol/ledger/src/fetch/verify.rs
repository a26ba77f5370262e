//! Reads the whole chain back, checking every block and every follower's fragments.

use std::sync::Arc;

use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::draw::Breadth;
use crate::error::Result;
use crate::intake::Intake;
use crate::signed::Position;
use crate::state::Ledger;
use crate::{BlockHash, Liar};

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

impl Ledger {
    pub async fn verify(self: &Arc<Self>, progress: &mut (dyn FnMut(&Verified) + Send)) -> Result<Verified> {
        self.census().await;
        self.check_unforked()?;
        let head = self.latest();
        let last = self.charter.split(head.end.offset).0;
        let mut intake = Intake::new(self.charter, Position::start(&self.charter));
        let mut verified = Verified { chain_bytes: head.end.chain_bytes(), ..Verified::default() };
        let mut groups =
            stream::iter(0..last).map(|number| self.draw_ahead(number, Breadth::Everyone)).buffered(self.window());
        // Whether a part of the block under way was decoded.
        let mut carried = false;
        for number in 0..=last {
            let (bytes, decoded) = match groups.next().await.transpose()? {
                Some(group) => (group.bytes, group.decoded),
                None => (self.tail(&head).await?, false),
            };
            let ended = intake.feed(self, number, bytes).await?.len() as u64;
            verified.decoded_blocks += if decoded { ended } else { ended.min(carried.into()) };
            carried = intake.checked.offset < self.charter.start_of(number + 1) && (decoded || (carried && ended == 0));
            (verified.blocks, verified.bytes) = (intake.checked.blocks, intake.checked.chain_bytes());
            verified.tip = (verified.blocks > 0).then_some(intake.checked.tip);
            verified.liars = self.liars.lock().list();
            progress(&verified);
        }
        if intake.checked != head.end {
            return Err(self.note_fork(head.end.blocks.saturating_sub(1), Some(head)).await);
        }
        self.check_unforked().map(|()| verified)
    }
}
