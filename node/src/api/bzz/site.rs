//! Finds what a manifest serves for a path. Whoever made the manifest chose every byte of it.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use skep_coding::Reference;
use skep_coding::manifest::{CONTENT_TYPE, ERROR_DOCUMENT, FILENAME, INDEX_DOCUMENT, Metadata, ROOT_PATH};
use skep_protocol::{File, Manifest, ReadError, ReadOptions};

use crate::api::archive::last_segment;
use crate::api::download::{Content, DownloadRequest};
use crate::api::reply::{ApiError, Reply};
use crate::api::{Context, feeds, media};

/// Metadata may have 64 KiB, where some clients take only 16 KiB of headers in all.
const MAX_HEADER_BYTES: usize = 4096;

pub(super) struct Site {
    pub manifest: Manifest,
    /// Empty unless a feed led here.
    pub feed_headers: HeaderMap,
    settings: Metadata,
}

pub(super) enum Found {
    File { reference: Reference, metadata: Metadata },
    Folder,
}

impl Site {
    /// Reads the manifest at `reference`, or the one in the latest update of the feed that it names.
    pub(super) async fn open(
        context: &Context,
        reference: Reference,
        options: &ReadOptions,
        not_a_manifest: StatusCode,
    ) -> Result<Site, ApiError> {
        let refusal = |message| ApiError::new(not_a_manifest, message);
        let site = Site::read(context.peer.open(reference, options.clone()).await).await?.ok_or_else(|| {
            refusal(
                "the reference is not a manifest; read a plain file through /bytes, and check an encrypted one's key",
            )
        })?;
        let Some(feed) = feeds::named_in(&site.settings)? else { return Ok(site) };
        let latest = feeds::Latest::find(context, &feed, 0, options).await?;
        let feed_headers = latest.headers();
        let site = Site::read(Ok(latest.file)).await?;
        Ok(Site { feed_headers, ..site.ok_or_else(|| refusal("the feed's latest update is not a manifest"))? })
    }

    async fn read(file: Result<File, ReadError>) -> Result<Option<Site>, ApiError> {
        let manifest = match file {
            Err(ReadError::Malformed(_)) => None,
            file => file?.manifest().await?,
        };
        let Some(manifest) = manifest else { return Ok(None) };
        let settings = manifest.metadata(ROOT_PATH).await.map_err(unreadable)?;
        Ok(Some(Site { manifest, feed_headers: HeaderMap::new(), settings }))
    }

    /// The file at exactly `path`.
    pub(super) async fn file(&self, path: &[u8]) -> Result<Option<Found>, ApiError> {
        let entry = self.manifest.lookup(path).await.map_err(unreadable)?;
        Ok(entry.and_then(|entry| Some(Found::File { reference: entry.reference?, metadata: entry.metadata })))
    }

    /// In Bee's order. A node that cannot be read is an error, never a reason to try the next rule.
    pub(super) async fn resolve(&self, path: &[u8]) -> Result<Option<Found>, ApiError> {
        let setting = |name| self.settings.get(name).map(String::as_bytes).filter(|value| !value.is_empty());
        let index = setting(INDEX_DOCUMENT);
        if path.is_empty() {
            return self.file(index.unwrap_or_default()).await;
        }
        if let Some(file) = self.file(path).await? {
            return Ok(Some(file));
        }
        if !path.ends_with(b"/") && self.manifest.has_prefix(&[path, b"/"].concat()).await.map_err(unreadable)? {
            return Ok(Some(Found::Folder));
        }
        if let Some(index) = index.filter(|_| path.ends_with(b"/"))
            && let Some(file) = self.file(&[path, index].concat()).await?
        {
            return Ok(Some(file));
        }
        self.file(setting(ERROR_DOCUMENT).unwrap_or_default()).await
    }

    pub(super) async fn serve(
        &self,
        request: &Parts,
        download: DownloadRequest,
        reference: Reference,
        metadata: &Metadata,
    ) -> Reply {
        let file = self.manifest.open(reference).await.map_err(unreadable)?;
        let content_type = content_type(metadata.get(CONTENT_TYPE).map_or(media::BINARY, String::as_str));
        let content = Content { file, reference, content_type, has_etag: self.feed_headers.is_empty() };
        let mut response = download.serve(request, content)?;
        if let Some(value) = metadata.get(FILENAME).and_then(|name| disposition(name))
            && response.status().is_success()
        {
            response.headers_mut().insert(header::CONTENT_DISPOSITION, value);
        }
        Ok(response)
    }
}

/// The usual advice for a missing root, to check the reference, would mislead.
pub(super) fn explain(error: &ReadError) -> String {
    match error {
        ReadError::NotFound => "a part of this folder is lost: no node has it; upload the folder again".to_owned(),
        ReadError::Unreachable => {
            "a part of this folder is out of reach: its nodes are down or did not answer; try again later".to_owned()
        }
        error => error.to_string(),
    }
}

fn unreadable(error: ReadError) -> ApiError {
    let message = explain(&error);
    ApiError::from(error).with_message(message)
}

/// `None` if the stored type is empty. One that cannot be a header is served as binary.
fn content_type(stored: &str) -> Option<HeaderValue> {
    let value = HeaderValue::from_bytes(stored.trim().as_bytes()).ok().filter(|value| value.len() <= MAX_HEADER_BYTES);
    Some(value.unwrap_or(HeaderValue::from_static(media::BINARY))).filter(|value| !value.is_empty())
}

/// A `Content-Disposition` that no name can break out of.
fn disposition(name: &str) -> Option<HeaderValue> {
    let mut quoted = String::new();
    for character in String::from_utf8_lossy(last_segment(name.as_bytes())).chars() {
        match character {
            _ if quoted.len() >= MAX_HEADER_BYTES => break,
            '"' | '\\' => quoted.extend(['\\', character]),
            _ => quoted.push(if character.is_control() { '_' } else { character }),
        }
    }
    // As bytes, because a header made from text must be ASCII, and Bee sends UTF-8.
    HeaderValue::from_bytes(format!("inline; filename=\"{quoted}\"").as_bytes()).ok()
}
