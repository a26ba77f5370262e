//! `/pins` and `/stewardship`: keeping content here, and keeping it in the network.

use axum::body::Body;
use axum::http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::json;
use skep_coding::Reference;
use skep_protocol::world::StoreError;
use skep_protocol::{Peer, PinCheck, ReadError, State};

use super::guard::NodeAccess;
use super::keys::may_see_keys;
use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::{ErrorBody, NodeState, Routes, files, limits, upload};

const PAGE_PINS: usize = 1000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/pins", get(list))
        .route("/pins/check", get(check))
        .route("/pins/{reference}", get(show).post(pin).delete(unpin))
        .route("/stewardship/{reference}", get(is_retrievable).put(repair))
}

fn not_pinned() -> ApiError {
    ApiError::plain(StatusCode::NOT_FOUND)
}

/// Every pin, a page at a time, because nothing bounds their number.
fn all(peer: Peer, with_keys: bool) -> impl Stream<Item = Result<Reference, StoreError>> {
    let pages = stream::try_unfold((peer, None), async |(peer, after)| {
        let page = peer.pins(after, PAGE_PINS).await?;
        Ok::<_, StoreError>(page.last().copied().map(|last| (stream::iter(page).map(Ok), (peer, Some(last)))))
    });
    pages.try_flatten().try_filter(move |pin| std::future::ready(with_keys || pin.key.is_none()))
}

fn streamed(text: impl Stream<Item = Result<String, StoreError>> + Send + 'static) -> Response {
    // A stored page could read the browser's cache, or a window in which the user has opened the list.
    let headers = [(CONTENT_TYPE, reply::JSON), (CACHE_CONTROL, "no-store"), (CONTENT_SECURITY_POLICY, "sandbox")];
    (headers, Body::from_stream(text)).into_response()
}

async fn list(context: NodeState, access: NodeAccess, request: Parts) -> Response {
    let items = all(context.peer.clone(), may_see_keys(&access, &request)).enumerate();
    let items = items.map(|(index, pin)| Ok(format!("{}\"{}\"", if index == 0 { "" } else { "," }, pin?)));
    let text = |text: &str| stream::iter([Ok(text.to_owned())]);
    streamed(text("{\"references\":[").chain(items).chain(text("]}")))
}

async fn check(context: NodeState, access: NodeAccess, request: Parts) -> Reply {
    let only =
        params::query::<String>(&request.uri, "ref")?.map(|text| params::parse("query", "ref", &text)).transpose()?;
    let pins = match only {
        Some(reference) if context.peer.is_pinned(reference).await? => stream::iter([Ok(reference)]).boxed(),
        Some(_) => return Err(not_pinned()),
        None => all(context.peer.clone(), may_see_keys(&access, &request)).boxed(),
    };
    let permit = context.limits.checks.acquire().await?;
    let peer = context.peer.clone();
    Ok(streamed(limits::holding(permit, pins).and_then(move |reference| {
        let peer = peer.clone();
        async move {
            let PinCheck { total, missing, invalid, .. } = peer.check_pin(reference).await?;
            let line = json!({ "reference": reference, "total": total, "missing": missing, "invalid": invalid });
            Ok(format!("{line}\n"))
        }
    })))
}

async fn show(context: NodeState, reference: Segment) -> Reply {
    let reference: Reference = params::path("reference", reference)?;
    let is_pinned = context.peer.is_pinned(reference).await?;
    is_pinned.then(|| reply::json(json!({ "reference": reference }))).ok_or_else(not_pinned)
}

async fn pin(context: NodeState, reference: Segment) -> Reply {
    let reference: Reference = params::path("reference", reference)?;
    let _permit = context.limits.repairs.acquire().await?;
    if !context.peer.pin(reference).await.map_err(files::repair_failure)? {
        return Ok(reply::ok());
    }
    tracing::info!(root = %reference.address, "pinned");
    Ok(reply::json_with_status(StatusCode::CREATED, ErrorBody { code: 201, message: "Created".to_owned() }))
}

async fn unpin(context: NodeState, reference: Segment) -> Reply {
    let reference = params::path("reference", reference)?;
    let _permit = context.limits.removals.acquire().await?;
    context.peer.unpin(reference).await?.then(reply::ok).ok_or_else(not_pinned)
}

async fn is_retrievable(context: NodeState, reference: Segment) -> Reply {
    let reference = params::path("address", reference)?;
    let _permit = context.limits.checks.acquire().await?;
    let recoverable = match context.peer.check(reference, false).await {
        Ok(health) if health.state == State::Unknown => return Err(ReadError::Unreachable.into()),
        Ok(health) => health.recoverable,
        Err(ReadError::NotFound | ReadError::Lost { .. } | ReadError::Malformed(_)) => false,
        Err(error) => return Err(error.into()),
    };
    Ok(reply::json(json!({ "isRetrievable": recoverable })))
}

async fn repair(context: NodeState, reference: Segment, headers: HeaderMap) -> Reply {
    let reference: Reference = params::path("address", reference)?;
    upload::check_postage(&headers)?;
    let _permit = context.limits.repairs.acquire().await?;
    let repaired = context.peer.repair(reference, None).await.map_err(files::repair_failure)?;
    tracing::info!(root = %reference.address, chunks = repaired.chunks_repaired, "repaired");
    if repaired.health.is_some_and(|health| !health.recoverable) {
        let message = "part of the content is beyond repair; upload it again, or bring back the nodes that held it";
        return Err(ApiError::internal(message));
    }
    Ok(reply::ok())
}
