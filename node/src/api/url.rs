//! The parts of content's URLs, which are bytes and need not be UTF-8.

use axum::http::Uri;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

const SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const PATH: &AsciiSet = &SEGMENT.remove(b'/');

/// The first value of `name` in the query, unless it is empty. Other names are ignored, as Bee's clients expect.
pub(super) fn query(uri: &Uri, name: &str) -> Option<Vec<u8>> {
    let mut pairs = uri.query()?.split('&').filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(found, _)| *found == name).filter(|(_, value)| !value.is_empty())?;
    Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
}

pub(super) fn encode_path(path: &[u8]) -> String {
    percent_encode(path, PATH).to_string()
}

/// Like [`encode_path`], but no client can resolve the result to somewhere above the place it is appended to.
pub(super) fn encode_confined(path: &[u8]) -> String {
    let climbs = path.starts_with(b"/") || path.split(|byte| *byte == b'/').any(|part| matches!(part, b"." | b".."));
    percent_encode(path, if climbs { SEGMENT } else { PATH }).to_string()
}
