//! Verifying a whole chain, with progress as lines of JSON. Closing the connection cancels it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures::{FutureExt, StreamExt, stream};
use skep_protocol::ledger::Verified;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::api::params::{self, Segment};
use crate::api::reply::ApiError;
use crate::api::{Context, Verifying};

/// Lines come this often even with no progress, so that silence means a dead node.
const LINE_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn verify(State(context): State<Arc<Context>>, id: Segment) -> Result<Response, ApiError> {
    let (id, turn) = (params::path("id", id)?, context.checks.take().await?);
    let (ledgers, (reporter, so_far)) = (context.ledgers.clone(), watch::channel(Verified::default()));
    let work = async move {
        let _turn = turn;
        ledgers.verify(id, move |verified| drop(reporter.send_replace(verified.clone()))).await
    };
    let lines = stream::unfold(Some((work.boxed(), so_far)), |state| async move {
        let (mut work, so_far) = state?;
        let outcome = timeout(LINE_INTERVAL, &mut work).await;
        let progress = Verifying::Progress(so_far.borrow().clone());
        Some(match outcome {
            Err(_) => (vec![progress], Some((work, so_far))),
            Ok(Ok(verified)) => (vec![Verifying::Done(verified)], None),
            Ok(Err(error)) => (vec![progress, Verifying::Error { message: error.to_string() }], None),
        })
    });
    let text = lines.flat_map(stream::iter).map(|line| Ok::<_, Infallible>(serde_json::json!(line).to_string() + "\n"));
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], Body::from_stream(text)).into_response())
}
