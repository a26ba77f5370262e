//! How a download's body tells a client that it is complete, or why it is not.

use std::convert::Infallible;
use std::fmt::{Display, Write};

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::response::Builder;
use axum::http::{HeaderMap, HeaderValue, Method, Version, header};
use futures::stream::{self, BoxStream};
use futures::{Stream, StreamExt};
use http_body::Frame;
use http_body_util::StreamBody;

use super::reply::{ApiError, Reply};
use super::{Outcome, SKEP_FRAMED, SKEP_LENGTH, SKEP_OUTCOME, SKEP_REPORT, framing, media, params};

/// Where a download's [`Outcome`] goes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reporting {
    /// Nowhere: a failure breaks the connection short of its `Content-Length`.
    Off,
    /// In the trailer `Skep-Outcome`.
    Trailer,
    /// In the body itself, after the data in the API's [`framing`], since proxies drop trailers.
    Framed,
}

/// A part of a download. The outcome comes last.
pub(super) enum Part {
    Data(Bytes),
    End(Outcome),
}

impl Reporting {
    /// A report that could not arrive is refused, since a failed download would then look complete.
    pub(super) fn asked(request: &Parts) -> Result<Reporting, ApiError> {
        if !params::is_set(&request.headers, SKEP_REPORT)? {
            return Ok(Reporting::Off);
        }
        if params::is_set(&request.headers, SKEP_FRAMED)? {
            return Ok(Reporting::Framed);
        }
        let codings = request.headers.get(header::TE).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let accepted = codings.split(',').any(|coding| coding.trim().eq_ignore_ascii_case("trailers"));
        if request.method == Method::GET && !(accepted && request.version == Version::HTTP_11) {
            let wanted = "want HTTP/1.1 and `TE: trailers` with it, or `Skep-Framed: true`";
            return Err(ApiError::invalid("header", SKEP_REPORT, wanted));
        }
        Ok(Reporting::Trailer)
    }

    /// A reply that has `length` bytes of data if all goes well.
    pub(super) fn reply(self, head: Builder, length: u64, parts: BoxStream<'static, Part>) -> Reply {
        let response = match self {
            Reporting::Off => head.header(header::CONTENT_LENGTH, length).body(Body::from_stream(unreported(parts))),
            Reporting::Trailer => {
                let frames = parts.map(|part| match part {
                    Part::Data(data) => Frame::data(data),
                    Part::End(outcome) => Frame::trailers(trailers(&outcome)),
                });
                let body = StreamBody::new(frames.map(Ok::<_, Infallible>));
                head.header(SKEP_LENGTH, length).header(header::TRAILER, SKEP_OUTCOME).body(Body::new(body))
            }
            Reporting::Framed => {
                let pieces = parts.flat_map(|part| stream::iter(framed(part))).map(Ok::<_, Infallible>);
                let head = head.header(SKEP_LENGTH, length).header(SKEP_FRAMED, "true");
                // These are not the file's own bytes, so no proxy may keep them, or rewrite them as text.
                let mut head = head.header(header::CACHE_CONTROL, "no-store, no-transform");
                if let Some(headers) = head.headers_mut() {
                    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(media::BINARY));
                }
                head.body(Body::from_stream(pieces))
            }
        };
        response.map_err(ApiError::internal)
    }
}

/// The data up to the first failure, and an outcome that has nothing but that failure.
pub(super) fn parts<E: Display + 'static>(data: BoxStream<'static, Result<Bytes, E>>) -> BoxStream<'static, Part> {
    let parts = stream::unfold(Some(data), |data| async move {
        let mut data = data?;
        let error = match data.next().await.transpose() {
            Ok(Some(piece)) => return Some((Part::Data(piece), Some(data))),
            end => end.err().map(|error| error.to_string()),
        };
        Some((Part::End(Outcome { error, ..Outcome::default() }), None))
    });
    parts.boxed()
}

fn unreported(parts: BoxStream<'static, Part>) -> impl Stream<Item = Result<Bytes, String>> {
    parts.filter_map(|part| async move {
        let error = match part {
            Part::Data(data) => return Some(Ok(data)),
            Part::End(outcome) => outcome.error?,
        };
        // Hyper drops what it has buffered when a body fails, so this lets it send the status first.
        tokio::task::yield_now().await;
        Some(Err(error))
    })
}

fn framed(part: Part) -> Vec<Bytes> {
    match part {
        Part::Data(data) => framing::encode(&data),
        Part::End(outcome) => vec![framing::END, format!("{}\n", serde_json::json!(outcome)).into()],
    }
}

/// A header's value must be ASCII, so all else in the JSON is escaped.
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
