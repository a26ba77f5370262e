//! The files under a path prefix, as lines of JSON.

use axum::response::Response;
use futures::{StreamExt, future, stream};
use skep_coding::manifest::CONTENT_TYPE;
use skep_protocol::{Entry, Manifest, ReadError};

use super::site;
use crate::api::download::DownloadRequest;
use crate::api::{Listed, limits, percent, reply};

/// Each file's size is in its root, which is a fetch.
const ROOTS_AT_ONCE: usize = 32;

pub(super) fn reply(manifest: Manifest, prefix: &[u8], download: DownloadRequest) -> Response {
    let entries = manifest.entries(prefix).map(move |entry| describe(manifest.clone(), entry));
    let lines = entries.buffered(ROOTS_AT_ONCE).filter_map(future::ready).chain(stream::iter([Listed::End]));
    reply::lines(limits::holding(download, lines))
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
