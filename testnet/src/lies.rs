//! Makes a ledger's follower lie, from outside: the node itself has no such mode.

/// The CRC-32 after each fragment, which also covers its group and row.
const CHECKSUM_BYTES: usize = 4;

/// Alters every fragment in the file of `row`, and gives each the checksum that makes its node sign and serve it.
pub fn falsify_fragments(file: &mut [u8], row: u8, fragment_bytes: usize) {
    for (group, record) in (0u64..).zip(file.chunks_exact_mut(fragment_bytes + CHECKSUM_BYTES)) {
        let (fragment, checksum) = record.split_at_mut(fragment_bytes);
        if let Some(byte) = fragment.get_mut(usize::from(row) % fragment_bytes.max(1)) {
            *byte = byte.wrapping_add(1);
        }
        checksum
            .copy_from_slice(&crc32fast::hash(&[&group.to_be_bytes()[..], &[row], fragment].concat()).to_be_bytes());
    }
}
