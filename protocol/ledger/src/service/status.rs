//! A ledger's state at a glance.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use skep_coding::Owner;

use crate::chain::assess;
use crate::{BlockHash, Keep, Kind, Ledger, LedgerId, Liar, gossip};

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

pub(super) async fn reach(ledger: &Arc<Ledger>) -> Reach {
    gossip::poll(ledger).await;
    // What a disk cannot even list is not within reach.
    let own = ledger.files.disk_bytes().await.ok().and_then(|_| ledger.state.stored());
    let charter = ledger.charter;
    let head = ledger.state.latest();
    let parts = ledger.parts(own);
    // After a fork, nobody can tell whose fragments belong together.
    let is_unforked = ledger.state.check_unforked().is_ok();
    let followers = parts.len();
    let full_followers = parts.iter().filter(|(_, stored)| stored.is_full_copy()).count();
    let safety = ledger.host.offload(move || assess(&charter, &head, &parts, |_| true)).await;
    let recoverable = is_unforked && safety.lost.is_none();
    let survives_followers = if is_unforked { safety.survives } else { 0 };
    Reach { followers, full_followers, fragments: safety.fragments, recoverable, survives_followers }
}

pub(super) async fn status(ledger: &Ledger, reach: Option<Reach>) -> LedgerStatus {
    let Ledger { charter, state, files, .. } = ledger;
    let disk_bytes = files.disk_bytes().await;
    let failure = disk_bytes.clone().err().or(files.failure()).or(state.failed_commit());
    let (stored, heads) = state.snapshot();
    let stored = stored.as_ref();
    let end = heads.latest.end;
    LedgerStatus {
        id: charter.id,
        kind: charter.kind,
        k: charter.shape.k(),
        group_bytes: charter.shape.group_bytes(),
        owner: charter.owner.owner(),
        is_owner: ledger.is_owned(),
        keep: stored.map(|stored| stored.retention.newest()),
        keep_oldest: stored.map(|stored| stored.retention.at(0)),
        first_height: charter.first_height,
        height: stored.and_then(|stored| stored.checked.height(charter)),
        latest_height: end.height(charter),
        tip: (end.blocks > 0).then_some(end.tip),
        caught_up: stored.is_some_and(|stored| stored.has_reached(&heads.latest)),
        chain_bytes: end.chain_bytes(),
        disk_bytes: disk_bytes.unwrap_or(0),
        reach,
        liars: ledger.liars.list(),
        fork_height: heads.fork_height,
        trouble: state.trouble().or(failure.map(Into::into)).map(|error| error.to_string()),
        damaged_groups: stored.map_or(0, |stored| stored.damaged.end.saturating_sub(stored.damaged.start)),
    }
}
