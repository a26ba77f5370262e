//! Which bytes a request for content selects, by its conditions and ranges (RFC 9110, sections 13 and 14).
//!
//! axum has no ranges for a body that is not a file on disk, and clients expect Bee's answers at the edges: an empty
//! file, or ranges that ask for more than the file has, give the whole file.

use std::ops::Range;

use axum::http::header::{IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};
use axum::http::{HeaderMap, HeaderName};

/// Each range is a walk down the tree, so a request for more gets the whole file, as the RFC allows.
const MAX_RANGES: usize = 64;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Selection {
    Whole,
    One(Range<u64>),
    Several(Vec<Range<u64>>),
    NotModified,
    PreconditionFailed,
    Malformed,
    Unsatisfiable,
}

pub(super) fn select(headers: &HeaderMap, etag: &str, size: u64) -> Selection {
    let names_etag = |name: HeaderName, weak_too: bool| {
        let values = headers.get_all(name).iter().filter_map(|value| value.to_str().ok());
        let mut tags = values.flat_map(|value| value.split(',')).map(str::trim);
        tags.any(|tag| tag == "*" || tag == etag || weak_too && tag.strip_prefix("W/") == Some(etag))
    };
    if headers.contains_key(IF_MATCH) && !names_etag(IF_MATCH, false) {
        return Selection::PreconditionFailed;
    }
    if names_etag(IF_NONE_MATCH, true) {
        return Selection::NotModified;
    }
    match headers.get(RANGE) {
        Some(range) if !range.is_empty() && headers.get(IF_RANGE).is_none_or(|tag| tag == etag) => {
            range.to_str().ok().and_then(|range| ranges(range, size)).unwrap_or(Selection::Malformed)
        }
        _ => Selection::Whole,
    }
}

fn ranges(header: &str, size: u64) -> Option<Selection> {
    let (_, list) = header.split_once('=').filter(|(unit, _)| unit.eq_ignore_ascii_case("bytes"))?;
    let items = list.split(',').map(str::trim).filter(|item| !item.is_empty());
    let mut ranges = items.map(|item| range(item, size)).collect::<Option<Vec<_>>>()?;
    let asked = ranges.len();
    ranges.retain(|range| !range.is_empty());
    let total = ranges.iter().fold(0, |total: u64, range| total.saturating_add(range.end - range.start));
    Some(match &ranges[..] {
        // Some clients put a range on every request, so Bee serves an empty file whatever the range.
        [] if asked == 0 || size == 0 => Selection::Whole,
        [] => Selection::Unsatisfiable,
        [only] => Selection::One(only.clone()),
        _ if ranges.len() > MAX_RANGES || total > size => Selection::Whole,
        _ => Selection::Several(ranges),
    })
}

/// One range, cut to the file. It is empty if it lies outside.
fn range(item: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = item.split_once('-')?;
    match (first.trim(), last.trim()) {
        ("", count) => Some(size.saturating_sub(position(count)?)..size),
        (first, "") => Some(position(first)?..size),
        (first, last) => {
            let first = position(first)?;
            let last = position(last)?;
            (first <= last).then(|| first..last.saturating_add(1).min(size))
        }
    }
}

fn position(text: &str) -> Option<u64> {
    (!text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::Selection::*;
    use super::*;

    #[test]
    fn ranges_are_cut_to_the_file() {
        let many = format!("bytes={}", "0-0,".repeat(MAX_RANGES + 1));
        for (header, selection) in [
            ("bytes=0-0", Some(One(0..1))),
            ("Bytes= 90 - ,", Some(One(90..100))),
            ("bytes=-10", Some(One(90..100))),
            ("bytes=-500", Some(One(0..100))),
            ("bytes=5-99999999999999999999999", Some(One(5..100))),
            ("bytes=7-8,200-,1-2", Some(Several(vec![7..9, 1..3]))),
            ("bytes=0-,0-", Some(Whole)),
            (&many, Some(Whole)),
            ("bytes=100-", Some(Unsatisfiable)),
            ("bytes=-0", Some(Unsatisfiable)),
            ("bytes=5-4", None),
            ("bytes=-", None),
            ("bytes=+1-2", None),
            ("lines=1-2", None),
        ] {
            assert_eq!(ranges(header, 100), selection, "{header}");
        }
        assert_eq!(ranges("bytes=0-", 0), Some(Whole));
    }
}
