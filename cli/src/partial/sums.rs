//! The digests of a partial file: [`MAGIC`], the whole length, a seal, and then a digest for each block.
//!
//! The seal is a hash of the length and of what was asked for, so it gives away no key.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use indicatif::ProgressBar;
use serde::Serialize;
use sha2::{Digest, Sha256};
use skep_client::ByteRange;
use skep_coding::Reference;

const MAGIC: &[u8; 8] = b"skepsum1";
const HEADER_BYTES: u64 = 8 + 8 + 32;
/// A kill loses one at most, which is a second's worth at 0.5 Mbit/s.
const BLOCK_BYTES: u64 = 64 << 10;
const DIGEST_BYTES: usize = 16;
/// Lets Ctrl-C and other files' downloads in.
const BLOCKS_PER_TURN: u64 = 16;

/// Which bytes are wanted.
pub struct ContentId(String);

impl ContentId {
    pub fn new(content: Reference, range: Option<ByteRange>) -> ContentId {
        ContentId(format!("{content} {}", range.map_or("0-".into(), |range| range.to_string())))
    }

    fn header(&self, length: u64) -> Vec<u8> {
        let seal = Sha256::new().chain_update(length.to_be_bytes()).chain_update(&self.0).finalize();
        [&MAGIC[..], &length.to_be_bytes(), &seal].concat()
    }
}

/// What an earlier run has left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Found {
    None,
    Intact,
    /// From some block on, the file is not what was written.
    Changed,
    /// It is of other content, or its digests are gone.
    Other,
}

pub(super) struct Sums {
    file: File,
    content_id: ContentId,
    /// `None` until a header has been read or written.
    length: Option<u64>,
    position: u64,
    /// Of the block that `position` is in.
    hasher: Sha256,
}

impl Sums {
    pub(super) fn new(file: File, content_id: ContentId) -> Sums {
        Sums { file, content_id, length: None, position: 0, hasher: Sha256::new() }
    }

    pub(super) fn position(&self) -> u64 {
        self.position
    }

    pub(super) fn is_whole(&self) -> bool {
        self.length == Some(self.position)
    }

    pub(super) fn is_blank(&self) -> bool {
        self.file.metadata().is_ok_and(|it| it.len() == 0)
    }

    pub(super) fn rewind(&mut self) {
        self.length = None;
        self.position = 0;
    }

    /// Moves past the blocks of `data` that match their digests, up to the first that does not.
    pub(super) async fn confirm(&mut self, data: &File, bar: &ProgressBar) -> io::Result<Found> {
        self.rewind();
        self.length = self.read_header()?;
        let data_bytes = data.metadata()?.len();
        let Some(length) = self.length else { return Ok(if data_bytes == 0 { Found::None } else { Found::Other }) };
        let mut buffer = vec![0; BLOCK_BYTES.min(length) as usize];
        let mut recorded = [0; DIGEST_BYTES];
        while self.position < length && fill(&self.file, &mut recorded, self.digest_offset())? {
            let block = &mut buffer[..BLOCK_BYTES.min(length - self.position) as usize];
            let end = self.position + block.len() as u64;
            if !fill(data, block, self.position)? || self.digest(Sha256::new_with_prefix(&*block), end) != recorded {
                return Ok(Found::Changed);
            }
            self.position = end;
            bar.inc(block.len() as u64);
            if (end / BLOCK_BYTES).is_multiple_of(BLOCKS_PER_TURN) {
                tokio::task::yield_now().await;
            }
        }
        Ok(if data_bytes > length { Found::Changed } else { Found::Intact })
    }

    /// Drops the digests that were not confirmed, to make way for those of the `rest`.
    pub(super) fn begin(&mut self, rest: u64) -> io::Result<()> {
        if self.position == 0 {
            self.file.set_len(0)?;
            self.file.write_all_at(&self.content_id.header(rest), 0)?;
            self.length = Some(rest);
        } else if self.position.checked_add(rest) != self.length {
            return Err(io::Error::other("the node now gives the file another length: try again without --resume"));
        }
        self.file.set_len(self.digest_offset())?;
        self.file.seek(SeekFrom::End(0)).map(drop)
    }

    pub(super) fn add(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let mut digests = Vec::new();
        while !bytes.is_empty() {
            let room = BLOCK_BYTES - self.position % BLOCK_BYTES;
            let (now, later) = bytes.split_at(bytes.len().min(room as usize));
            self.hasher.update(now);
            self.position += now.len() as u64;
            if self.position.is_multiple_of(BLOCK_BYTES) || self.is_whole() {
                let hasher = std::mem::take(&mut self.hasher);
                digests.extend(self.digest(hasher, self.position));
            }
            bytes = later;
        }
        self.file.write_all(&digests)
    }

    fn read_header(&self) -> io::Result<Option<u64>> {
        let mut header = [0; HEADER_BYTES as usize];
        let is_there = fill(&self.file, &mut header, 0)?;
        let length = u64::from_be_bytes(header.as_chunks().0[1]);
        Ok((is_there && header[..] == self.content_id.header(length)).then_some(length))
    }

    fn digest_offset(&self) -> u64 {
        HEADER_BYTES + self.position.div_ceil(BLOCK_BYTES) * DIGEST_BYTES as u64
    }

    /// It covers the identity too, since a power cut can leave a new header before old digests.
    fn digest(&self, block: Sha256, end: u64) -> [u8; DIGEST_BYTES] {
        block.chain_update(end.to_be_bytes()).chain_update(&self.content_id.0).finalize().as_chunks().0[0]
    }
}

/// Whether the file had that many bytes at `offset`.
fn fill(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<bool> {
    match file.read_exact_at(buffer, offset) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(false),
        read => read.map(|()| true),
    }
}
