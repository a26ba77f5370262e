//! Picks the best chain from the records found.

use bitcoin::block::Header;
use bitcoin::hashes::Hash;
use bitcoin::{CompactTarget, Target};

use super::{ImportError, Skipped};

/// Where a block lies, and what its header says.
#[derive(Clone, Copy)]
pub(super) struct Record {
    pub hash: [u8; 32],
    pub previous: [u8; 32],
    /// Of the block, past its frame.
    pub offset: u64,
    pub length: u32,
    /// Its place in the list of files.
    pub file: u32,
    pub bits: CompactTarget,
}

impl Record {
    pub fn new(header: &Header, hash: [u8; 32], offset: u64, length: u32) -> Record {
        Record { hash, previous: header.prev_blockhash.to_byte_array(), offset, length, file: 0, bits: header.bits }
    }

    /// Nobody has found a hash whose work needs more than 128 bits.
    fn work(&self) -> u128 {
        u128::from_le_bytes(Target::from_compact(self.bits).to_work().to_le_bytes().as_chunks().0[0])
    }
}

/// Sorts `records` by hash, leaving one of each, and returns the positions of the best chain's blocks, first to last.
pub(super) fn choose(
    records: &mut Vec<Record>,
    skipped: &mut Skipped,
    is_whole: impl Fn(&Record) -> Result<bool, ImportError>,
) -> Result<Vec<u32>, ImportError> {
    records.sort_unstable_by_key(|record| (record.hash, record.file, record.offset));
    let mut kept = 0;
    for index in 0..records.len() {
        let record = records[index];
        // Only a block that has another copy is read here. Any other is read if it ends up as the tip.
        let repeated = kept > 0 && records[kept - 1].hash == record.hash;
        let has_another_copy = records.get(index + 1).is_some_and(|next| next.hash == record.hash);
        if repeated {
            skipped.duplicate += 1;
        } else if has_another_copy && !is_whole(&record)? {
            skipped.cut_off += 1;
        } else {
            records[kept] = record;
            kept += 1;
        }
    }
    records.truncate(kept);
    loop {
        let (chain, connected) = best(records);
        match chain.last() {
            Some(&tip) if !is_whole(&records[tip as usize])? => {
                records.remove(tip as usize);
                skipped.cut_off += 1;
            }
            _ => {
                skipped.stale = (connected - chain.len()) as u64;
                skipped.orphaned = (records.len() - connected) as u64;
                return Ok(chain);
            }
        }
    }
}

pub(super) fn position(records: &[Record], hash: &[u8; 32]) -> Option<usize> {
    records.binary_search_by(|record| record.hash.cmp(hash)).ok()
}

/// The chain with the most work, from a genesis if there is one, and how many blocks share its anchor.
fn best(records: &[Record]) -> (Vec<u32>, usize) {
    let parent = |index: &usize| position(records, &records[*index].previous);
    // The work up to each block, which is zero until it is known.
    let mut works = vec![0u128; records.len()];
    // The first block of each block's chain.
    let mut roots = vec![0u32; records.len()];
    let mut path = Vec::new();
    // The division is slow, and the target seldom changes.
    let mut last_work = None;
    // From each block it walks back to one whose work is known, and then adds up forwards.
    for start in 0..records.len() {
        let mut at = Some(start);
        while let Some(index) = at.filter(|index| works[*index] == 0) {
            path.push(index as u32);
            at = parent(&index);
        }
        while let Some(index) = path.pop() {
            let record = &records[index as usize];
            let known = last_work.filter(|(bits, _)| *bits == record.bits);
            let (_, work) = *last_work.insert(known.unwrap_or_else(|| (record.bits, record.work().max(1))));
            works[index as usize] = at.map_or(0, |parent| works[parent]).saturating_add(work);
            roots[index as usize] = at.map_or(index, |parent| roots[parent]);
            at = Some(index as usize);
        }
    }
    let anchor = |index: usize| records[roots[index] as usize].previous;
    // Of two with the same work, the one that was written first.
    let earliness = |index: usize| std::cmp::Reverse((records[index].file, records[index].offset));
    let tip = (0..records.len()).max_by_key(|index| (anchor(*index) == [0; 32], works[*index], earliness(*index)));
    let mut chain: Vec<u32> = std::iter::successors(tip, parent).map(|index| index as u32).collect();
    chain.reverse();
    (chain, (0..records.len()).filter(|index| Some(anchor(*index)) == tip.map(anchor)).count())
}
