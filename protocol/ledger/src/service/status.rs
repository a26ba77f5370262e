//! A ledger's state at a glance.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use skep_coding::{Owner, PublicKey};

use crate::holdings::{Holdings, Keep};
use crate::safety::assess;
use crate::state::Ledger;
use crate::{BlockHash, Kind, LedgerId, Liar};

/// What this node has and knows of a ledger.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct LedgerStatus {
    /// Its id.
    pub id: LedgerId,
    /// What its blocks are.
    pub kind: Kind,
    /// How many independent fragments give a group back.
    pub k: usize,
    /// The size of a group.
    pub group_bytes: u64,
    /// The Ethereum address of the node that signs it.
    pub owner: Owner,
    /// Whether that is this node.
    pub is_owner: bool,
    /// What this node keeps of the newest groups, if it follows the ledger.
    pub keep: Option<Keep>,
    /// What it keeps of the oldest, which a shrink by age makes less.
    pub keep_oldest: Option<Keep>,
    /// The height of the first block.
    pub first_height: u64,
    /// The height of the last block that this node has checked.
    pub height: Option<u64>,
    /// The height of the last block that it has heard of.
    pub latest_height: Option<u64>,
    /// The hash of that block.
    pub tip: Option<BlockHash>,
    /// Whether it follows the ledger and has checked every block.
    pub caught_up: bool,
    /// The size of all the blocks.
    pub chain_bytes: u64,
    /// The space that the ledger takes on this node.
    pub disk_bytes: u64,
    /// What the followers have between them. `None` unless they were asked.
    pub reach: Option<Reach>,
    /// The followers that this node has caught lying. They count for nothing.
    pub liars: Vec<Liar>,
    /// Set if the owner has signed two histories, which differ at or before this height.
    pub fork_height: Option<u64>,
    /// Why this node is not catching up, or why its disk fails.
    pub trouble: Option<String>,
    /// The groups from the first to the last in which it has found damage that is not yet mended. They do not count.
    #[serde(default)]
    pub damaged_groups: u64,
}

/// What the followers that answered say that they have, this node included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Reach {
    /// How many they are.
    pub followers: usize,
    /// Those of them that keep everything.
    pub full_followers: usize,
    /// The fragments of the group that has the fewest. A whole copy counts as k.
    pub fragments: usize,
    /// Whether every block can be had now.
    pub recoverable: bool,
    /// Any this many followers can be lost.
    pub survives_followers: usize,
}

impl Ledger {
    /// The holdings of the others as last heard, and `own`.
    pub fn followers(&self, own: Option<Holdings>) -> Vec<(PublicKey, Holdings)> {
        let others = self.sources().into_iter().map(|(contact, holdings)| (contact.follower.key, holdings));
        others.chain(own.map(|holdings| (self.host.key.public(), holdings))).collect()
    }

    pub async fn reach(self: &Arc<Self>) -> Reach {
        self.census().await;
        // What a disk cannot even list is not within reach.
        let own = self.archive.disk_bytes().await.ok().and_then(|_| self.holdings());
        let (charter, head, followers) = (self.charter, self.latest(), self.followers(own));
        // After a fork, nobody can tell whose fragments belong together.
        let is_one = self.check_unforked().is_ok();
        self.host
            .offload(move || {
                let safety = assess(&charter, &head, &followers, |_| true);
                Reach {
                    followers: followers.len(),
                    full_followers: followers
                        .iter()
                        .filter(|(_, holdings)| holdings.keeping.newest == Keep::Full)
                        .count(),
                    fragments: safety.fragments,
                    recoverable: is_one && safety.lost.is_none(),
                    survives_followers: if is_one { safety.survives } else { 0 },
                }
            })
            .await
    }

    pub async fn status(&self, reach: Option<Reach>) -> LedgerStatus {
        let charter = &self.charter;
        let disk_bytes = self.archive.disk_bytes().await;
        let state = self.state.borrow().clone();
        let failure = disk_bytes.clone().err().or(self.archive.failure()).or(self.failed_commit.lock().clone());
        let (end, holdings) = (state.horizon.latest.end, state.holdings.as_ref());
        LedgerStatus {
            id: charter.id,
            kind: charter.kind,
            k: charter.shape.k(),
            group_bytes: charter.shape.group_bytes(),
            owner: charter.owner.owner(),
            is_owner: charter.owner == self.host.key.public(),
            keep: holdings.map(|holdings| holdings.keeping.newest),
            keep_oldest: holdings.map(|holdings| holdings.keeping.at(0)),
            first_height: charter.first_height,
            height: holdings.and_then(|holdings| holdings.checked.height(charter)),
            latest_height: end.height(charter),
            tip: (end.blocks > 0).then_some(end.tip),
            caught_up: state.is_caught_up(),
            chain_bytes: end.chain_bytes(),
            disk_bytes: disk_bytes.unwrap_or(0),
            reach,
            liars: self.liars.lock().list(),
            fork_height: state.horizon.fork_height,
            trouble: state.trouble.as_ref().map(ToString::to_string).or(failure.map(|error| error.to_string())),
            damaged_groups: holdings.map_or(0, |holdings| holdings.unsound.end.saturating_sub(holdings.unsound.start)),
        }
    }
}
