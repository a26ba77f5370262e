//! Receiving a file.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use futures::FutureExt;
use http_body_util::BodyExt;
use reqwest::header::{self, HeaderValue};
use reqwest::{Body, Method, RequestBuilder, Response, StatusCode};
use skep_coding::{Owner, Reference};
use skep_protocol::{ReadOptions, Report};

use crate::api::{self, Outcome, percent};
use crate::frames::{Frames, Part};
use crate::{Client, ClientError};

/// What names the bytes to download.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Source {
    /// Their own reference.
    Bytes(Reference),
    /// Their place in a manifest.
    Entry {
        /// The manifest's reference.
        manifest: Reference,
        /// The exact path: no index or error document stands in for it.
        path: Vec<u8>,
    },
    /// The single-owner chunk that wraps their root.
    SingleOwner {
        /// Who signed it.
        owner: Owner,
        /// The id that it was signed under.
        id: [u8; 32],
    },
}

impl From<Reference> for Source {
    fn from(reference: Reference) -> Source {
        Source::Bytes(reference)
    }
}

/// Part of a file, written as in HTTP: `A-B` includes both ends, and `A-` runs to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ByteRange {
    first: u64,
    last: Option<u64>,
}

impl ByteRange {
    /// The bytes from the first to number `last`.
    pub fn up_to(last: u64) -> ByteRange {
        ByteRange { first: 0, last: Some(last) }
    }

    /// What is left of `range`, or of a whole file, after its first `bytes`, which must be fewer than all.
    pub fn after(range: Option<ByteRange>, bytes: u64) -> Option<ByteRange> {
        let ByteRange { first, last } = range.unwrap_or(ByteRange { first: 0, last: None });
        if bytes == 0 { range } else { Some(ByteRange { first: first.saturating_add(bytes), last }) }
    }
}

/// Text that does not spell a [`ByteRange`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a range is FIRST-LAST or FIRST-, in bytes from 0 with both ends included, and cannot end before it starts")]
pub struct ParseRangeError;

impl FromStr for ByteRange {
    type Err = ParseRangeError;

    fn from_str(text: &str) -> Result<ByteRange, ParseRangeError> {
        let (first, last) = text.split_once('-').ok_or(ParseRangeError)?;
        let number = |digits: &str| digits.parse::<u64>().map_err(|_| ParseRangeError);
        let range = ByteRange { first: number(first)?, last: (!last.is_empty()).then(|| number(last)).transpose()? };
        if range.last.is_some_and(|last| last < range.first) { Err(ParseRangeError) } else { Ok(range) }
    }
}

impl fmt::Display for ByteRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-", self.first)?;
        self.last.map_or(Ok(()), |last| write!(f, "{last}"))
    }
}

/// A file on its way. Dropping it stops the node's work.
pub struct Download {
    client: Client,
    body: Body,
    length: u64,
    received: u64,
    /// `None` if the body is the file's bare bytes, as it is from a node of the first release.
    frames: Option<Frames>,
    is_complete: bool,
    report: Option<Report>,
}

/// The head of a download.
pub(crate) struct DownloadHead {
    response: Response,
    /// The header that has its length.
    length_header: &'static str,
}

impl DownloadHead {
    pub(crate) fn header(&self, name: &str) -> Option<&[u8]> {
        self.response.headers().get(name).map(HeaderValue::as_bytes)
    }
}

impl Client {
    /// Starts to read a file, or a range of it. Returns once the node has the root.
    pub async fn download(
        &self,
        source: impl Into<Source>,
        options: &ReadOptions,
        range: Option<ByteRange>,
    ) -> Result<Download, ClientError> {
        let request = match source.into() {
            Source::Bytes(reference) => self.request(Method::GET, &format!("/bytes/{reference}")),
            Source::Entry { manifest, path } => {
                self.request(Method::GET, &bzz_path(manifest, &path)?).header(api::SKEP_EXACT, "true")
            }
            Source::SingleOwner { owner, id } => {
                self.request(Method::GET, &format!("/soc/{owner}/{}", hex::encode(id)))
            }
        };
        self.download_range(with_options(request, options), range).await
    }

    pub(crate) async fn download_range(
        &self,
        mut request: RequestBuilder,
        range: Option<ByteRange>,
    ) -> Result<Download, ClientError> {
        if let Some(range) = range {
            request = request.header(header::RANGE, format!("bytes={range}"));
        }
        let head = self.start_reported(request).await?;
        let is_part = head.response.status() == StatusCode::PARTIAL_CONTENT;
        let download = self.receive(head)?;
        if range.is_some() && download.length > 0 && !is_part {
            return Err(self.foreign("it ignored the range"));
        }
        Ok(download)
    }

    /// Asks for a body that ends with its outcome: in a last frame, or from a node of the first release in a trailer.
    pub(crate) async fn start_reported(&self, request: RequestBuilder) -> Result<DownloadHead, ClientError> {
        let plain = request.try_clone();
        let request = request.header(api::SKEP_REPORT, "true").header(api::SKEP_FRAMED, "true");
        match (self.start_transfer(request.header(header::TE, "trailers")).await, plain) {
            // Such a node refuses if a proxy has dropped `TE`. A failure then shows by the length alone.
            (Err(ClientError::Refused { status: 400, .. }), Some(plain)) => {
                Ok(DownloadHead { response: self.start_transfer(plain).await?, length_header: "content-length" })
            }
            (response, _) => Ok(DownloadHead { response: response?, length_header: api::SKEP_LENGTH }),
        }
    }

