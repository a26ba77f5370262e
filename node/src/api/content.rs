//! Serving a stored file: its headers, its ranges, and a body that never hides a failure.

use std::convert::Infallible;
use std::fmt::Write;
use std::ops::Range;

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::response::Builder;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, Version, header};
use axum::response::{IntoResponse, Response};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, future};
use http_body::Frame;
use http_body_util::StreamBody;
use skep_coding::{Address, Reference, keccak256};
use skep_protocol::{Download, File, ReadError, ReadOptions};
use tokio::sync::OwnedSemaphorePermit;

use super::range::{self, Selection};
use super::reply::ApiError;
use super::{Context, Outcome, SKEP_LENGTH, SKEP_OUTCOME, SKEP_REPORT, media, params};

/// A `GET` or `HEAD` for content, whose headers have been read and whose turn has come.
pub(super) struct Reading {
    pub options: ReadOptions,
    report: bool,
    turn: Option<OwnedSemaphorePermit>,
}

/// An open file, and what a reply says of it.
pub(super) struct Content {
    pub file: File,
    pub reference: Reference,
    pub content_type: Option<HeaderValue>,
    pub has_etag: bool,
}

impl Content {
    /// Bytes with no stored type.
    pub(super) fn plain(file: File, reference: Reference) -> Content {
        Content { file, reference, content_type: Some(HeaderValue::from_static(media::BINARY)), has_etag: true }
    }
}

impl Reading {
    pub(super) async fn begin(context: &Context, request: &Parts) -> Result<Reading, ApiError> {
        let (options, report) = (params::read_options(&request.headers)?, wants_trailer(request)?);
        let turn = if request.method == Method::HEAD { None } else { Some(context.downloads.take().await?) };
        Ok(Reading { options, report, turn })
    }

    /// Answers with as much of `content` as the request's conditions and ranges select.
    pub(super) fn serve(self, request: &Parts, content: Content) -> Result<Response, ApiError> {
        let Content { file, reference, content_type, has_etag } = content;
        let (size, etag, report) = (file.size(), format!("\"{reference}\""), self.report);
        let source = Source { file, content_type, root: reference.address, _turn: self.turn };

        let mut head = Response::builder().header(header::ACCEPT_RANGES, "bytes");
        if has_etag {
            head = head.header(header::ETAG, &etag);
        }
        let response = match range::select(&request.headers, &etag, size) {
            Selection::Whole => source.one(head, 0..size, report),
            Selection::One(range) => {
                let head = head.status(StatusCode::PARTIAL_CONTENT);
                source.one(head.header(header::CONTENT_RANGE, content_range(&range, size)), range, report)
            }
            Selection::Several(_) if report => {
                return Err(ApiError::invalid("header", SKEP_REPORT, "want one range only"));
            }
            Selection::Several(ranges) => source.several(head.status(StatusCode::PARTIAL_CONTENT), ranges),
            // A body of known size would add `Content-Length: 0`, which a cache would take for the file's.
            Selection::NotModified => head
                .status(StatusCode::NOT_MODIFIED)
                .body(Body::from_stream(stream::empty::<Result<Bytes, Infallible>>())),
            Selection::PreconditionFailed => return Err(ApiError::plain(StatusCode::PRECONDITION_FAILED)),
            Selection::Malformed => Ok(bad_range("the range is not like bytes=0-99, bytes=100- or bytes=-100", size)),
            Selection::Unsatisfiable => Ok(bad_range(&format!("the range lies outside the file's {size} bytes"), size)),
        };
        response.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
    }
}

/// A report goes in a trailer, so without trailers a failed download would look complete.
pub(super) fn wants_trailer(request: &Parts) -> Result<bool, ApiError> {
    let codings = request.headers.get(header::TE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let accepted = codings.split(',').any(|coding| coding.trim().eq_ignore_ascii_case("trailers"));
    match params::wants_report(&request.headers)? {
        true if request.method == Method::GET && !(accepted && request.version == Version::HTTP_11) => {
            Err(ApiError::invalid("header", SKEP_REPORT, "want HTTP/1.1 and `TE: trailers` with it"))
        }
        wanted => Ok(wanted),
    }
}

/// A reply of `length` bytes that ends with its outcome if a `report` is wanted, and otherwise breaks off at a failure.
pub(super) fn with_body<E: std::error::Error + Send + Sync + 'static>(
    head: Builder,
    length: u64,
    bytes: BoxStream<'static, Result<Bytes, E>>,
    report: bool,
) -> Result<Response, ApiError> {
    let response = if report {
        let frames = stream::unfold(Some(bytes), |bytes| async move {
            let mut bytes = bytes?;
            let error = match bytes.next().await.transpose() {
                Ok(Some(piece)) => return Some((Frame::data(piece), Some(bytes))),
                end => end.err().map(|error| error.to_string()),
            };
            Some((Frame::trailers(trailers(&Outcome { error, ..Outcome::default() })), None))
        });
        let body = Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)));
        head.header(SKEP_LENGTH, length).header(header::TRAILER, SKEP_OUTCOME).body(body)
    } else {
        head.header(header::CONTENT_LENGTH, length).body(Body::from_stream(bytes.then(let_head_out)))
    };
    response.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}

