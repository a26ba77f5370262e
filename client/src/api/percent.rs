//! Percent-encoding of names and paths, which are bytes and need not be UTF-8.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

/// All but RFC 3986's unreserved characters.
const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &SEGMENT.remove(b'/');

/// Leaves nothing that means anything in a header or a URL, slashes included.
pub fn encode(bytes: &[u8]) -> String {
    percent_encode(bytes, SEGMENT).to_string()
}

/// Like [`encode`], but keeps the slashes.
pub fn encode_path(path: &[u8]) -> String {
    percent_encode(path, PATH).to_string()
}
