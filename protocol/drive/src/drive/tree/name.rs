//! Names and paths. They are bytes, compared exactly: no case is folded and no Unicode form preferred.

use bytes::Bytes;

use super::record::{Body, ItemId};
use crate::drive::error::{DriveError, Result};

/// As on Linux.
const NAME_BYTES: usize = 255;
const CONFLICT_MARK: &[u8] = b".conflict-";
/// With its dot. Anything longer is taken for a part of the stem.
const LONGEST_EXTENSION: usize = 16;

pub fn check_name(name: &[u8]) -> Result<()> {
    match name {
        _ if name.len() > NAME_BYTES => Err(DriveError::NameTooLong),
        b"" | b"." | b".." => Err(DriveError::Invalid("a name cannot be empty, `.` or `..`")),
        _ if name.contains(&b'/') || name.contains(&0) => {
            Err(DriveError::Invalid("a name cannot contain `/` or a zero byte"))
        }
        _ => Ok(()),
    }
}

/// The names in a path from the root. Extra slashes and `.` mean nothing.
pub fn split_path(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names = path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    names.map(|name| check_name(name).map(|()| name)).collect()
}

/// Whether `path` is `folder` or lies in it. Neither has an extra slash.
pub fn is_within(path: &[u8], folder: &[u8]) -> bool {
    folder.is_empty() || matches!(path.strip_prefix(folder), Some([] | [b'/', ..]))
}

/// `report.txt` becomes `report.conflict-laptop-1a2b3c4d.txt`, on every device alike.
pub fn conflict_name(name: &[u8], file: ItemId, body: &Body) -> Bytes {
    let dot = name.iter().rposition(|byte| *byte == b'.').filter(|at| *at > 0 && name.len() - at <= LONGEST_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let tag = format!("{}-{}", body.author(), file.tag(body));
    let mut end = stem.len().min(NAME_BYTES - CONFLICT_MARK.len() - tag.len() - extension.len());
    // Not in the middle of a UTF-8 character.
    while end > 0 && stem.get(end).is_some_and(|byte| byte & 0xc0 == 0x80) {
        end -= 1;
    }
    [&stem[..end], CONFLICT_MARK, tag.as_bytes(), extension].concat().into()
}

/// If this has the form of a conflict name, how the name that it was made from begins.
pub fn conflict_stem(name: &[u8]) -> Option<&[u8]> {
    let ends_in_tag = |rest: &[u8]| {
        let tag = rest.split(|byte| *byte == b'.').next().and_then(<[u8]>::last_chunk::<9>);
        tag.is_some_and(|tag| tag[0] == b'-' && tag[1..].iter().all(u8::is_ascii_hexdigit))
    };
    (0..name.len()).find(|at| name[*at..].strip_prefix(CONFLICT_MARK).is_some_and(ends_in_tag)).map(|at| &name[..at])
}

/// For a report. Bytes that are not UTF-8 are replaced.
pub fn text(path: &[u8]) -> String {
    String::from_utf8_lossy(path).into_owned()
}