pub(super) fn bad_range(message: &str, size: u64) -> Response {
    let error = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, message);
    ([(header::CONTENT_RANGE, format!("bytes */{size}"))], error).into_response()
}

pub(super) fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// An open file. Its bodies fetch nothing until they are polled, which that of a `HEAD` never is.
struct Source {
    file: File,
    content_type: Option<HeaderValue>,
    // Not the reference, whose key must stay out of the log.
    root: Address,
    _turn: Option<OwnedSemaphorePermit>,
}

impl Source {
    fn one(self, mut head: Builder, range: Range<u64>, report: bool) -> axum::http::Result<Response> {
        if let Some(content_type) = &self.content_type {
            head = head.header(header::CONTENT_TYPE, content_type);
        }
        let length = range.end - range.start;
        let range = stream::iter([range]);
        if report {
            let frames = range.flat_map(move |range| self.read(range).or_explain());
            head.header(SKEP_LENGTH, length)
                .header(header::TRAILER, SKEP_OUTCOME)
                .body(Body::new(StreamBody::new(frames)))
        } else {
            let pieces = range.flat_map(move |range| self.read(range).or_abort());
            head.header(header::CONTENT_LENGTH, length).body(Body::from_stream(pieces))
        }
    }

    fn several(self, head: Builder, ranges: Vec<Range<u64>>) -> axum::http::Result<Response> {
        // A file cannot contain a hash of its own address.
        let boundary = hex::encode(&keccak256(&[self.root.as_bytes()])[..24]);
        let content_type = self.content_type.as_ref().and_then(|value| value.to_str().ok()).unwrap_or(media::BINARY);
        let heading = |(index, range): (usize, Range<u64>)| {
            let (gap, position) = (if index == 0 { "" } else { "\r\n" }, content_range(&range, self.file.size()));
            (format!("{gap}--{boundary}\r\nContent-Range: {position}\r\nContent-Type: {content_type}\r\n\r\n"), range)
        };
        let parts: Vec<_> = ranges.into_iter().enumerate().map(heading).collect();
        let end = format!("\r\n--{boundary}--\r\n");
        let length = parts.iter().fold(end.len() as u64, |length, (heading, range)| {
            length.saturating_add(heading.len() as u64).saturating_add(range.end - range.start)
        });
        let text = |text: String| stream::once(future::ok(Bytes::from(text)));
        let parts =
            stream::iter(parts).flat_map(move |(heading, range)| text(heading).chain(self.read(range).or_abort()));
        head.header(header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"))
            .header(header::CONTENT_LENGTH, length)
            .body(Body::from_stream(parts.chain(text(end))))
    }

    fn read(&self, range: Range<u64>) -> Transfer {
        Transfer { download: self.file.read(range.clone()), root: self.root, range, sent: 0, error: None }
    }
}

/// One range on its way to a client. However it ends, it is logged.
struct Transfer {
    download: Download,
    root: Address,
    range: Range<u64>,
    sent: u64,
    error: Option<String>,
}

impl Transfer {
    async fn next(&mut self) -> Result<Option<Bytes>, ReadError> {
        let piece = self.download.next().await.transpose();
        match &piece {
            Ok(piece) => self.sent += piece.as_ref().map_or(0, |piece| piece.len() as u64),
            Err(error) => self.error = Some(error.to_string()),
        }
        piece
    }

    /// A body whose failure breaks the connection short of its `Content-Length`.
    fn or_abort(self) -> BoxStream<'static, Result<Bytes, ReadError>> {
        let pieces = stream::try_unfold(self, |mut transfer| async move {
            let piece = let_head_out(transfer.next().await).await;
            Ok(piece?.map(|piece| (piece, transfer)))
        });
        pieces.boxed()
    }

    /// A body that always ends with its [`Outcome`].
    fn or_explain(self) -> BoxStream<'static, Result<Frame<Bytes>, Infallible>> {
        let frames = stream::unfold(Some(self), |transfer| async move {
            let mut transfer = transfer?;
            let lost = match transfer.next().await {
                Ok(Some(piece)) => return Some((Frame::data(piece), Some(transfer))),
                Err(ReadError::Lost { range, .. }) => Some(range),
                Ok(None) | Err(_) => None,
            };
            let outcome = Outcome { report: transfer.download.report(), error: transfer.error.clone(), lost };
            Some((Frame::trailers(trailers(&outcome)), None))
        });
        frames.map(Ok).boxed()
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        let Transfer { root, range, sent, .. } = &*self;
        let report = self.download.report();
        match &self.error {
            Some(error) => tracing::warn!(%root, ?range, sent, ?report, error, "download failed"),
            None if *sent < range.end - range.start => {
                tracing::info!(%root, ?range, sent, ?report, "download abandoned")
            }
            None => tracing::info!(%root, ?range, ?report, "downloaded"),
        }
    }
}

/// Hyper drops what it has buffered when a body fails, so this lets it send the status first.
async fn let_head_out<T, E>(piece: Result<T, E>) -> Result<T, E> {
    if piece.is_err() {
        tokio::task::yield_now().await;
    }
    piece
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
