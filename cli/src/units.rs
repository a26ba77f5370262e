//! Sizes, durations and counts, as people write and read them.

use std::time::Duration;

use bytesize::ByteSize;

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
    text.trim()
        .parse()
        .ok()
        .filter(|copies| (1..=MOST).contains(copies))
        .ok_or(format!("a network keeps 1 to {MOST} copies"))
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
pub fn duration(seconds: u64) -> String {
    let units = [(86_400, u64::MAX, "d"), (3600, 24, "h"), (60, 60, "m"), (1, 60, "s")];
    let parts = units.map(|(length, wrap, unit)| (seconds / length % wrap, unit));
    let parts = Vec::from_iter(parts.iter().filter(|part| part.0 > 0).map(|(count, unit)| format!("{count}{unit}")));
    if parts.is_empty() { "0s".into() } else { parts.join(" ") }
}

/// In the largest whole unit.
pub fn age(seconds: u64) -> String {
    let (length, unit) =
        [(86_400, "d"), (3600, "h"), (60, "m")].into_iter().find(|unit| seconds >= unit.0).unwrap_or((1, "s"));
    format!("{}{unit} ago", seconds / length)
}

pub fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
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
