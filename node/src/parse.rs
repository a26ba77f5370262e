//! Values as people write and paste them.

use std::net::SocketAddr;
use std::time::Duration;

/// Bytes a second.
const LEAST_LIMIT: u64 = 8000;
/// The Jaro-Winkler similarity above which a name counts as a misspelling of another.
const SIMILAR: f64 = 0.85;

/// Reads text such as `4096`, `20GB` or `1.5 GiB`.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.replace(char::is_whitespace, " ");
    let size = text.trim().parse::<bytesize::ByteSize>().ok()?.as_u64();
    // The parser saturates.
    (size < u64::MAX).then_some(size)
}

/// Reads a size that may end in `/s`.
pub fn parse_rate(text: &str) -> Option<u64> {
    parse_size(text.trim().strip_suffix("/s").unwrap_or(text))
}

/// Reads a number of bits, from text such as `4Mbit` or `4 Mbps`. Text in any other unit gives `None`.
pub fn parse_bits(text: &str) -> Option<u64> {
    let lower = text.to_ascii_lowercase();
    let number = ["bits", "bit"].iter().find_map(|unit| lower.strip_suffix(unit)).or(text.strip_suffix("bps"))?;
    parse_size(number).filter(|_| !number.ends_with(['b', 'B']))
}

/// Reads a link's rate as bytes a second, from text such as `500kB/s`, `4Mbit` or `4 Mbps`. The error says what to write.
pub fn parse_limit(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let rate = text.strip_suffix("/s").unwrap_or(text);
    let bytes = match parse_bits(rate) {
        Some(bits) => Some(bits.div_ceil(8)),
        // Links are sold in bits and files are counted in bytes, and people write either so.
        None if rate.ends_with('b') => {
            let number = &rate[..rate.len() - 1];
            return Err(format!("{text:?} could be bits or bytes; write {number}bit or {number}B"));
        }
        None => parse_size(rate.strip_suffix("ps").unwrap_or(rate)),
    };
    bytes.ok_or_else(|| format!("{text:?} is not a rate like 500kB or 4Mbit")).and_then(check_limit)
}

pub(crate) fn check_limit(bytes_per_sec: u64) -> Result<u64, String> {
    if (1..LEAST_LIMIT).contains(&bytes_per_sec) {
        return Err(format!(
            "a limit of {bytes_per_sec} bytes a second is too low to keep links alive; the least is 8kB (64kbit), and 0 \
             is no limit"
        ));
    }
    Ok(bytes_per_sec)
}

/// Reads an address to serve on, which may be written as its URL or with `localhost`.
pub fn parse_api(text: &str) -> Option<SocketAddr> {
    text.trim().trim_start_matches("http://").trim_end_matches('/').replacen("localhost:", "127.0.0.1:", 1).parse().ok()
}

/// A reference, id or ticket in lower case, without the white space, quotes, `bzz://` and `0x` that came along.
pub fn unpasted(text: &str) -> String {
    let is_invisible = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\u{ad}');
    let text = text.replace(is_invisible, "").to_ascii_lowercase();
    let text = text.trim_matches(['"', '\'', '`', '<', '>', '\u{201c}', '\u{201d}']);
    let text = text.strip_prefix("bzz:").map_or(text, |rest| rest.trim_start_matches('/'));
    text.strip_prefix("0x").unwrap_or(text).to_owned()
}

/// The one of `names` that `typed` was probably meant to be.
pub fn nearest_name<'a>(typed: &str, names: &[&'a str]) -> Option<&'a str> {
    let typed = format!("{typed:.64}").to_lowercase().replace('-', "_");
    let scored = names.iter().map(|name| (strsim::jaro_winkler(&typed, &name.to_lowercase()), *name));
    scored.filter(|(score, _)| *score > SIMILAR).max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, name)| name)
}

/// Reads text such as `500ms`, `1.5s` or `1h 30m`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    // `humantime` panics on a sum of exactly 2^64 seconds, which text this short with numbers this small cannot reach.
    let modest =
        text.len() <= 64 && text.split(|c: char| c.is_alphabetic() || c == '.').all(|number| number.len() <= 11);
    modest.then(|| humantime::parse_duration(text.trim()).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_rates_are_read_or_refused_but_never_misread() {
        for (text, bytes) in
            [(" 20 gb\n", 20_000_000_000), ("1.5\u{a0}GiB", 3 << 29), ("4096", 4096), ("2M", 2_000_000)]
        {
            assert_eq!(
                (parse_size(text), parse_rate(&format!("{}/s", text.trim()))),
                (Some(bytes), Some(bytes)),
                "{text}"
            );
        }
        for text in ["", "GB", "-1", "-1GB", "1,5GB", "1 000 MB", "1e3", "NaN", "99999999999PB"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    #[test]
    fn a_limit_is_in_bits_or_bytes_and_never_guessed() {
        for text in ["500kB", "500 kB/s", "0.5MBps", "500000", "4Mbit", " 4 mbit/s ", "4Mbps", "4000 kbits"] {
            assert_eq!(parse_limit(text), Ok(500_000), "{text}");
        }
        assert_eq!(parse_limit("0"), Ok(0));
        for (text, phrase) in
            [("4Mb", "4Mbit or 4MB"), ("4mb/s", "bits or bytes"), ("10", "too low"), ("1bit", "too low")]
        {
            assert!(parse_limit(text).unwrap_err().contains(phrase), "{text}");
        }
        for text in ["", "fast", "1,5Mbit", "-1", "4MBbit"] {
            assert!(parse_limit(text).unwrap_err().contains("not a rate"), "{text}");
        }
    }

    #[test]
    fn what_comes_along_with_a_paste_is_dropped() {
        for text in ["ab12", " 0XAB12\r\n", "BZZ://0xab\n  12", "\u{feff}\"ab 12\"", "<bzz:/ab\u{200b}12>"] {
            assert_eq!(unpasted(text), "ab12", "{text}");
        }
    }

    #[test]
    fn an_overflowing_sum_is_refused() {
        assert_eq!(parse_duration("1m 30s"), Some(Duration::from_secs(90)));
        assert_eq!(parse_duration("18446744073709551615s1000000000ns"), None);
    }
}
