//! Sizes, durations and counts, as people write and read them.

use std::fmt::Display;
use std::time::Duration;

use bytesize::ByteSize;

/// Each with its length in seconds.
const TIME_UNITS: [(u64, &str); 4] = [(86_400, "d"), (3600, "h"), (60, "m"), (1, "s")];

pub fn parse_size(text: &str) -> Result<u64, String> {
    skep_node::parse_size(text).ok_or_else(|| "write a size like 500MB, 20GB or 1TiB".into())
}

pub fn parse_rate(text: &str) -> Result<u64, String> {
    skep_node::parse_rate(text).ok_or_else(|| "write bytes a second, like 500kB or 20MB".into())
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    skep_node::parse_duration(text).ok_or_else(|| "write a duration like 15s, 10m or 2h".into())
}

pub fn parse_copies(text: &str) -> Result<usize, String> {
    const MOST: usize = skep_proto::limits::COPIES;
    let copies = text.trim().parse().ok().filter(|copies| (1..=MOST).contains(copies));
    copies.ok_or(format!("a network keeps 1 to {MOST} copies"))
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().si().to_string()
}

pub fn speed(bytes: u64, seconds: f64) -> String {
    let megabytes = bytes as f64 / 1e6 / seconds.max(1e-6);
    match megabytes {
        ..0.1 => format!("{}/s", size((megabytes * 1e6) as u64)),
        _ => format!("{megabytes:.*} MB/s", usize::from(megabytes < 10.0)),
    }
}

/// Exactly, in units that can be typed back.
pub fn duration(mut seconds: u64) -> String {
    let mut parts = Vec::new();
    for (length, unit) in TIME_UNITS {
        parts.extend((seconds >= length).then(|| format!("{}{unit}", seconds / length)));
        seconds %= length;
    }
    if parts.is_empty() { "0s".into() } else { parts.join(" ") }
}

/// In the largest whole unit.
pub fn age(seconds: u64) -> String {
    let (length, unit) = TIME_UNITS.into_iter().find(|(length, _)| seconds >= *length).unwrap_or((1, "s"));
    format!("{}{unit} ago", seconds / length)
}

/// A number and a noun whose plural adds an s.
pub fn count(number: impl Display, noun: &str) -> String {
    count_irregular(number, noun, &format!("{noun}s"))
}

pub fn count_irregular(number: impl Display, one: &str, many: &str) -> String {
    format!("{number} {}", if number.to_string() == "1" { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_speeds_and_long_times_are_readable() {
        assert_eq!([speed(500, 0.1), speed(500_000, 0.1), speed(5 << 20, 0.1)], ["5.0 kB/s", "5.0 MB/s", "52 MB/s"]);
        assert_eq!([0, 61, 7200, 90 * 86_400].map(duration), ["0s", "1m 1s", "2h", "90d"]);
    }
}
