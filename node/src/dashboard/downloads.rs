//! Downloads go straight to the browser's disk, by a navigation. That can carry no token, so its URL holds a secret
//! that works once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::stream;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};
use skep_client::{Client, ClientError, Source};
use skep_coding::Reference;
use skep_protocol::ReadOptions;
use tokio::time::Instant;

use super::{Failure, Shared, secret};

const URL_LIFETIME: Duration = Duration::from_secs(60);
const MOST_URLS: usize = 64;
/// How many of a folder's paths an error gives as examples.
const PATHS_NAMED: usize = 5;

struct OneTimeUrl {
    secret: String,
    made: Instant,
    client: Client,
    source: Source,
    name: String,
}

#[derive(Default)]
pub(super) struct Prepared(Mutex<VecDeque<OneTimeUrl>>);

#[derive(Deserialize)]
pub(super) struct Wanted {
    reference: Reference,
    path: String,
    name: String,
}

/// The file at a reference, at a path under it, or alone in it.
async fn find(client: &Client, Wanted { reference, path, name }: Wanted) -> Result<(Source, String), Failure> {
    let mut listing = match client.list(reference, path.as_bytes(), &ReadOptions::default()).await {
        // It is no manifest, and so a plain file.
        Err(ClientError::Refused { status: 422, .. }) if path.is_empty() => return Ok((reference.into(), name)),
        listing => listing?,
    };
    let mut paths = Vec::new();
    while paths.len() < PATHS_NAMED
        && let Some(entry) = listing.next().await?
    {
        paths.push(entry.map_err(|gap| Failure(StatusCode::BAD_GATEWAY, gap))?.path);
    }
    let text = |path: &Vec<u8>| String::from_utf8_lossy(path).into_owned();
    match paths.first() {
        Some(first) if first == path.as_bytes() || (path.is_empty() && paths.len() == 1) => {
            let name = text(first).rsplit('/').next().unwrap_or_default().to_owned();
            Ok((Source::Entry { manifest: reference, path: first.clone() }, name))
        }
        Some(_) => {
            let some = paths.iter().map(text).collect::<Vec<_>>().join(", ");
            Err(Failure(StatusCode::CONFLICT, format!("that is a folder; add / and a file's path, such as {some}")))
        }
        None => Err(Failure(StatusCode::NOT_FOUND, "the folder has nothing at that path".into())),
    }
}

pub(super) async fn prepare(
    State(shared): State<Arc<Shared>>,
    Path(index): Path<usize>,
    Json(wanted): Json<Wanted>,
) -> Result<Json<Value>, Failure> {
    let client = shared.subject.client(index)?;
    let (source, name) = find(&client, wanted).await?;
    // The page can show a failure now, while later it would be saved as the file.
    client.download(source.clone(), &ReadOptions::default(), None).await?;
    let secret = secret().map_err(|error| Failure(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    let mut prepared = shared.downloads.0.lock();
    prepared.truncate(MOST_URLS - 1);
    prepared.push_front(OneTimeUrl { secret: secret.clone(), made: Instant::now(), client, source, name });
    Ok(Json(json!({ "url": format!("/download/{secret}") })))
}

pub(super) async fn serve(State(shared): State<Arc<Shared>>, Path(secret): Path<String>) -> Result<Response, Failure> {
    let url = {
        let mut prepared = shared.downloads.0.lock();
        prepared.iter().position(|url| url.secret == secret).and_then(|place| prepared.remove(place))
    };
    let spent = || Failure(StatusCode::NOT_FOUND, "this link is used up; download the file again".into());
    let OneTimeUrl { client, source, name, .. } =
        url.filter(|it| it.made.elapsed() < URL_LIFETIME).ok_or_else(spent)?;
    let download = client.download(source, &ReadOptions::default(), None).await?;
    let name =
        format!("attachment; filename*=UTF-8''{}", utf8_percent_encode(&format!("{name:.255}"), NON_ALPHANUMERIC));
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
        (header::CONTENT_DISPOSITION, name),
        (header::CONTENT_LENGTH, download.length().to_string()),
    ];
    let pieces = stream::try_unfold(download, |mut download| async move {
        download.next().await.map(|piece| piece.map(|piece| (piece, download)))
    });
    Ok((headers, Body::from_stream(pieces)).into_response())
}
