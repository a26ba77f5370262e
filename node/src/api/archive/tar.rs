//! Tar archives in the v7, ustar, star, GNU and PAX dialects.
//!
//! The `tar` crate reads only from a blocking `Read`, and takes a header for ustar or GNU only if its version field is
//! right. Here that field is never looked at: bee-js leaves it zero, yet uses both ustar's prefix and GNU's long names.

use std::io;
use std::ops::Range;

use axum::body::Bytes;

use super::{Input, Member, invalid, quoted};
use crate::api::media;

const BLOCK_BYTES: usize = 512;
/// For a long name or a set of PAX records. Bee has the same limit.
const MAX_EXTENSION_BYTES: u64 = 1 << 20;

const NAME: Range<usize> = 0..100;
const SIZE: Range<usize> = 124..136;
const CHECKSUM: Range<usize> = 148..156;
const KIND: usize = 156;
const MAGIC: Range<usize> = 257..263;
const PREFIX: Range<usize> = 345..500;
/// star keeps times at the end of the prefix field, and signs the end of the block.
const STAR_PREFIX: Range<usize> = 345..476;

const COMPRESSORS: [(&[u8], &str); 7] = [
    (b"\x1f\x8b", "gzip"),
    (b"\x1f\x9d", "compress"),
    (b"BZh", "bzip2"),
    (b"\xfd7zXZ\0", "xz"),
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\x04\x22\x4d\x18", "lz4"),
    (b"PK\x03\x04", "zip"),
];

pub(in crate::api) struct Tar {
    input: Input,
    /// The current member's unread bytes, and the zeros after them.
    remaining: u64,
    padding: usize,
}

/// What extension headers have said about the member that follows them.
#[derive(Default)]
struct Overrides {
    long_name: Option<Vec<u8>>,
    path: Option<Vec<u8>>,
    size: Option<u64>,
    is_sparse: bool,
    awaits_member: bool,
}

impl Tar {
    pub(in crate::api) fn new(input: Input) -> Tar {
        Tar { input, remaining: 0, padding: 0 }
    }

    pub(super) async fn next_member(&mut self) -> io::Result<Option<Member>> {
        let mut overrides = Overrides::default();
        loop {
            while self.next_piece().await?.is_some() {}
            let start = self.input.position();
            let Some(header) = self.header().await? else {
                return if overrides.awaits_member { Err(self.truncated()) } else { Ok(None) };
            };
            // A PAX size is that of the member, not of another extension header before it.
            let size = overrides.size.filter(|_| !b"LKxXg".contains(&header[KIND])).or(number(&header[SIZE]));
            let size = size.ok_or_else(|| corrupt(start, "its size is not a number"))?;
            match header[KIND] {
                // GNU's long name.
                b'L' => overrides.long_name = Some(text(&self.extension(start, size).await?).to_vec()),
                // PAX records.
                b'x' | b'X' => {
                    let records = self.extension(start, size).await?;
                    overrides.read_pax(&records).ok_or_else(|| corrupt(start, "its PAX records are malformed"))?;
                }
                // A link's long target.
                b'K' => self.enter(size),
                // Global records, such as the commit that `git archive` notes.
                b'g' => {
                    self.enter(size);
                    continue;
                }
                _ => match self.member(&header, size, std::mem::take(&mut overrides))? {
                    Some(member) => return Ok(Some(member)),
                    None => continue,
                },
            }
            overrides.awaits_member = true;
        }
    }

    pub(super) async fn next_piece(&mut self) -> io::Result<Option<Bytes>> {
        if self.remaining == 0 {
            let padding = std::mem::take(&mut self.padding);
            return if self.input.read(padding).await?.len() == padding { Ok(None) } else { Err(self.truncated()) };
        }
        if self.input.peek(1).await?.is_empty() {
            return Err(self.truncated());
        }
        let piece = self.input.take(self.remaining.try_into().unwrap_or(usize::MAX));
        self.remaining -= piece.len() as u64;
        Ok(Some(piece))
    }

    /// The next header, or `None` at the end of the archive, which need not be marked.
    async fn header(&mut self) -> io::Result<Option<Bytes>> {
        let start = self.input.position();
        let block = self.input.read(BLOCK_BYTES).await?;
        if is_zeros(&block) {
            // Were this taken for the end, a blanked header would silently drop every file after it.
            if !is_zeros(&self.input.read(BLOCK_BYTES).await?) {
                return Err(corrupt(start, "it is blank, yet the archive goes on"));
            }
            return self.input.discard_rest().await.map(|()| None);
        }
        if block.len() == BLOCK_BYTES && has_right_checksum(&block) {
            return Ok(Some(block));
        }
        Err(match COMPRESSORS.iter().find(|(magic, _)| block.starts_with(magic)) {
            Some((_, name)) if start == 0 => {
                invalid(format!("the archive is compressed with {name}; unpack it, and send a plain tar"))
            }
            _ if start == 0 => invalid("the body is not a tar archive: it does not start with a valid header"),
            _ if block.len() < BLOCK_BYTES => self.truncated(),
            _ => corrupt(start, "its checksum is wrong"),
        })
    }

