//! `multipart/form-data` (RFC 7578), in which every part is a file.
//!
//! axum's `Multipart` gives names as `str`, where a manifest's paths are bytes and need not be UTF-8.

use std::io;

use axum::body::Bytes;
use percent_encoding::percent_decode;

use super::{Input, Member, invalid, last_segment};
use crate::api::media::parameter;

/// RFC 2046 allows 70.
const MAX_BOUNDARY_BYTES: usize = 256;
const MAX_HEAD_BYTES: usize = 64 << 10;

pub(in crate::api) struct Multipart {
    input: Input,
    /// A line break, two dashes and the boundary.
    delimiter: Vec<u8>,
    /// Whether the input stands within a part's content.
    in_content: bool,
    /// Whether that content has yet to yield a byte. If it is empty, the delimiter may lack its own line break.
    at_start: bool,
}

impl Multipart {
    pub(in crate::api) fn new(input: Input, content_type: &[u8]) -> io::Result<Multipart> {
        let boundary = parameter(content_type, "boundary").filter(|b| (1..=MAX_BOUNDARY_BYTES).contains(&b.len()));
        let boundary = boundary.ok_or_else(|| invalid("the form's Content-Type names no usable boundary"))?;
        Ok(Multipart { input, delimiter: [b"--", &boundary[..]].concat(), in_content: false, at_start: false })
    }

    pub(super) async fn next_member(&mut self) -> io::Result<Option<Member>> {
        while self.next_piece().await?.is_some() {}
        let mut budget = MAX_HEAD_BYTES;
        let after_boundary = if self.input.position() == 0 {
            self.skip_preamble(&mut budget).await?
        } else {
            self.line(&mut budget).await?
        };
        match after_boundary.trim_ascii_end() {
            b"--" => return self.input.discard_rest().await.map(|()| None),
            b"" => {}
            _ => return Err(invalid("the form has other text on a boundary's line")),
        }
        let mut head: Vec<u8> = Vec::new();
        loop {
            let line = self.line(&mut budget).await?;
            match &line[..] {
                b"\r\n" | b"\n" => break,
                [b' ' | b'\t', ..] => head.push(b' '),
                _ => head.push(b'\n'),
            }
            head.extend_from_slice(line.trim_ascii());
        }
        self.in_content = true;
        self.at_start = true;
        describe(&head).map(Some)
    }

    pub(super) async fn next_piece(&mut self) -> io::Result<Option<Bytes>> {
        if !self.in_content {
            return Ok(None);
        }
        // Two more bytes tell a delimiter from content that only starts like one.
        let delimiter = &self.delimiter[..];
        let window = self.delimiter.len() + 2;
        let bytes = self.input.peek(window).await?;
        let bare = delimiter.trim_ascii_start();
        let found = if std::mem::take(&mut self.at_start) && begins_with_delimiter(bytes, bare) {
            Some((0, bare.len()))
        } else {
            let is_delimiter = |at: &[u8]| at[0] == delimiter[0] && begins_with_delimiter(at, delimiter);
            bytes.windows(window).position(is_delimiter).map(|start| (start, delimiter.len()))
        };
        let content_bytes = match found {
            Some((0, length)) => {
                self.input.take(length);
                self.in_content = false;
                return Ok(None);
            }
            Some((start, _)) => start,
            None if bytes.len() < window => return Err(truncated()),
            None => bytes.len() - window + 1,
        };
        Ok(Some(self.input.take(content_bytes)))
    }

    /// Returns the rest of the first boundary's line, whose ending says how the form breaks its lines.
    async fn skip_preamble(&mut self, budget: &mut usize) -> io::Result<Vec<u8>> {
        loop {
            let line = self.line(budget).await?;
            let rest = line.strip_prefix(&self.delimiter[..]);
            if let Some(rest) = rest.filter(|rest| matches!(rest.trim_ascii_end(), b"" | b"--")) {
                let line_break: &[u8] = if rest.ends_with(b"\r\n") { b"\r\n" } else { b"\n" };
                self.delimiter = [line_break, &self.delimiter].concat();
                return Ok(rest.to_vec());
            }
        }
    }

    /// One line with its ending, which the last may lack.
    async fn line(&mut self, budget: &mut usize) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        while !line.ends_with(b"\n") {
            let bytes = self.input.peek(1).await?;
            if bytes.is_empty() {
                return if line.is_empty() { Err(truncated()) } else { Ok(line) };
            }
            let count = bytes.iter().position(|byte| *byte == b'\n').map_or(bytes.len(), |index| index + 1);
            let too_long = || invalid("the form has 64 KiB without a boundary or an end to a part's headers");
            *budget = budget.checked_sub(count).ok_or_else(too_long)?;
            line.extend_from_slice(&self.input.take(count));
        }
        Ok(line)
    }
}

fn begins_with_delimiter(bytes: &[u8], delimiter: &[u8]) -> bool {
    matches!(bytes.strip_prefix(delimiter), Some([b'-', b'-', ..] | [b'\r' | b'\n' | b' ' | b'\t', ..]))
}

fn truncated() -> io::Error {
    invalid("the form is truncated: it ends before its closing boundary")
}

/// Reads a part's headers, one to a line.
fn describe(head: &[u8]) -> io::Result<Member> {
    let header = |wanted: &str| {
        let value = head.split(|byte| *byte == b'\n').find_map(|line| {
            let (name, rest) = line.split_at_checked(wanted.len())?;
            rest.strip_prefix(b":").filter(|_| name.eq_ignore_ascii_case(wanted.as_bytes()))
        });
        value.unwrap_or_default().trim_ascii()
    };
    if !matches!(&header("content-transfer-encoding").to_ascii_lowercase()[..], b"" | b"7bit" | b"8bit" | b"binary") {
        return Err(invalid("a part of the form has a Content-Transfer-Encoding; send its bytes as they are"));
    }
    let disposition = header("content-disposition");
    // RFC 8187: `charset'language'percent-encoded name`.
    let extended = parameter(disposition, "filename*")
        .and_then(|value| Some(percent_decode(value.splitn(3, |byte| *byte == b'\'').nth(2)?).collect::<Vec<u8>>()));
    // As in Bee, only `name` can carry folders.
    let path = match extended.or_else(|| parameter(disposition, "filename")).filter(|name| !name.is_empty()) {
        Some(filename) => last_segment(&filename).to_vec(),
        None => parameter(disposition, "name").unwrap_or_default(),
    };
    if path.is_empty() || path == b"/" {
        return Err(invalid("a part of the form has neither a filename nor a name in its Content-Disposition"));
    }
    Ok(Member { path, content_type: header("content-type").to_vec() })
}
