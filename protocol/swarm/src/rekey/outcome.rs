//! How a change of the secret ends.

use serde::{Deserialize, Serialize};
use skep_coding::Overlay;

/// More would bury the advice that follows them.
const NAMED: usize = 8;

/// Who has the new secret, and who has not.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "schemas", derive(schemars::JsonSchema))]
#[non_exhaustive]
pub struct Rekeyed {
    /// The new secret's number.
    pub epoch: u64,
    /// The members that have it on disk, this one included.
    pub members: Vec<Overlay>,
    /// The members that did not say so, and need the new ticket.
    pub missed: Vec<Overlay>,
    /// Those that were shut out.
    pub excluded: Vec<Overlay>,
    /// How many light nodes were cut off. They need the new ticket too.
    pub light_nodes: usize,
}

/// Why the secret was not changed, or not everywhere.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RekeyError {
    /// It was asked of a light node.
    #[error("a light node cannot change the secret; run `skep rekey` on a member that stores")]
    Light,
    /// The node was to exclude itself.
    #[error("{0} is this node, which cannot shut itself out; run `skep rekey` on a member that stays")]
    Own(Overlay),
    /// More were to be excluded than this.
    #[error("at most {0} nodes can be shut out at once; stop and `skep forget` the others first")]
    TooMany(usize),
    /// No member knows a node that was to be excluded.
    #[error("no member has the overlay {0}; `skep peers` lists them")]
    Unknown(Overlay),
    /// The node has itself missed a change, and would only split off.
    #[error(
        "no member accepts this node's secret, so a new one would reach nobody; \
         start it with a ticket from `skep invite` on a member, or add --force to go on alone"
    )]
    Outdated,
    /// These members could not take a new secret.
    #[error(
        "some members run an older release, which cannot take a new secret: {}; \
         upgrade and start them, or name them after --without",
        list(.0)
    )]
    OldRelease(Vec<Overlay>),
    /// These members are linked only through a relay that is to be excluded.
    #[error(
        "some members can be reached only through a node that is to be shut out, and would stay with it: {}; first \
         add a member that can be dialled, or add --force and start each of them with the new ticket",
        list(.0)
    )]
    Stranded(Vec<Overlay>),
    /// Another change is under way at this member.
    #[error("another `skep rekey` is under way at {0}, so this one changed nothing; run it again when that has ended")]
    Busy(Overlay),
    /// An excluded node has a chunk that no reachable member has.
    #[error(
        "data would be lost: {holder} has chunks that no remaining member in reach has; {}run `skep leave` there \
         first, or add --force to accept the loss",
        start_first(.absent)
    )]
    WouldLose {
        /// The excluded node.
        holder: Overlay,
        /// Absent members that may have the chunk too.
        absent: Vec<Overlay>,
    },
    /// An excluded node that cannot be asked may have the last copies of some chunks.
    #[error(
        "data may be lost: {holder} cannot be asked from here what it stores, and part of its share is with no \
         remaining member that is in reach and in sync; {}start it and run `skep leave` there, or write it off with \
         `skep forget`, or add --force to accept the risk",
        start_first(.absent)
    )]
    MayLose {
        /// The excluded node.
        holder: Overlay,
        /// Absent members that share that part with it.
        absent: Vec<Overlay>,
    },
    /// Without this excluded follower, some block of a ledger cannot be had.
    #[error(
        "data would be lost: {0} follows a ledger of which the remaining followers in reach cannot give every block; \
         start or add followers until `skep ledger status` shows that it survives the loss, or add --force to accept it"
    )]
    LedgerNeeds(Overlay),
    /// This node could not take a step, and nothing has changed.
    #[error("the secret is unchanged, because this node cannot go on: {0}")]
    Failed(String),
    /// The others have switched, and this node only until it stops.
    #[error(
        "the secret has changed, but this node cannot save it; check its disk, and keep the ticket from `skep invite` \
         for its next start"
    )]
    Unsaved,
    /// Two changes crossed, and these members took the other.
    #[error(
        "another `skep rekey` ran at the same time, and these members took its secret instead: {}; run this one \
         again, and start those that should stay with the ticket that it prints",
        list(.0)
    )]
    Split(Vec<Overlay>),
}

fn list(overlays: &[Overlay]) -> String {
    let named = overlays.iter().take(NAMED).map(Overlay::to_string).collect::<Vec<_>>().join(", ");
    match overlays.len().saturating_sub(NAMED) {
        0 => named,
        more => format!("{named} and {more} more"),
    }
}

fn start_first(absent: &[Overlay]) -> String {
    if absent.is_empty() { String::new() } else { format!("start the absent members ({}), or ", list(absent)) }
}