    async fn extension(&mut self, start: u64, size: u64) -> io::Result<Vec<u8>> {
        if size > MAX_EXTENSION_BYTES {
            return Err(corrupt(start, "its extension is over 1 MiB"));
        }
        self.enter(size);
        let mut bytes = Vec::new();
        while let Some(piece) = self.next_piece().await? {
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    /// Enters the member, and describes it if it is a file.
    fn member(&mut self, header: &[u8], size: u64, overrides: Overrides) -> io::Result<Option<Member>> {
        let kind = header[KIND];
        let name = overrides.path.or(overrides.long_name).unwrap_or_else(|| name(header));
        if kind == b'S' || overrides.is_sparse {
            let name = quoted(&name);
            return Err(invalid(format!("{name} is stored as a sparse file; make the archive without --sparse")));
        }
        // Links, devices, folders and pipes have no content, whatever their size says.
        self.enter(if (b'1'..=b'6').contains(&kind) { 0 } else { size });
        match kind {
            b'M' => Err(invalid(format!("{} continues from another volume; send one whole archive", quoted(&name)))),
            // `D` is a folder of an incremental dump, and `V` the archive's label.
            b'2'..=b'6' | b'D' | b'V' => Ok(None),
            // Before ustar, only the slash marked a folder.
            _ if name.ends_with(b"/") && size == 0 => Ok(None),
            // As in Bee, a hard link is an empty file. POSIX says that a kind it does not know is a file too.
            _ => match clean(&name) {
                path if path.is_empty() || path == b"/" => {
                    Err(invalid(format!("the archive has a file named {}, which is not a path", quoted(&name))))
                }
                path => Ok(Some(Member { content_type: media::of_path(&path).into(), path })),
            },
        }
    }

    /// The next `size` bytes are a member's content, which zeros fill up to a whole block.
    fn enter(&mut self, size: u64) {
        self.remaining = size;
        self.padding = (size.wrapping_neg() % BLOCK_BYTES as u64) as usize;
    }

    fn truncated(&self) -> io::Error {
        invalid(format!("the archive is truncated: it ends within a member, after {} bytes", self.input.position()))
    }
}

impl Overrides {
    /// Each record is `<its own length> <key>=<value>\n`.
    fn read_pax(&mut self, mut records: &[u8]) -> Option<()> {
        while !is_zeros(records) {
            let space = records.iter().position(|byte| *byte == b' ')?;
            let (record, rest) = records.split_at_checked(digits(&records[..space], 10)?.try_into().ok()?)?;
            let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
            let equals = pair.iter().position(|byte| *byte == b'=')?;
            match (&pair[..equals], &pair[equals + 1..]) {
                (_, b"") => {}
                (b"path" | b"GNU.sparse.name", path) => self.path = Some(path.to_vec()),
                (b"size", size) => self.size = Some(digits(size, 10)?),
                (key, _) => self.is_sparse |= key.starts_with(b"GNU.sparse.") || key == b"SUN.holesdata",
            }
            records = rest;
        }
        Some(())
    }
}

fn corrupt(start: u64, fault: &str) -> io::Error {
    invalid(format!("the archive is corrupt at the header at byte {start}: {fault}"))
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Some old writers summed signed bytes.
fn has_right_checksum(header: &[u8]) -> bool {
    let bytes = || header[..CHECKSUM.start].iter().chain(b"        ").chain(&header[CHECKSUM.end..]);
    let sums = [bytes().map(|byte| i64::from(*byte)).sum(), bytes().map(|byte| i64::from(*byte as i8)).sum()];
    number(&header[CHECKSUM]).and_then(|stated| i64::try_from(stated).ok()).is_some_and(|stated| sums.contains(&stated))
}

/// A field up to its first zero.
fn text(field: &[u8]) -> &[u8] {
    field.split(|byte| *byte == 0).next().unwrap_or(field)
}

fn name(header: &[u8]) -> Vec<u8> {
    // GNU's magic ends in a space, and its headers keep other things where the prefix would be.
    let prefix = match &header[MAGIC] {
        b"ustar\0" => text(&header[if header.ends_with(b"tar\0") { STAR_PREFIX } else { PREFIX }]),
        _ => b"",
    };
    [prefix, if prefix.is_empty() { b"" } else { b"/" }, text(&header[NAME])].concat()
}

/// Octal, or big-endian binary after a top bit. `None` if negative or too large.
fn number(field: &[u8]) -> Option<u64> {
    match field {
        [first @ 0x80..0xc0, rest @ ..] => rest
            .iter()
            .try_fold(u64::from(first & 0x3f), |value, byte| Some(value.checked_mul(256)? | u64::from(*byte))),
        _ => {
            let start = field.iter().position(|byte| !b" \0".contains(byte)).unwrap_or(field.len());
            digits(text(&field[start..]).trim_ascii_end(), 8)
        }
    }
}

fn digits(text: &[u8], radix: u32) -> Option<u64> {
    text.iter().try_fold(0, |value: u64, byte| {
        value.checked_mul(radix.into())?.checked_add(char::from(*byte).to_digit(radix)?.into())
    })
}

/// Drops `.` and empty segments and resolves `..`. As in Bee, a leading `/` or `../` stays.
fn clean(name: &[u8]) -> Vec<u8> {
    let is_rooted = name.starts_with(b"/");
    let mut kept = Vec::<&[u8]>::new();
    for segment in name.split(|byte| *byte == b'/') {
        match segment {
            b"" | b"." => {}
            b".." if is_rooted || kept.last().is_some_and(|last| *last != b"..") => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    [&name[..usize::from(is_rooted)], &kept.join(&b'/')].concat()
}
