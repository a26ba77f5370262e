//! Why something could not be done with a ledger.

use skep_host::world::StoreError;

use crate::{BlockName, LedgerId};

/// Why something could not be done with a ledger.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum LedgerError {
    /// No follower answered.
    #[error("no running node follows the ledger {0}; check the id, or start one of its followers")]
    Unknown(LedgerId),
    /// A number is out of range, or this node is in no state to do that. The text says which, and what to do.
    #[error("{0}")]
    Refused(String),
    /// The ledger has no such block.
    #[error("the ledger has no block {name}; {}", heights(.first_height, .blocks))]
    NoBlock {
        /// What was asked for.
        name: BlockName,
        /// The height of its first block.
        first_height: u64,
        /// How many it has.
        blocks: u64,
    },
    /// The followers that answered have too little.
    #[error(
        "too few fragments of group {group}: found {found}, and {needed} are needed; start more of the ledger's \
         followers"
    )]
    TooFewFragments {
        /// Which group.
        group: u64,
        /// The independent fragments that were found.
        found: usize,
        /// The ledger's k.
        needed: usize,
    },
    /// Enough fragments came, but too many were wrong.
    #[error(
        "found {found} fragments of group {group}, but no {needed} of them that give the right hash; some followers \
         lie, so start more of the honest ones"
    )]
    TooManyLies {
        /// Which group.
        group: u64,
        /// The fragments that were found, right or wrong.
        found: usize,
        /// The ledger's k.
        needed: usize,
    },
    /// The block is in a group that is not yet full, or nobody said where it is.
    #[error("no running follower has {0}; start the ledger's owner, or a follower that had caught up")]
    Unreachable(&'static str),
    /// A block does not follow its predecessor.
    #[error("block {height} is not valid: {fault}")]
    Invalid {
        /// Where it would stand.
        height: u64,
        /// What is wrong with it.
        fault: String,
    },
    /// The owner has signed two histories.
    #[error(
        "the ledger's owner has signed two histories, which differ at or before block {height}; this node keeps what \
         it has and takes no more"
    )]
    Forked {
        /// The two histories differ here, if not before.
        height: u64,
    },
    /// Deleting would leave too little.
    #[error(
        "that would make blocks unrecoverable: {found} independent fragments of group {group} would be within reach, \
         and {needed} are needed; add followers first, or use --force"
    )]
    WouldLose {
        /// The first group at risk.
        group: u64,
        /// What would be left of it.
        found: usize,
        /// The ledger's k.
        needed: usize,
    },
    /// The evidence proves nothing.
    #[error("the evidence proves nothing: {0}")]
    BadEvidence(&'static str),
    /// The block's bytes did not all arrive.
    #[error("the block could not be read: {0}")]
    Input(String),
    /// The node is stopping.
    #[error("the node is stopping")]
    Stopped,
    /// The disk is full or failing.
    #[error(transparent)]
    Store(#[from] StoreError),
}

fn heights(first: &u64, blocks: &u64) -> String {
    match blocks {
        0 => "it is empty".into(),
        _ => format!("its heights are {first} to {}", first + blocks - 1),
    }
}

pub(crate) type Result<T, E = LedgerError> = std::result::Result<T, E>;
