//! `/tags`: the progress of uploads.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CACHE_CONTROL;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use serde::Deserialize;
use serde_json::{Value, json};
use skep_coding::Reference;

use super::params::{self, Segment};
use super::records::{Origin, Tag};
use super::reply::{self, ApiError};
use super::{Context, Routes, body};

const MAX_BODY_BYTES: usize = 1024;
const USUAL_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;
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
    ([(CACHE_CONTROL, "no-cache, private, max-age=0")], reply::json(status, body)).into_response()
}

async fn create(State(context): State<Arc<Context>>, body: Body) -> Result<Response, ApiError> {
    body::whole(body, MAX_BODY_BYTES).await?;
    let tag = context.tags.create(Origin::Client).await?;
    context.tags.save().await?;
    Ok(uncached(StatusCode::CREATED, describe(&tag)))
}

async fn list(State(context): State<Arc<Context>>, uri: Uri) -> Result<Response, ApiError> {
    let offset = params::query(&uri, "offset")?.unwrap_or(0);
    let limit = params::query(&uri, "limit")?.unwrap_or(USUAL_PAGE).min(LARGEST_PAGE);
    let tags: Vec<Value> = context.tags.page(offset, limit).iter().map(describe).collect();
    Ok(uncached(StatusCode::OK, json!({ "tags": tags })))
}

async fn show(State(context): State<Arc<Context>>, uid: Segment) -> Result<Response, ApiError> {
    Ok(uncached(StatusCode::OK, describe(&find(&context, params::path("id", uid)?)?)))
}

async fn change(State(context): State<Arc<Context>>, uid: Segment, body: Body) -> Result<Response, ApiError> {
    #[derive(Default, Deserialize)]
    struct Change {
        address: Option<String>,
    }
    let (uid, body) = (params::path("id", uid)?, body::whole(body, MAX_BODY_BYTES).await?);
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

async fn remove(State(context): State<Arc<Context>>, uid: Segment) -> Result<StatusCode, ApiError> {
    context.tags.remove(params::path("id", uid)?);
    context.tags.save().await?;
    Ok(StatusCode::NO_CONTENT)
}
