//! The files under a path prefix, as lines of JSON.

use std::convert::Infallible;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{StreamExt, future, stream};
use skep_coding::manifest::CONTENT_TYPE;
use skep_protocol::{Entry, Manifest, ReadError};

use super::site;
use crate::api::content::Reading;
use crate::api::{Listed, percent};

/// Each file's size is in its root, which is a fetch.
const ROOTS_AT_ONCE: usize = 32;

pub(super) fn reply(manifest: Manifest, prefix: &[u8], reading: Reading) -> Response {
    let entries = manifest.entries(prefix).map(move |entry| describe(manifest.clone(), entry));
    // The download's turn is held for as long as the body is.
    let end = stream::once(async move {
        drop(reading);
        Listed::End
    });
    let lines = entries.buffered(ROOTS_AT_ONCE).filter_map(future::ready).chain(end);
    let text = |lines: Vec<Listed>| lines.iter().map(|line| serde_json::json!(line).to_string() + "\n").collect();
    let body = Body::from_stream(lines.ready_chunks(ROOTS_AT_ONCE).map(text).map(Ok::<String, Infallible>));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
}

async fn describe(manifest: Manifest, entry: Result<Entry, ReadError>) -> Option<Listed> {
    let mut entry = match entry {
        Ok(entry) => entry,
        Err(error) => return Some(Listed::Error { message: site::explain(&error) }),
    };
    let reference = entry.reference?;
    Some(Listed::File {
        path: percent::encode_path(&entry.path),
        reference,
        size: manifest.open(reference).await.ok().map(|file| file.size()),
        content_type: entry.metadata.remove(CONTENT_TYPE).unwrap_or_default(),
    })
}
