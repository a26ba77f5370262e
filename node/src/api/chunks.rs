//! `/chunks`: one chunk at a time.

use std::sync::Arc;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use skep_coding::{Chunk, ChunkError, MAX_CHUNK_BYTES, MAX_PAYLOAD_BYTES};
use skep_protocol::Miss;

use super::intake::{Intake, Kind};
use super::params::{self, Segment};
use super::reply::{self, ApiError};
use super::{Context, Routes, body};

const MAX_CONTENT_CHUNK_BYTES: usize = size_of::<u64>() + MAX_PAYLOAD_BYTES;

pub(super) fn routes() -> Routes {
    Routes::new().route("/chunks", post(upload)).route("/chunks/{address}", get(download).head(look_locally))
}

/// As in Bee, whatever fits a content-addressed chunk is taken for one.
pub(super) fn read(bytes: Bytes) -> Result<Chunk, ChunkError> {
    if bytes.len() <= MAX_CONTENT_CHUNK_BYTES { Chunk::content(bytes) } else { Chunk::from_single_owner(bytes) }
}

async fn upload(State(context): State<Arc<Context>>, headers: HeaderMap, body: Body) -> Result<Response, ApiError> {
    let intake = Intake::begin(&context, &headers, Kind::Chunk).await?;
    let bytes = body::whole(body, MAX_CHUNK_BYTES).await?;
    let chunk = read(bytes).map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, error))?;
    let uploaded = context.peer.add_chunks(intake.options.clone(), vec![chunk]).await?;
    intake.finish(&context, uploaded).await
}

async fn download(
    State(context): State<Arc<Context>>,
    address: Segment,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let (address, options) = (params::path("address", address)?, params::read_options(&headers)?);
    let chunk = context.peer.get_chunk(address, options.cache).await?;
    // Not a registered type, but the one that Bee sends.
    Ok(([(CONTENT_TYPE, "binary/octet-stream")], chunk.bytes().clone()).into_response())
}

async fn look_locally(State(context): State<Arc<Context>>, address: Segment) -> Result<Response, ApiError> {
    let held = context.peer.holds(params::path("address", address)?).await?;
    if held { Ok(reply::ok()) } else { Err(Miss::Absent.into()) }
}
