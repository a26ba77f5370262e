//! The best chain in some block files, in order.

use std::path::{Path, PathBuf};

use bitcoin::consensus::deserialize;
use bitcoin::{Block, Network};
use bytes::Bytes;

use super::ImportError;
use super::chain::{self, Record};
use super::file::{self, BlockFile, Key};
use super::scan::Scan;

/// How many blocks were found and left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Skipped {
    /// On a branch that lost.
    pub stale: u64,
    /// Not connected to the chain.
    pub orphaned: u64,
    /// Further copies of a block.
    pub duplicate: u64,
    /// Written only in part.
    pub cut_off: u64,
}

/// A chain of at least one block. It holds where the blocks lie, and reads each when asked.
pub struct BlockSource {
    files: Vec<(PathBuf, Key)>,
    /// By hash.
    records: Vec<Record>,
    /// Positions in `records`, first block to last.
    chain: Vec<u32>,
    /// For each record, its place in `chain`.
    indices: Vec<Option<u32>>,
    first_height: u64,
    skipped: Skipped,
}

impl BlockSource {
    /// Scans a `blocks` folder, a data directory with one in it, a `.dat` file, or an unframed `.raw` block.
    pub fn open(path: &Path) -> Result<BlockSource, ImportError> {
        let (paths, key) = file::locate(path)?;
        let mut scan = Scan::default();
        let mut files = Vec::new();
        for (number, path) in (0..).zip(paths) {
            let mut file = BlockFile::open(&path, key)?;
            match path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("raw")) {
                true => scan.add_unframed(&mut file)?,
                false => scan.add_framed(&mut file, number)?,
            }
            files.push((path.clone(), file.key));
        }
        let Scan { mut records, network, cut_off } = scan;
        let mut skipped = Skipped { cut_off, ..Skipped::default() };
        let chain = chain::choose(&mut records, &mut skipped, |record| open_file_of(&files, record)?.is_whole(record))?;
        let last = chain.len().checked_sub(1).ok_or_else(|| ImportError::NoBlocks { path: path.into() })?;
        records.shrink_to_fit();
        let mut indices = vec![None; records.len()];
        (0..).zip(&chain).for_each(|(index, position)| indices[*position as usize] = Some(index));
        let mut source = BlockSource { files, records, chain, indices, first_height: 0, skipped };
        if source.anchor() != [0; 32] {
            // The last block, because the chain may start before blocks stated their heights.
            let height = stated_height(&source.read(last)?, network);
            source.first_height = height.and_then(|height| height.checked_sub(last as u64)).unwrap_or(0);
        }
        Ok(source)
    }

    /// The hash of the block before the first, in internal byte order. Zeros if the first is a genesis.
    pub fn anchor(&self) -> [u8; 32] {
        self.records[self.chain[0] as usize].previous
    }

    /// The height of the first block, or 0 if the blocks do not tell.
    pub fn first_height(&self) -> u64 {
        self.first_height
    }

    /// The number of blocks.
    #[allow(clippy::len_without_is_empty, reason = "it is never empty")]
    pub fn len(&self) -> usize {
        self.chain.len()
    }

    /// The size of all blocks, without their frames.
    pub fn total_bytes(&self) -> u64 {
        self.chain.iter().map(|position| u64::from(self.records[*position as usize].length)).sum()
    }

    /// A block's hash, in internal byte order. Panics past the end.
    pub fn hash(&self, index: usize) -> [u8; 32] {
        self.records[self.chain[index] as usize].hash
    }

    /// Where a block lies in the chain.
    pub fn index_of(&self, hash: &[u8; 32]) -> Option<usize> {
        self.indices[chain::position(&self.records, hash)?].map(|index| index as usize)
    }

    /// Reads a block, and checks it.
    pub fn read(&self, index: usize) -> Result<Bytes, ImportError> {
        let position = self.chain.get(index).ok_or(ImportError::PastEnd { index, len: self.len() })?;
        let record = &self.records[*position as usize];
        open_file_of(&self.files, record)?.block(record).map(Bytes::from)
    }

    /// What was left out.
    pub fn skipped(&self) -> Skipped {
        self.skipped
    }
}

fn open_file_of<'a>(files: &'a [(PathBuf, Key)], record: &Record) -> Result<BlockFile<'a>, ImportError> {
    let (path, key) = &files[record.file as usize];
    BlockFile::open(path, *key)
}

/// The height in a block's coinbase, where BIP 34 demands one.
fn stated_height(bytes: &[u8], network: Option<Network>) -> Option<u64> {
    let block: Block = deserialize(bytes).ok().filter(|block: &Block| block.header.version.to_consensus() >= 2)?;
    // The crate's own reader misses heights up to 16, which are opcodes.
    let first = block.coinbase()?.input.first()?.script_sig.instructions_minimal().next()?.ok()?;
    let since = match network {
        None | Some(Network::Regtest) => 1,
        Some(network) => network.params().bip34_height,
    };
    u64::try_from(first.script_num()?).ok().filter(|height| *height >= u64::from(since))
}
