//! Finds block files, and reads through their XOR key.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use skep_protocol::ledger::check_bitcoin_block;

use super::ImportError;
use super::chain::Record;

/// The byte at an offset of a file is XORed with the key's byte at that offset modulo 8.
pub(super) type Key = [u8; 8];
pub(super) const NO_KEY: Key = [0; 8];

pub(super) struct BlockFile<'a> {
    pub path: &'a Path,
    pub key: Key,
    pub length: u64,
    file: File,
}

impl<'a> BlockFile<'a> {
    pub fn open(path: &'a Path, key: Key) -> Result<BlockFile<'a>, ImportError> {
        let metadata = fs::metadata(path).map_err(ImportError::opening(path))?;
        // Opening a pipe would wait for ever.
        let file =
            if metadata.is_file() { File::open(path) } else { Err(io::Error::other("it is not a regular file")) };
        Ok(BlockFile { path, key, length: metadata.len(), file: file.map_err(ImportError::opening(path))? })
    }

    /// Fewer bytes only at the end of the file.
    pub fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>, ImportError> {
        let mut bytes = vec![0; self.length.saturating_sub(offset).min(length as u64) as usize];
        let failed = |cause| ImportError::Read { path: self.path.into(), offset, cause };
        self.file.read_exact_at(&mut bytes, offset).map_err(failed)?;
        if self.key != NO_KEY {
            // Turned so that it starts at `offset`, and applied a word at a time.
            let key = u64::from_le_bytes(self.key).rotate_right(offset as u32 % 8 * 8);
            let (words, rest) = bytes.as_chunks_mut();
            words.iter_mut().for_each(|word| *word = (u64::from_le_bytes(*word) ^ key).to_le_bytes());
            rest.iter_mut().zip(key.to_le_bytes()).for_each(|(byte, key)| *byte ^= key);
        }
        Ok(bytes)
    }

    /// The block of a record, checked.
    pub fn block(&self, record: &Record) -> Result<Vec<u8>, ImportError> {
        let bytes = self.read(record.offset, record.length as usize)?;
        let damaged = |fault| ImportError::Damaged { path: self.path.into(), offset: record.offset, fault };
        check_bitcoin_block(&record.previous, &bytes).map_err(damaged)?;
        Ok(bytes)
    }

    pub fn is_whole(&self, record: &Record) -> Result<bool, ImportError> {
        match self.block(record) {
            Err(ImportError::Damaged { .. }) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}

/// The block files that `path` stands for, oldest first, and the key beside them.
pub(super) fn locate(path: &Path) -> Result<(Vec<PathBuf>, Key), ImportError> {
    if !path.is_dir() {
        return Ok((vec![path.into()], read_key(&path.with_file_name("xor.dat"))?));
    }
    let folder = Some(path.join("blocks")).filter(|inner| inner.is_dir()).unwrap_or_else(|| path.into());
    let mut numbered = Vec::new();
    for entry in fs::read_dir(&folder).map_err(ImportError::opening(&folder))? {
        let path = entry.map_err(ImportError::opening(&folder))?.path();
        let number = || path.file_name()?.to_str()?.strip_prefix("blk")?.strip_suffix(".dat")?.parse::<u32>().ok();
        numbered.extend(number().map(|number| (number, path)));
    }
    numbered.sort_unstable();
    Ok((numbered.into_iter().map(|(_, path)| path).collect(), read_key(&folder.join("xor.dat"))?))
}

fn read_key(path: &Path) -> Result<Key, ImportError> {
    if !path.is_file() {
        return Ok(NO_KEY);
    }
    let mut key = Vec::new();
    // One byte too many is enough to refuse it.
    File::open(path).and_then(|file| file.take(9).read_to_end(&mut key)).map_err(ImportError::opening(path))?;
    key.try_into().map_err(|_| ImportError::Key { path: path.into() })
}
