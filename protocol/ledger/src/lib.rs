//! Low-storage ledgers: a chain of blocks, of which each follower keeps a few random combinations.
//!
//! [`Ledgers`] is the way in. A ledger's owner signs it, its followers check and code it, and any member can read it.

mod append;
mod archive;
mod bitcoin;
mod charter;
mod circle;
mod draw;
mod error;
mod follow;
mod harvest;
mod holdings;
mod intake;
mod kind;
mod liars;
mod library;
mod mend;
mod names;
mod providers;
mod read;
mod reliance;
mod resize;
mod safety;
mod serve;
mod service;
mod signed;
mod state;
mod status;
mod tail;
mod verify;
mod witnesses;

pub use append::Appender;
pub use charter::Shape;
pub use error::LedgerError;
pub use holdings::Keep;
pub use kind::Kind;
pub use liars::Liar;
pub(crate) use library::Library;
pub use names::{BlockHash, BlockName, LedgerId, ParseNameError};
pub use read::{Block, BlockInfo};
pub use resize::Blocks;
pub use service::Ledgers;
#[doc(hidden)]
pub use state::FOLLOWED;
pub use status::{LedgerStatus, Reach};
pub use verify::Verified;

pub use self::bitcoin::{
    BitcoinBlock, BitcoinFault, MAX_BITCOIN_BLOCK_BYTES, check_bitcoin_block, check_bitcoin_header,
};
