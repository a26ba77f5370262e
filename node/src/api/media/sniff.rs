//! Guesses a type from a file's first bytes, by the WHATWG's MIME Sniffing rules and with the names that Bee stores.
//!
//! The type is hashed into the manifest, so a crate whose rules or names differ, or change, would give other references.

use super::{BINARY, HTML, TEXT, XML};

pub(in crate::api) const SNIFFED_BYTES: usize = 512;

const HTML_TAGS: &str = "!DOCTYPE HTML,HTML,HEAD,SCRIPT,IFRAME,H1,DIV,FONT,TABLE,A,STYLE,TITLE,B,BODY,BR,P,!--";

/// In order of precedence. `?` stands for any byte.
const SIGNATURES: &[(&[u8], &str)] = &[
    (b"%PDF-", "application/pdf"),
    (b"%!PS-Adobe-", "application/postscript"),
    (b"\xfe\xff??", "text/plain; charset=utf-16be"),
    (b"\xff\xfe??", "text/plain; charset=utf-16le"),
    (b"\xef\xbb\xbf?", TEXT),
    (b"\0\0\x01\0", "image/x-icon"),
    (b"\0\0\x02\0", "image/x-icon"),
    (b"BM", "image/bmp"),
    (b"GIF87a", "image/gif"),
    (b"GIF89a", "image/gif"),
    (b"RIFF????WEBPVP", "image/webp"),
    (b"\x89PNG\r\n\x1a\n", "image/png"),
    (b"\xff\xd8\xff", "image/jpeg"),
    (b"FORM????AIFF", "audio/aiff"),
    (b"ID3", "audio/mpeg"),
    (b"OggS\0", "application/ogg"),
    (b"MThd\0\0\0\x06", "audio/midi"),
    (b"RIFF????AVI ", "video/avi"),
    (b"RIFF????WAVE", "audio/wave"),
    (b"\x1a\x45\xdf\xa3", "video/webm"),
    (b"??????????????????????????????????LP", "application/vnd.ms-fontobject"),
    (b"\0\x01\0\0", "font/ttf"),
    (b"OTTO", "font/otf"),
    (b"ttcf", "font/collection"),
    (b"wOFF", "font/woff"),
    (b"wOF2", "font/woff2"),
    (b"\x1f\x8b\x08", "application/x-gzip"),
    (b"PK\x03\x04", "application/zip"),
    (b"Rar!\x1a\x07\0", "application/x-rar-compressed"),
    (b"Rar!\x1a\x07\x01\0", "application/x-rar-compressed"),
    (b"\0asm", "application/wasm"),
];

pub(in crate::api) fn sniff(start: &[u8]) -> &'static str {
    let start = &start[..start.len().min(SNIFFED_BYTES)];
    let fits = |pattern: &[u8]| {
        pattern.len() <= start.len()
            && pattern.iter().zip(start).all(|(wanted, byte)| *wanted == b'?' || wanted == byte)
    };
    let is_binary = |byte: &u8| *byte < b' ' && !b"\t\n\x0c\r\x1b".contains(byte);
    match start.trim_ascii_start() {
        [b'<', markup @ ..] if HTML_TAGS.split(',').any(|tag| opens(markup, tag)) => HTML,
        [b'<', b'?', b'x', b'm', b'l', ..] => XML,
        _ if is_mp4(start) => "video/mp4",
        _ => match SIGNATURES.iter().find(|(pattern, _)| fits(pattern)) {
            Some((_, name)) => name,
            None if start.iter().any(is_binary) => BINARY,
            None => TEXT,
        },
    }
}

fn opens(markup: &[u8], tag: &str) -> bool {
    matches!(markup.get(tag.len()), Some(b' ' | b'>')) && markup[..tag.len()].eq_ignore_ascii_case(tag.as_bytes())
}

/// The first box is `ftyp`: a length, that name, a brand, a version and more brands.
fn is_mp4(start: &[u8]) -> bool {
    let first_box = start.first_chunk().and_then(|length| start.get(..u32::from_be_bytes(*length) as usize));
    let brands = match first_box.map(<[u8]>::as_chunks::<4>) {
        Some(([_, name, brand, rest @ ..], [])) if *name == *b"ftyp" => {
            Some([brand].into_iter().chain(rest.iter().skip(1)))
        }
        _ => None,
    };
    brands.is_some_and(|mut brands| brands.any(|brand| brand.starts_with(b"mp4")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_bytes_decide() {
        let late_zero = [&[b'a'; SNIFFED_BYTES][..], b"\0"].concat();
        for (start, name) in [
            (&b""[..], TEXT),
            (b" \n<!doctype html>", HTML),
            (b"<p>", HTML),
            (b"<p", TEXT),
            (b"<pre>", TEXT),
            (b"\t<?xml version", XML),
            (b"\x89PNG\r\n\x1a\n", "image/png"),
            (b"RIFF\0\0\0\0WAVE", "audio/wave"),
            (b"\0\0\0\x14ftypisom\0\0\0\0mp42", "video/mp4"),
            (b"\0\0\0\x10ftypisommp42", BINARY),
            (b"\xff\xff\xff\xffftypmp42", TEXT),
            (b"a\x1b[0m", TEXT),
            (b"a\0", BINARY),
            (&late_zero, TEXT),
        ] {
            assert_eq!(sniff(start), name, "{}", start.escape_ascii());
        }
    }
}
