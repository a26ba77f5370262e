//! A ledger's format, and what can be decided about it without any I/O.

mod bitcoin;
mod charter;
mod heads;
mod kind;
mod retention;
mod safety;
mod signed;
mod stored;
#[cfg(test)]
pub(crate) mod testing;

pub use charter::Shape;
pub(crate) use charter::{Charter, LARGEST_COUNT};
pub(crate) use heads::Heads;
pub use kind::Kind;
pub(crate) use kind::Rule;
pub use retention::Keep;
pub(crate) use retention::Retention;
pub(crate) use safety::assess;
pub(crate) use signed::{Group, Head, Header, Position, Seal};
pub(crate) use stored::StoredPart;

pub use self::bitcoin::{
    BitcoinBlock, BitcoinFault, MAX_BITCOIN_BLOCK_BYTES, check_bitcoin_block, check_bitcoin_header,
};
