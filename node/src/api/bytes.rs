//! `/bytes`: files without a name or a type.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use axum::routing::{get, post};

use super::params::{self, Segment};
use super::reply::{self, ApiError};
use super::{Context, Routes, body, content};

pub(super) fn routes() -> Routes {
    Routes::new().route("/bytes", post(upload)).route("/bytes/{reference}", get(download))
}

async fn upload(State(context): State<Arc<Context>>, headers: HeaderMap, body: Body) -> Result<Response, ApiError> {
    let (options, report) = (params::upload_options(&headers)?, params::wants_report(&headers)?);
    let _turn = context.uploads.take().await?;
    let uploaded = context.peer.upload(options, body::pieces(body)).await?;
    // The address alone: the rest of an encrypted reference is its key.
    tracing::info!(root = %uploaded.reference.address, bytes = uploaded.size, chunks = uploaded.chunks, "uploaded");
    Ok(if report { reply::json(StatusCode::CREATED, uploaded) } else { reply::created(uploaded.reference) })
}

async fn download(
    State(context): State<Arc<Context>>,
    reference: Segment,
    request: Parts,
) -> Result<Response, ApiError> {
    content::serve(&context, params::path("address", reference)?, &request).await
}
