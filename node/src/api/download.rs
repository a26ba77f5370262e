//! Serving a stored file: its headers, its ranges, and a body that never hides a failure.

use std::convert::Infallible;
use std::ops::Range;

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::response::Builder;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, future};
use skep_coding::{Address, Reference, keccak256};
use skep_protocol::{Download, File, ReadError, ReadOptions};
use tokio::sync::OwnedSemaphorePermit;

use super::ending::{Ending, Part};
use super::range::{self, Selection};
use super::reply::ApiError;
use super::{Context, Outcome, SKEP_REPORT, media, params};

/// A `GET` or `HEAD` for content, whose headers have been read and whose turn has come.
pub(super) struct Reading {
    pub options: ReadOptions,
    report: Option<Ending>,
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
        let options = params::read_options(&request.headers)?;
        let report = Ending::asked(request)?;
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
            Selection::Several(_) if report.is_some() => {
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

/// A reply of `length` bytes that ends with its outcome if a `report` is wanted, and otherwise breaks off at a failure.
pub(super) fn with_body<E: std::error::Error + Send + Sync + 'static>(
    head: Builder,
    length: u64,
    bytes: BoxStream<'static, Result<Bytes, E>>,
    report: Option<Ending>,
) -> Result<Response, ApiError> {
    let response = if let Some(ending) = report {
        let parts = stream::unfold(Some(bytes), |bytes| async move {
            let mut bytes = bytes?;
            let error = match bytes.next().await.transpose() {
                Ok(Some(piece)) => return Some((Part::Data(piece), Some(bytes))),
                end => end.err().map(|error| error.to_string()),
            };
            Some((Part::End(Outcome { error, ..Outcome::default() }), None))
        });
        ending.reply(head, length, parts)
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
    fn one(self, mut head: Builder, range: Range<u64>, report: Option<Ending>) -> axum::http::Result<Response> {
        if let Some(content_type) = &self.content_type {
            head = head.header(header::CONTENT_TYPE, content_type);
        }
        let length = range.end - range.start;
        let range = stream::iter([range]);
        if let Some(ending) = report {
            ending.reply(head, length, range.flat_map(move |range| self.read(range).or_explain()))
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
    fn or_explain(self) -> BoxStream<'static, Part> {
        let parts = stream::unfold(Some(self), |transfer| async move {
            let mut transfer = transfer?;
            let lost = match transfer.next().await {
                Ok(Some(piece)) => return Some((Part::Data(piece), Some(transfer))),
                Err(ReadError::Lost { range, .. }) => Some(range),
                Ok(None) | Err(_) => None,
            };
            let outcome = Outcome { report: transfer.download.report(), error: transfer.error.clone(), lost };
            Some((Part::End(outcome), None))
        });
        parts.boxed()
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
