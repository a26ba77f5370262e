//! Listing the nodes, and in a testnet killing, restarting and adding them.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use futures::{StreamExt, stream};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::{Failure, Shared, Subject, TestnetControl};

/// One node that hangs must not freeze the picture of the others.
const STATUS_DEADLINE: Duration = Duration::from_secs(2);
const ASKED_AT_ONCE: usize = 32;

pub(super) async fn list(State(shared): State<Arc<Shared>>) -> Result<Json<Value>, Failure> {
    let overlays = match &shared.subject {
        Subject::Testnet(testnet) => testnet.overlays()?.into_iter().map(Some).collect(),
        _ => vec![None],
    };
    let describe = |(index, overlay)| {
        let client = shared.subject.client(index).ok();
        async move {
            let status = async { timeout(STATUS_DEADLINE, client.as_ref()?.status()).await.ok()?.ok() }.await;
            json!({ "index": index, "overlay": overlay, "running": client.is_some(), "status": status })
        }
    };
    let nodes: Vec<_> = overlays.into_iter().enumerate().map(describe).collect();
    let nodes: Vec<_> = stream::iter(nodes).buffered(ASKED_AT_ONCE).collect().await;
    Ok(Json(json!({ "testnet": testnet(&shared).is_ok(), "nodes": nodes })))
}

fn testnet(shared: &Shared) -> Result<&dyn TestnetControl, Failure> {
    match &shared.subject {
        Subject::Testnet(testnet) => Ok(&**testnet),
        _ => Err(Failure(StatusCode::NOT_FOUND, "this dashboard is not a testnet's".into())),
    }
}

pub(super) async fn kill(State(shared): State<Arc<Shared>>, Path(index): Path<usize>) -> Result<Json<()>, Failure> {
    Ok(Json(testnet(&shared)?.kill(index).await?))
}

pub(super) async fn restart(State(shared): State<Arc<Shared>>, Path(index): Path<usize>) -> Result<Json<()>, Failure> {
    to_the_end(async move { Ok(Json(testnet(&shared)?.restart(index).await?)) }).await
}

pub(super) async fn add(State(shared): State<Arc<Shared>>) -> Result<Json<usize>, Failure> {
    to_the_end(async move { Ok(Json(testnet(&shared)?.add().await?)) }).await
}

/// Even if the page is closed. A start that is dropped halfway can leave a member that the testnet does not list.
async fn to_the_end<T: Send + 'static>(
    work: impl Future<Output = Result<T, Failure>> + Send + 'static,
) -> Result<T, Failure> {
    tokio::spawn(work).await.map_err(|error| Failure(StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?
}