    pub(crate) fn receive(&self, head: DownloadHead) -> Result<Download, ClientError> {
        let DownloadHead { response, length_header } = head;
        let headers = response.headers();
        if headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding != "identity") {
            return Err(self.foreign("a proxy has compressed the download, though it was asked not to"));
        }
        let length = headers.get(length_header).and_then(|value| value.to_str().ok()?.parse().ok());
        let length = length.ok_or_else(|| self.foreign("it gave no length"))?;
        let frames = headers.contains_key(api::SKEP_FRAMED).then(Frames::default);
        let body = http::Response::from(response).into_body();
        Ok(Download { client: self.clone(), body, length, received: 0, frames, is_complete: false, report: None })
    }
}

/// The path goes as one segment, or a `..` in it would lead the request, token and all, to another route.
pub(crate) fn bzz_path(manifest: Reference, path: &[u8]) -> Result<String, ClientError> {
    if matches!(path, b"." | b"..") {
        return Err(ClientError::DotPath);
    }
    Ok(format!("/bzz/{manifest}/{}", percent::encode(path)))
}

pub(crate) fn with_options(request: RequestBuilder, options: &ReadOptions) -> RequestBuilder {
    let request = request
        .header(api::SWARM_REDUNDANCY_STRATEGY, options.strategy.number().to_string())
        .header(api::SWARM_REDUNDANCY_FALLBACK_MODE, options.fallback.to_string())
        .header(api::SWARM_REDUNDANCY_LEVEL, options.replicas.number().to_string())
        .header(api::SWARM_CACHE, options.cache.to_string());
    match options.chunk_timeout {
        Some(timeout) => request.header(api::SWARM_CHUNK_RETRIEVAL_TIMEOUT, format!("{}ms", timeout.as_millis())),
        None => request,
    }
}

impl Download {
    /// How many bytes a complete download yields.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The next bytes, or `None` once all have come.
    pub async fn next(&mut self) -> Result<Option<Bytes>, ClientError> {
        while !self.is_complete {
            let part = self.next_part().await;
            // After the outcome, a broken connection takes nothing away.
            let part = if self.report.is_some() { part.unwrap_or(None) } else { part? };
            match part {
                Some(Part::Data(data)) => {
                    self.received += data.len() as u64;
                    if self.received > self.length {
                        return Err(self.client.foreign("it sent more than it announced"));
                    }
                    return Ok(Some(data));
                }
                Some(Part::Outcome(outcome)) => self.report = Some(self.read_outcome(&outcome)?),
                // Reading to the very end leaves the connection fit for another request.
                None if self.report.is_some() || (self.frames.is_none() && self.received == self.length) => {
                    self.is_complete = true;
                }
                None => return Err(self.client.cut_short("the download")),
            }
        }
        Ok(None)
    }

    /// The work that the download took. Empty until [`Download::next`] has returned `None`.
    pub fn report(&self) -> Report {
        self.report.clone().unwrap_or_default()
    }

    /// Whether a report came. That of a node of the first release does not pass a proxy.
    pub fn is_reported(&self) -> bool {
        self.report.is_some()
    }

    async fn next_part(&mut self) -> Result<Option<Part>, ClientError> {
        loop {
            if let Some(frames) = &mut self.frames
                && let Some(part) = frames.next().map_err(|fault| self.client.foreign(fault))?
            {
                return Ok(Some(part));
            }
            let frame = self.client.transfer_step(self.body.frame().map(Option::transpose)).await?;
            let Some(frame) = frame else { return Ok(None) };
            match (frame.into_data(), &mut self.frames) {
                (Ok(bytes), Some(frames)) => frames.feed(bytes),
                (Ok(bytes), None) => return Ok(Some(Part::Data(bytes))),
                (Err(frame), _) => {
                    if let Some(outcome) = frame.trailers_ref().and_then(|trailers| trailers.get(api::SKEP_OUTCOME)) {
                        return Ok(Some(Part::Outcome(outcome.as_bytes().into())));
                    }
                }
            }
        }
    }

    fn read_outcome(&self, outcome: &[u8]) -> Result<Report, ClientError> {
        let outcome: Outcome =
            serde_json::from_slice(outcome).map_err(|error| self.client.foreign(error.to_string()))?;
        match outcome.error {
            Some(message) => Err(ClientError::Incomplete { message, lost: outcome.lost, report: outcome.report }),
            None if self.received < self.length => Err(self.client.foreign("it sent less than it announced")),
            None => Ok(outcome.report),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_written_as_in_http() {
        for text in ["0-0", "5-", "4096-18446744073709551615"] {
            assert_eq!(text.parse::<ByteRange>().unwrap().to_string(), text);
        }
        for text in ["", "-", "-5", "7", "9-8", "1-2-3", "a-b", "0-18446744073709551616"] {
            assert_eq!(text.parse::<ByteRange>(), Err(ParseRangeError), "{text}");
        }
    }
}
