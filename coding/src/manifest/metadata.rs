//! A path's metadata, in the exact JSON that Go writes: its bytes are hashed.
//!
//! `serde_json` only reads here. It would write `<`, `>` and `&` as they are, where Go escapes them, and it takes no
//! text that is not UTF-8.

use std::collections::BTreeMap;
use std::io::Write;

use super::ManifestError;

/// Strings by name.
pub type Metadata = BTreeMap<String, String>;

/// The field as it stands in a fork: length, JSON and padding. Nothing, for no pairs.
pub(super) fn encode(pairs: &[(&str, &[u8])]) -> Result<Vec<u8>, ManifestError> {
    if pairs.is_empty() {
        return Ok(Vec::new());
    }
    // The length is filled in last.
    let mut field = vec![0, 0];
    for (index, (name, value)) in pairs.iter().copied().collect::<BTreeMap<_, _>>().into_iter().enumerate() {
        field.push(if index == 0 { b'{' } else { b',' });
        quote(name.as_bytes(), &mut field);
        field.push(b':');
        quote(value, &mut field);
    }
    field.push(b'}');
    // Bee pads a multiple of 32 by a further 32, unless it is 32 itself.
    let padding = if field.len() == 32 { 0 } else { 32 - field.len() % 32 };
    field.resize(field.len() + padding, b'\n');
    let length = u16::try_from(field.len() - 2).map_err(|_| ManifestError::MetadataTooLarge)?;
    field[..2].copy_from_slice(&length.to_be_bytes());
    Ok(field)
}

pub(super) fn decode(json: &[u8]) -> Result<Metadata, ManifestError> {
    if json.is_empty() {
        return Ok(Metadata::new());
    }
    let parsed: Result<Option<Metadata>, _> = serde_json::from_str(&String::from_utf8_lossy(json));
    parsed
        .map(Option::unwrap_or_default)
        .map_err(|_| ManifestError::Damaged("its metadata is not a JSON object of strings"))
}

fn quote(text: &[u8], out: &mut Vec<u8>) {
    out.push(b'"');
    for piece in text.utf8_chunks() {
        for c in piece.valid().chars() {
            let written = match c {
                '"' | '\\' => write!(out, "\\{c}"),
                '\u{8}' => write!(out, "\\b"),
                '\t' => write!(out, "\\t"),
                '\n' => write!(out, "\\n"),
                '\u{c}' => write!(out, "\\f"),
                '\r' => write!(out, "\\r"),
                '\0'..='\u{1f}' | '<' | '>' | '&' | '\u{2028}' | '\u{2029}' => write!(out, "\\u{:04x}", c as u32),
                _ => write!(out, "{c}"),
            };
            written.expect("a Vec takes any bytes");
        }
        piece.invalid().iter().for_each(|_| out.extend(b"\\ufffd"));
    }
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_escaped_as_go_does() {
        let field = encode(&[("b", b"<\"\\/\x7f\x01\n\xff\xfe"), ("a", "é\u{2028}".as_bytes())]).unwrap();
        let json = "{\"a\":\"é\\u2028\",\"b\":\"\\u003c\\\"\\\\/\x7f\\u0001\\n\\ufffd\\ufffd\"}";
        assert_eq!(field[2..].trim_ascii_end(), json.as_bytes());
        assert_eq!(decode(&field[2..]).unwrap()["a"], "é\u{2028}");
    }

    #[test]
    fn only_the_first_multiple_of_32_goes_unpadded() {
        let field_bytes = |unpadded: usize| encode(&[("a", &vec![b'x'; unpadded - 10])]).map(|field| field.len());
        assert_eq!([31, 32, 33, 64].map(field_bytes), [Ok(32), Ok(32), Ok(64), Ok(96)]);
        assert_eq!(field_bytes(70_000), Err(ManifestError::MetadataTooLarge));
    }
}
