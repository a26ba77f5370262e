//! Names that are safe to print, and telling equal ones apart.

use std::collections::BTreeMap;

use skep_coding::PublicKey;

/// As long as a label in DNS.
const NAME_BYTES: usize = 63;
/// In hex digits.
const SHORTEST_SUFFIX: usize = 4;

/// `text` as a device's name: at most 63 bytes of letters, digits, spaces and ASCII signs other than `#`, `/` and `\`.
pub fn clean_name(text: &str) -> String {
    // macOS spells "ü" as a letter and an accent.
    let is_letter = |c: char| c.is_alphanumeric() || ('\u{300}'..='\u{36f}').contains(&c);
    let is_allowed = |c: char| is_letter(c) || c == ' ' || c.is_ascii_graphic() && !"#/\\".contains(c);
    let mut name = String::new();
    for c in text.trim().chars().map(|c| if is_allowed(c) { c } else { '_' }) {
        if name.len() + c.len_utf8() > NAME_BYTES {
            break;
        }
        name.push(c);
    }
    if name.is_empty() { "device".to_owned() } else { name.trim_end().to_owned() }
}

pub(super) fn key_hex(key: &PublicKey) -> String {
    hex::encode(key.compressed())
}

/// The name of `key`, with as much of the key's end as tells it from the others of that name.
pub(super) fn label(key: &PublicKey, name: &str, names: &BTreeMap<PublicKey, &str>) -> String {
    let own = key_hex(key);
    let shared = |other| own.bytes().rev().zip(key_hex(other).bytes().rev()).take_while(|(a, b)| a == b).count();
    let namesakes = names.iter().filter(|(other, theirs)| *other != key && **theirs == name);
    match namesakes.map(|(other, _)| shared(other)).max() {
        None => name.to_owned(),
        Some(shared) => format!("{name}#{}", &own[own.len() - (shared + 1).max(SHORTEST_SUFFIX)..]),
    }
}

/// Whether `wanted` is the name, alone or with the end of the key.
pub(super) fn is_called(key: &PublicKey, name: &str, wanted: &str) -> bool {
    let (base, suffix) = wanted.split_once('#').unwrap_or((wanted, ""));
    base == name && key_hex(key).ends_with(suffix)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_short_plain_text() {
        assert_eq!(clean_name(" Büro-PC 2 "), "Büro-PC 2");
        assert_eq!(clean_name("Bu\u{308}ro"), "Bu\u{308}ro");
        assert_eq!(clean_name("a\x1b[2J\n\u{202e}/#b"), "a_[2J____b");
        assert_eq!(clean_name(&"é".repeat(99)), "é".repeat(31));
        assert_eq!(clean_name(" "), "device");
    }
}
