//! Reads a file round its unreadable sectors.

use bytes::Bytes;

use crate::world::Files;

const SECTOR_BYTES: u64 = 512;
/// A failed read can take a disk seconds. Past this many, the rest of the range counts as unreadable too.
const MOST_FAILURES: usize = 64;

/// Like [`Files::read`], with zeros in place of what cannot be read. The caller's checksums tell which bytes those are.
pub async fn read_around(files: &dyn Files, name: &str, offset: u64, length: usize) -> Bytes {
    if let Ok(bytes) = files.read(name, offset, length).await {
        return bytes;
    }
    let mut bytes = vec![0; length];
    let mut waiting = Vec::from_iter(Some(offset..offset + length as u64));
    let mut failures = 0;
    while let Some(range) = waiting.pop().filter(|_| failures < MOST_FAILURES) {
        match files.read(name, range.start, (range.end - range.start) as usize).await {
            Ok(part) => bytes[(range.start - offset) as usize..][..part.len()].copy_from_slice(&part),
            Err(_) => {
                failures += 1;
                let sectors = range.start / SECTOR_BYTES..range.end.div_ceil(SECTOR_BYTES);
                if sectors.end - sectors.start > 1 {
                    let middle = sectors.start.midpoint(sectors.end) * SECTOR_BYTES;
                    waiting.extend([middle..range.end, range.start..middle]);
                }
            }
        }
    }
    bytes.into()
}
