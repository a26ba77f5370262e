//! `/tags`: the progress of uploads.

use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::http::header::CACHE_CONTROL;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;
use serde_json::{Value, json};
use skep_coding::Reference;

use super::params::{self, Segment};
use super::records::{Creator, Tag};
use super::reply::{self, ApiError, Reply};
use super::{Context, NodeState, Routes, body};

const MAX_BODY_BYTES: usize = 1024;
const DEFAULT_PAGE_TAGS: usize = 100;
const MAX_PAGE_TAGS: usize = 1000;
/// The end of the year 9999, past which RFC 3339 has no spelling.
const LAST_UNIX_SECS: u64 = 253_402_300_799;

pub(super) fn routes() -> Routes {
    Routes::new().route("/tags", get(list).post(create)).route("/tags/{uid}", get(show).patch(change).delete(remove))
}

pub(super) fn find(context: &Context, uid: u64) -> Result<Tag, ApiError> {
    context.tags.get(uid).ok_or_else(not_found)
}

fn not_found() -> ApiError {
    ApiError::new(StatusCode::NOT_FOUND, "tag not found")
}

fn describe(tag: &Tag) -> Value {
    let started = SystemTime::UNIX_EPOCH + Duration::from_secs(tag.unix_secs.min(LAST_UNIX_SECS));
    json!({
        "uid": tag.uid,
        "split": tag.split,
        "seen": 0,
        "stored": 0,
        "sent": tag.synced(),
        "synced": tag.synced(),
        "address": tag.address.map(|address| address.to_string()).unwrap_or_default(),
        "startedAt": humantime::format_rfc3339_seconds(started).to_string(),
    })
}

fn uncached(status: StatusCode, body: Value) -> Response {
    ([(CACHE_CONTROL, "no-cache, private, max-age=0")], reply::json_with_status(status, body)).into_response()
}

async fn create(context: NodeState, body: Body) -> Reply {
    // Nothing in it is used, but a body that is left unread ends its connection.
    body::whole(body, MAX_BODY_BYTES).await?;
    let tag = context.tags.create(Creator::Client).await?;
    context.tags.save().await?;
    Ok(uncached(StatusCode::CREATED, describe(&tag)))
}

async fn list(context: NodeState, uri: Uri) -> Reply {
    let offset = params::query(&uri, "offset")?.unwrap_or(0);
    let limit = params::query(&uri, "limit")?.unwrap_or(DEFAULT_PAGE_TAGS).min(MAX_PAGE_TAGS);
    let tags: Vec<Value> = context.tags.page(offset, limit).iter().map(describe).collect();
    Ok(uncached(StatusCode::OK, json!({ "tags": tags })))
}

async fn show(context: NodeState, uid: Segment) -> Reply {
    Ok(uncached(StatusCode::OK, describe(&find(&context, params::path("id", uid)?)?)))
}

async fn change(context: NodeState, uid: Segment, body: Body) -> Reply {
    #[derive(Default, Deserialize)]
    struct Change {
        address: Option<String>,
    }
    let uid = params::path("id", uid)?;
    let body = body::whole(body, MAX_BODY_BYTES).await?;
    let change = if body.is_empty() { Ok(Change::default()) } else { serde_json::from_slice(&body) };
    let text = change.map_err(|error| ApiError::invalid("body", "address", error))?.address;
    let text = text.filter(|text| !text.is_empty());
    let reference: Option<Reference> = text.map(|text| params::parse("body", "address", &text)).transpose()?;
    if !context.tags.update(uid, |tag| tag.address = reference.map(|reference| reference.address).or(tag.address)) {
        return Err(not_found());
    }
    context.tags.save().await?;
    Ok(reply::ok())
}

async fn remove(context: NodeState, uid: Segment) -> Result<StatusCode, ApiError> {
    context.tags.remove(params::path("id", uid)?);
    context.tags.save().await?;
    Ok(StatusCode::NO_CONTENT)
}
