//! Durations as people write them.

use std::time::Duration;

/// Reads text such as `500ms`, `1.5s` or `1h 30m`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    // `humantime` panics on a sum of exactly 2^64 seconds, which text this short with numbers this small cannot reach.
    let modest =
        text.len() <= 64 && text.split(|c: char| c.is_alphabetic() || c == '.').all(|number| number.len() <= 11);
    modest.then(|| humantime::parse_duration(text).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_overflowing_sum_is_refused() {
        assert_eq!(parse_duration("1m 30s"), Some(Duration::from_secs(90)));
        assert_eq!(parse_duration("18446744073709551615s1000000000ns"), None);
    }
}
