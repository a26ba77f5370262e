//! Media types. They are hashed into manifests, so none of this may depend on the host, or ever change.

mod sniff;
mod table;

pub(super) use sniff::{SNIFFED_BYTES, sniff};
pub use table::of_path;

pub(super) const BINARY: &str = "application/octet-stream";
const HTML: &str = "text/html; charset=utf-8";
const TEXT: &str = "text/plain; charset=utf-8";
const XML: &str = "text/xml; charset=utf-8";

/// Whether a `Content-Type` is `wanted`, whatever its parameters.
pub(super) fn is(content_type: &[u8], wanted: &str) -> bool {
    let essence = content_type.split(|byte| *byte == b';').next().unwrap_or_default();
    essence.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes())
}

/// One parameter of a header of the form `value; name=token; name="quoted"`.
pub(super) fn parameter(header: &[u8], wanted: &str) -> Option<Vec<u8>> {
    let find = |bytes: &[u8], byte: u8| bytes.iter().position(|found| *found == byte);
    let mut rest = header;
    loop {
        rest = &rest[find(rest, b';')? + 1..];
        let (name, after) = rest.split_at(find(rest, b'=')?);
        let value;
        (value, rest) = match after[1..].trim_ascii_start() {
            [b'"', quoted @ ..] => unquote(quoted)?,
            token => {
                let (token, rest) = token.split_at(find(token, b';').unwrap_or(token.len()));
                (token.trim_ascii_end().to_vec(), rest)
            }
        };
        if name.trim_ascii().eq_ignore_ascii_case(wanted.as_bytes()) {
            return Some(value);
        }
    }
}

/// The text up to the closing quote, and what follows that.
fn unquote(mut rest: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut text = Vec::new();
    loop {
        let byte;
        (byte, rest) = match rest {
            [] => return None,
            [b'"', rest @ ..] => return Some((text, rest)),
            // Browsers do not escape a name's backslashes, so one before an ordinary character is itself.
            [b'\\', byte, rest @ ..] if b"()<>@,;:\\\"/[]?=".contains(byte) => (byte, rest),
            [byte, rest @ ..] => (byte, rest),
        };
        text.push(*byte);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_are_tokens_or_quoted() {
        let header = br#"form-data; Name="a; filename=\"b\"\c" ;filename= d.txt ; open="e"#;
        assert_eq!(parameter(header, "name").unwrap(), br#"a; filename="b"\c"#);
        assert_eq!(parameter(header, "filename").unwrap(), b"d.txt");
        assert_eq!(parameter(header, "open"), None);
        assert!(
            is(b" Application/X-Tar ; a=b", "application/x-tar") && !is(b"application/x-tarx", "application/x-tar")
        );
    }
}
