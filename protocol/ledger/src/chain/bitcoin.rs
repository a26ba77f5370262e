//! Whether bytes are the Bitcoin block that follows another. Scripts, amounts and the difficulty rule are not checked.

use bitcoin::block::Header;
use bitcoin::consensus::deserialize;
use bitcoin::hashes::Hash;
use bitcoin::{Block, Target, Transaction, merkle_tree};

/// No block within the weight limit is longer.
pub const MAX_BITCOIN_BLOCK_BYTES: usize = 4_000_000;
/// A day after segregated witness began on mainnet. Some earlier blocks have a commitment but no witness.
const WITNESS_UNIX_SECS: u32 = 1_503_626_400;
/// How the script of a witness commitment begins (BIP 141): `OP_RETURN`, a push of 36 bytes, and four fixed ones.
const COMMITMENT_TAG: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// What a checked block says of itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BitcoinBlock {
    /// In internal byte order, the reverse of how it is shown.
    pub hash: [u8; 32],
    /// The time that its miner gave it.
    pub unix_secs: u32,
}

/// Why bytes are not the next block.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BitcoinFault {
    #[error("it is longer than the {MAX_BITCOIN_BLOCK_BYTES} bytes that a block can have")]
    TooLong,
    #[error("it does not parse as one whole block")]
    Malformed,
    #[error("it does not follow the block before it")]
    Link,
    #[error("its target is zero, negative or too large")]
    Target,
    #[error("its hash does not meet its target")]
    Work,
    #[error("its first transaction is not a coinbase")]
    Coinbase,
    #[error("its transactions do not match its Merkle root")]
    MerkleRoot,
    #[error("it repeats a transaction")]
    RepeatedTransaction,
    #[error("its witnesses do not match its commitment")]
    Witness,
}

/// Checks a header's proof of work against its own target.
pub fn check_bitcoin_header(header: &Header) -> Result<BitcoinBlock, BitcoinFault> {
    let [exponent, mantissa @ ..] = header.bits.to_consensus().to_be_bytes();
    let zeros = mantissa.iter().take_while(|byte| **byte == 0).count();
    // The mantissa's top bit is a sign. The crate would let a target that overflows 32 bytes wrap around.
    if mantissa[0] >= 0x80 || usize::from(exponent) > 32 + zeros || header.target() == Target::ZERO {
        return Err(BitcoinFault::Target);
    }
    let hash = header.validate_pow(header.target()).map_err(|_| BitcoinFault::Work)?;
    Ok(BitcoinBlock { hash: hash.to_byte_array(), unix_secs: header.time })
}

/// Checks the link to `previous` (in internal byte order), the proof of work, the Merkle root and the witnesses.
pub fn check_bitcoin_block(previous: &[u8; 32], bytes: &[u8]) -> Result<BitcoinBlock, BitcoinFault> {
    if bytes.len() > MAX_BITCOIN_BLOCK_BYTES {
        return Err(BitcoinFault::TooLong);
    }
    let header: Header =
        bytes.get(..Header::SIZE).and_then(|bytes| deserialize(bytes).ok()).ok_or(BitcoinFault::Malformed)?;
    if header.prev_blockhash.as_byte_array() != previous {
        return Err(BitcoinFault::Link);
    }
    let checked = check_bitcoin_header(&header)?;
    let block: Block = deserialize(bytes).map_err(|_| BitcoinFault::Malformed)?;
    let coinbase = block.txdata.first().filter(|first| first.is_coinbase()).ok_or(BitcoinFault::Coinbase)?;
    let mut ids: Vec<_> = block.txdata.iter().map(|transaction| transaction.compute_txid().to_raw_hash()).collect();
    if merkle_tree::calculate_root(ids.iter().copied()) != Some(header.merkle_root.to_raw_hash()) {
        return Err(BitcoinFault::MerkleRoot);
    }
    // The tree pads a level by repeating its end, so repeated transactions can leave the root as it was.
    ids.sort_unstable();
    if ids.windows(2).any(|pair| pair[0] == pair[1]) {
        return Err(BitcoinFault::RepeatedTransaction);
    }
    // The crate passes a block whose witnesses were all stripped.
    let stripped = header.time >= WITNESS_UNIX_SECS && has_commitment(coinbase) && coinbase.input[0].witness.is_empty();
    if stripped || !block.check_witness_commitment() {
        return Err(BitcoinFault::Witness);
    }
    Ok(checked)
}

fn has_commitment(coinbase: &Transaction) -> bool {
    let mut scripts = coinbase.output.iter().map(|output| output.script_pubkey.as_bytes());
    scripts.any(|script| script.len() >= COMMITMENT_TAG.len() + 32 && script.starts_with(&COMMITMENT_TAG))
}
