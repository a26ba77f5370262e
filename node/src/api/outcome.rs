//! How a download's body tells a client that it is complete, or why it is not.

use std::convert::Infallible;
use std::fmt::Write;

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::response::Builder;
use axum::http::{HeaderMap, HeaderValue, Method, Version, header};
use axum::response::Response;
use futures::{Stream, StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;

use super::reply::ApiError;
use super::{Outcome, SKEP_FRAMED, SKEP_LENGTH, SKEP_OUTCOME, SKEP_REPORT, media, params};

/// Any length that fits a frame's four bytes would do.
const MAX_FRAME_BYTES: usize = 1 << 30;

/// Where a download's [`Outcome`] goes. With none, a failure breaks the connection short of its `Content-Length`.
#[derive(Clone, Copy)]
pub(super) enum Ending {
    Trailer,
    /// In the body itself, since proxies drop trailers. Each piece follows its length, and the outcome a length of 0.
    Frame,
}

/// A part of a reported body. The outcome comes last.
pub(super) enum Part {
    Data(Bytes),
    End(Outcome),
}

impl Ending {
    /// A report that could not arrive is refused, since a failed download would then look complete.
    pub(super) fn asked(request: &Parts) -> Result<Option<Ending>, ApiError> {
        if !params::wants_report(&request.headers)? {
            return Ok(None);
        }
        if params::flag(&request.headers, SKEP_FRAMED)? == Some(true) {
            return Ok(Some(Ending::Frame));
        }
        let codings = request.headers.get(header::TE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let accepted = codings.split(',').any(|coding| coding.trim().eq_ignore_ascii_case("trailers"));
        if request.method == Method::GET && !(accepted && request.version == Version::HTTP_11) {
            let wanted = "want HTTP/1.1 and `TE: trailers` with it, or `Skep-Framed: true`";
            return Err(ApiError::invalid("header", SKEP_REPORT, wanted));
        }
        Ok(Some(Ending::Trailer))
    }

    /// A reply that has `length` bytes of data if all goes well.
    pub(super) fn reply(
        self,
        head: Builder,
        length: u64,
        parts: impl Stream<Item = Part> + Send + 'static,
    ) -> axum::http::Result<Response> {
        let head = head.header(SKEP_LENGTH, length);
        match self {
            Ending::Trailer => {
                let frames = parts.map(|part| match part {
                    Part::Data(data) => Frame::data(data),
                    Part::End(outcome) => Frame::trailers(trailers(&outcome)),
                });
                let body = StreamBody::new(frames.map(Ok::<_, Infallible>));
                head.header(header::TRAILER, SKEP_OUTCOME).body(Body::new(body))
            }
            Ending::Frame => {
                let pieces = parts.flat_map(|part| stream::iter(framed(part))).map(Ok::<_, Infallible>);
                // These are not the file's own bytes, so no proxy may keep them, or rewrite them as text.
                let head = head.header(SKEP_FRAMED, "true").header(header::CACHE_CONTROL, "no-store, no-transform");
                let mut response = head.body(Body::from_stream(pieces))?;
                response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media::BINARY));
                Ok(response)
            }
        }
    }
}

fn framed(part: Part) -> Vec<Bytes> {
    let length = |bytes: usize| Bytes::copy_from_slice(&(bytes as u32).to_be_bytes());
    match part {
        Part::Data(data) => {
            data.chunks(MAX_FRAME_BYTES).flat_map(|piece| [length(piece.len()), data.slice_ref(piece)]).collect()
        }
        Part::End(outcome) => vec![length(0), format!("{}\n", serde_json::json!(outcome)).into()],
    }
}

fn trailers(outcome: &Outcome) -> HeaderMap {
    let mut ascii = String::new();
    for unit in serde_json::json!(outcome).to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => ascii.push(byte.into()),
            _ => write!(ascii, "\\u{unit:04x}").expect("a string takes any text"),
        }
    }
    let mut trailers = HeaderMap::new();
    trailers.insert(SKEP_OUTCOME, HeaderValue::try_from(ascii).expect("printable ASCII is a valid header value"));
    trailers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_message_fits_in_the_trailer() {
        let outcome =
            Outcome { error: Some("a\r\nb \u{7f} é 🐝".to_owned()), lost: Some(1..5), ..Outcome::default() };
        let read: Outcome = serde_json::from_str(trailers(&outcome)[SKEP_OUTCOME].to_str().unwrap()).unwrap();
        assert_eq!((read.error, read.lost), (outcome.error, outcome.lost));
    }
}
