//! Durations as people write them.

use std::time::Duration;

/// Reads text such as `500ms`, `1.5s` or `1h 30m`.
pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    // `humantime` panics on a sum of exactly 2^64 seconds, which text this short with numbers this small cannot reach.
    let modest =
        text.len() <= 64 && text.split(|c: char| c.is_alphabetic() || c == '.').all(|number| number.len() <= 11);
    modest.then(|| humantime::parse_duration(text).ok())?
}
