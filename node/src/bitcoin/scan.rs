//! Finds the records in block files: a network's magic, a length, and a block.

use bitcoin::Network;
use bitcoin::block::Header;
use bitcoin::consensus::deserialize;
use bitcoin::hashes::Hash;
use bitcoin::p2p::Magic;
use skep_protocol::ledger::{BitcoinFault, MAX_BITCOIN_BLOCK_BYTES, check_bitcoin_block, check_bitcoin_header};

use super::ImportError;
use super::chain::Record;
use super::file::{BlockFile, NO_KEY};

/// The magic and the length.
const FRAME_BYTES: usize = 8;
/// What it takes to recognise a record.
const START_BYTES: usize = FRAME_BYTES + Header::SIZE;
const SEARCH_BYTES: usize = 64 << 10;
/// A block that ends in so many zeros is read in full. A coinbase's witness and lock time make only 36.
const END_BYTES: usize = 40;

#[derive(Default)]
pub(super) struct Scan {
    pub records: Vec<Record>,
    pub network: Option<Network>,
    pub cut_off: u64,
}

impl Scan {
    /// Adds the records of a file. Drops the file's key if it turns out not to be XORed.
    pub fn add_framed(&mut self, file: &mut BlockFile, number: u32) -> Result<(), ImportError> {
        let mut next = first_record(file)?;
        while let Some((network, record)) = next {
            let expected = *self.network.get_or_insert(network);
            if network != expected {
                return Err(ImportError::MixedNetworks {
                    path: file.path.into(),
                    offset: record.offset,
                    found: network.to_string(),
                    expected: expected.to_string(),
                });
            }
            let end = record.offset + u64::from(record.length);
            let around = file.read(end - END_BYTES as u64, END_BYTES + START_BYTES)?;
            let (ending, after) = around.split_at(END_BYTES.min(around.len()));
            next = parse(after, end);
            // Space that was never written is zeros on disk, which read as the key.
            let unwritten =
                ending.iter().zip(end - END_BYTES as u64..).all(|(byte, at)| *byte == file.key[at as usize % 8]);
            // Reading every block would be slow. One that has its end, and a record right after it, is taken as whole.
            let looks_whole = next.is_some() && !unwritten && ending != [0; END_BYTES];
            if looks_whole || file.is_whole(&record)? {
                self.records.push(Record { file: number, ..record });
                if next.is_none() {
                    // The next record may have been cut off inside its header.
                    self.cut_off += u64::from(network_of(after).is_some());
                    next = search(file, end)?;
                }
            } else {
                self.cut_off += 1;
                // After a crash, Bitcoin Core may write on inside the torn record.
                next = search(file, record.offset)?;
            }
        }
        Ok(())
    }

    /// Takes a whole file for one block.
    pub fn add_unframed(&mut self, file: &mut BlockFile) -> Result<(), ImportError> {
        file.key = NO_KEY;
        let bytes = file.read(0, MAX_BITCOIN_BLOCK_BYTES + 1)?;
        let record = header_of(&bytes).ok_or(BitcoinFault::Malformed).and_then(|header| {
            let block = check_bitcoin_block(header.prev_blockhash.as_byte_array(), &bytes)?;
            Ok(Record::new(&header, block.hash, 0, bytes.len() as u32))
        });
        self.records.push(record.map_err(|fault| ImportError::Damaged { path: file.path.into(), offset: 0, fault })?);
        Ok(())
    }
}

type Found = Option<(Network, Record)>;

/// The first record, with the key or without it.
fn first_record(file: &mut BlockFile) -> Result<Found, ImportError> {
    let keys = [file.key, NO_KEY];
    for thorough in [false, true] {
        for key in keys {
            file.key = key;
            let found = if thorough { search(file, 0)? } else { parse(&file.read(0, START_BYTES)?, 0) };
            if found.is_some() {
                return Ok(found);
            }
        }
    }
    Ok(None)
}

fn search(file: &BlockFile, from: u64) -> Result<Found, ImportError> {
    for start in (from..file.length).step_by(SEARCH_BYTES) {
        let bytes = file.read(start, SEARCH_BYTES + START_BYTES - 1)?;
        if let Some(found) =
            bytes.windows(START_BYTES).zip(start..).find_map(|(start_bytes, at)| parse(start_bytes, at))
        {
            return Ok(Some(found));
        }
    }
    Ok(None)
}

/// The record whose frame lies at `at`. The proof of work tells it from garbage.
fn parse(start_bytes: &[u8], at: u64) -> Found {
    let network = network_of(start_bytes)?;
    let length = u32::from_le_bytes(*start_bytes[4..].first_chunk()?);
    let header = header_of(&start_bytes[FRAME_BYTES..])
        .filter(|_| (Header::SIZE..=MAX_BITCOIN_BLOCK_BYTES).contains(&(length as usize)))?;
    Some((network, Record::new(&header, check_bitcoin_header(&header).ok()?.hash, at + FRAME_BYTES as u64, length)))
}

fn network_of(bytes: &[u8]) -> Option<Network> {
    Network::from_magic(Magic::from_bytes(*bytes.first_chunk()?))
}

fn header_of(bytes: &[u8]) -> Option<Header> {
    deserialize(bytes.get(..Header::SIZE)?).ok()
}
