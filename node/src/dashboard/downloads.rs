//! Downloads go straight to the browser's disk, by a navigation. That can carry no token, so it carries a ticket.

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
use skep_coding::Reference;
use skep_protocol::ReadOptions;
use tokio::time::Instant;

use super::{Failure, Shared, secret};
use crate::client::{Client, ClientError, Source};

const TICKET_LIFE: Duration = Duration::from_secs(60);
const MOST_TICKETS: usize = 64;
const PATHS_NAMED: usize = 5;

struct Ticket {
    secret: String,
    made: Instant,
    client: Client,
    source: Source,
    name: String,
}

#[derive(Default)]
pub(super) struct Tickets(Mutex<VecDeque<Ticket>>);

#[derive(Deserialize)]
pub(super) struct Wanted {
    reference: Reference,
    path: String,
    name: String,
}

/// The file at a reference, at a path under it, or alone in it.
async fn find(client: &Client, Wanted { reference, path, name }: Wanted) -> Result<(Source, String), Failure> {
    let mut listing = match client.list(reference, path.as_bytes(), &ReadOptions::default()).await {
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
    let mut tickets = shared.downloads.0.lock();
    tickets.truncate(MOST_TICKETS - 1);
    tickets.push_front(Ticket { secret: secret.clone(), made: Instant::now(), client, source, name });
    Ok(Json(json!({ "url": format!("/download/{secret}") })))
}

pub(super) async fn redeem(State(shared): State<Arc<Shared>>, Path(secret): Path<String>) -> Result<Response, Failure> {
    let ticket = {
        let mut tickets = shared.downloads.0.lock();
        tickets.iter().position(|ticket| ticket.secret == secret).and_then(|place| tickets.remove(place))
    };
    let spent = || Failure(StatusCode::NOT_FOUND, "this link is used up; download the file again".into());
    let Ticket { client, source, name, .. } = ticket.filter(|it| it.made.elapsed() < TICKET_LIFE).ok_or_else(spent)?;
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
