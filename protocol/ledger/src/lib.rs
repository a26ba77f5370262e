//! Low-storage ledgers: a chain of blocks, of which each follower keeps a few random combinations.
//!
//! [`Ledgers`] is the way in. A ledger's owner signs it, its followers check and code it, and any member can read it.

// Each of these uses only those above it:
//
// chain      the format, and the decisions that need no I/O
// followers  who else follows a ledger, what each has, and who has lied
// local      this node's part: its files, and its note in the notebook
// ledger     one ledger's parts, put together
// gossip     greeting the other followers, which spreads heads and finds forks
// fetch      getting groups, tails and blocks back from whoever has them
// update     changing this node's part: appending, catching up, repairing, resizing
// service    all the ledgers, for the driver and for peers
mod chain;
mod error;
mod fetch;
mod followers;
mod gossip;
mod ledger;
mod local;
mod names;
mod service;
mod tasks;
mod update;

pub use chain::{
    BitcoinBlock, BitcoinFault, Keep, Kind, MAX_BITCOIN_BLOCK_BYTES, Shape, check_bitcoin_block, check_bitcoin_header,
};
pub use error::LedgerError;
pub use fetch::{Block, BlockInfo, Verified};
pub use followers::Liar;
#[doc(hidden)]
pub use local::FOLLOWED;
pub use names::{BlockHash, BlockName, LedgerId, ParseNameError};
pub use service::{LedgerStatus, Ledgers, Reach};
pub use update::{Appender, Blocks};

use crate::error::Result;
use crate::ledger::Ledger;
use crate::names::sha256;
