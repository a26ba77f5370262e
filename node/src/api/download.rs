//! Serving a stored file: its headers, its ranges, and a body that never hides a failure.

use std::convert::Infallible;
use std::ops::Range;

use axum::body::{Body, Bytes};
use axum::http::request::Parts;
use axum::http::response::Builder;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use skep_coding::{Address, Reference, keccak256};
use skep_protocol::{Download, File, ReadError, ReadOptions};

use super::limits::{self, Permit};
use super::metrics::Stopwatch;
use super::outcome::{Part, Reporting};
use super::range::{self, Selection};
use super::reply::{ApiError, Reply};
use super::{Context, Outcome, SKEP_REPORT, media, params};

/// A `GET` or `HEAD` for content, whose headers have been read and which is within the limit on downloads.
pub(super) struct DownloadRequest {
    pub options: ReadOptions,
    reporting: Reporting,
    /// A `HEAD` reads only the root, and needs none.
    permit: Option<Permit>,
    stopwatch: Stopwatch,
}

/// An open file, and what a reply says of it. Its bodies fetch nothing until they are polled, which that of a `HEAD`
/// never is.
pub(super) struct Content {
    pub file: File,
    pub reference: Reference,
    pub content_type: Option<HeaderValue>,
    pub has_etag: bool,
}

impl DownloadRequest {
    pub(super) async fn begin(context: &Context, request: &Parts) -> Result<DownloadRequest, ApiError> {
        let options = params::read_options(&request.headers)?;
        let reporting = Reporting::asked(request)?;
        let stopwatch = Stopwatch::start(&context.metrics.downloads);
        let permit =
            if request.method == Method::HEAD { None } else { Some(context.limits.downloads.acquire().await?) };
        Ok(DownloadRequest { options, reporting, permit, stopwatch })
    }

    /// Answers with as much of `content` as the request's conditions and ranges select.
    pub(super) fn serve(self, request: &Parts, content: Content) -> Reply {
        let size = content.file.size();
        let etag = format!("\"{}\"", content.reference);
        let mut head = Response::builder().header(header::ACCEPT_RANGES, "bytes");
        if content.has_etag {
            head = head.header(header::ETAG, &etag);
        }
        match range::select(&request.headers, &etag, size) {
            Selection::Whole => self.serve_range(head, content, 0..size),
            Selection::One(range) => self.serve_range(partial(head, &range, size), content, range),
            Selection::Several(_) if self.reporting != Reporting::Off => {
                Err(ApiError::invalid("header", SKEP_REPORT, "want one range only"))
            }
            Selection::Several(ranges) => self.serve_ranges(head.status(StatusCode::PARTIAL_CONTENT), content, ranges),
            Selection::NotModified => {
                // A body of known size would add `Content-Length: 0`, which a cache would take for the file's.
                let body = Body::from_stream(stream::empty::<Result<Bytes, Infallible>>());
                head.status(StatusCode::NOT_MODIFIED).body(body).map_err(ApiError::internal)
            }
            Selection::PreconditionFailed => Err(ApiError::plain(StatusCode::PRECONDITION_FAILED)),
            Selection::Malformed => Ok(bad_range("the range is not like bytes=0-99, bytes=100- or bytes=-100", size)),
            Selection::Unsatisfiable => Ok(bad_range(&format!("the range lies outside the file's {size} bytes"), size)),
        }
    }

    fn serve_range(self, mut head: Builder, content: Content, range: Range<u64>) -> Reply {
        if let Some(content_type) = &content.content_type {
            head = head.header(header::CONTENT_TYPE, content_type);
        }
        let length = range.end - range.start;
        let parts = stream::iter([range]).flat_map(move |range| content.read(range, &self.stopwatch));
        self.reporting.reply(head, length, limits::holding(self.permit, parts).boxed())
    }

    /// As `multipart/byteranges`.
    fn serve_ranges(self, head: Builder, content: Content, ranges: Vec<Range<u64>>) -> Reply {
        // A file cannot contain a hash of its own address.
        let boundary = hex::encode(&keccak256(&[content.reference.address.as_bytes()])[..24]);
        let content_type = content.content_type.as_ref().and_then(|value| value.to_str().ok()).unwrap_or(media::BINARY);
        let heading = |(index, range): (usize, Range<u64>)| {
            let gap = if index == 0 { "" } else { "\r\n" };
            let position = content_range(&range, content.file.size());
            (format!("{gap}--{boundary}\r\nContent-Range: {position}\r\nContent-Type: {content_type}\r\n\r\n"), range)
        };
        let sections: Vec<_> = ranges.into_iter().enumerate().map(heading).collect();
        let end = format!("\r\n--{boundary}--\r\n");
        let length = sections.iter().fold(end.len() as u64, |length, (heading, range)| {
            length.saturating_add(heading.len() as u64).saturating_add(range.end - range.start)
        });
        let text = |text: String| stream::iter([Part::Data(text.into())]);
        let section = move |(heading, range)| text(heading).chain(content.read(range, &self.stopwatch));
        let parts = stream::iter(sections).flat_map(section);
        let head = head.header(header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"));
        Reporting::Off.reply(head, length, limits::holding(self.permit, parts.chain(text(end))).boxed())
    }
}

impl Content {
    /// Bytes with no stored type.
    pub(super) fn plain(file: File, reference: Reference) -> Content {
        Content { file, reference, content_type: Some(HeaderValue::from_static(media::BINARY)), has_etag: true }
    }

    fn read(&self, range: Range<u64>, stopwatch: &Stopwatch) -> BoxStream<'static, Part> {
        let download = self.file.read(range.clone());
        let stopwatch = stopwatch.clone();
        Transfer { download, root: self.reference.address, range, sent: 0, error: None, stopwatch }.into_parts()
    }
}

/// Makes `head` that of one range of a file of `size` bytes.
pub(super) fn partial(head: Builder, range: &Range<u64>, size: u64) -> Builder {
    head.status(StatusCode::PARTIAL_CONTENT).header(header::CONTENT_RANGE, content_range(range, size))
}

pub(super) fn bad_range(message: &str, size: u64) -> Response {
    let error = ApiError::new(StatusCode::RANGE_NOT_SATISFIABLE, message);
    ([(header::CONTENT_RANGE, format!("bytes */{size}"))], error).into_response()
}

fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// One range on its way to a client. However it ends, it is logged.
struct Transfer {
    download: Download,
    // Not the reference, whose key must stay out of the log.
    root: Address,
    range: Range<u64>,
    sent: u64,
    error: Option<String>,
    stopwatch: Stopwatch,
}

impl Transfer {
    fn into_parts(self) -> BoxStream<'static, Part> {
        let parts = stream::unfold(Some(self), |transfer| async move {
            let mut transfer = transfer?;
            let error = match transfer.download.next().await {
                Some(Ok(piece)) => {
                    transfer.sent += piece.len() as u64;
                    return Some((Part::Data(piece), Some(transfer)));
                }
                end => end.and_then(Result::err),
            };
            transfer.error = error.as_ref().map(ToString::to_string);
            let lost = if let Some(ReadError::Lost { range, .. }) = error { Some(range) } else { None };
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
            None => {
                self.stopwatch.record();
                tracing::info!(%root, ?range, ?report, "downloaded");
            }
        }
    }
}
