//! Hash-linked chains of blocks.

mod bitcoin;

pub use self::bitcoin::{
    BitcoinBlock, BitcoinFault, MAX_BITCOIN_BLOCK_BYTES, check_bitcoin_block, check_bitcoin_header,
};
