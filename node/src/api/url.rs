//! The parts of URLs that are names and paths, which are bytes and need not be UTF-8.
//!
//! axum's `Query` cannot read them: it puts U+FFFD in place of what is not UTF-8, and so would name another file.

use axum::http::Uri;
use percent_encoding::percent_decode;

use super::percent;

/// The first value of `name` in the query, unless it is empty. Other names are ignored, as Bee's clients expect.
pub(super) fn query(uri: &Uri, name: &str) -> Option<Vec<u8>> {
    let mut pairs = uri.query()?.split('&').filter_map(|pair| pair.split_once('='));
    let (_, value) = pairs.find(|(found, _)| *found == name).filter(|(_, value)| !value.is_empty())?;
    Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
}

/// Like [`percent::encode_path`], but no client can resolve the result to somewhere above the place it is appended to.
pub(super) fn encode_confined(path: &[u8]) -> String {
    let climbs = path.starts_with(b"/") || path.split(|byte| *byte == b'/').any(|part| matches!(part, b"." | b".."));
    if climbs { percent::encode(path) } else { percent::encode_path(path) }
}
