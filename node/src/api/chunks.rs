//! `/chunks`: one chunk at a time.

use axum::body::{Body, Bytes};
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::routing::{get, post};
use skep_coding::{Chunk, ChunkError, MAX_CHUNK_BYTES, MAX_PAYLOAD_BYTES};
use skep_protocol::Miss;

use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::upload::{UploadKind, UploadRequest};
use super::{NodeState, Routes, body};

const MAX_CONTENT_CHUNK_BYTES: usize = size_of::<u64>() + MAX_PAYLOAD_BYTES;

pub(super) fn routes() -> Routes {
    Routes::new().route("/chunks", post(upload)).route("/chunks/{address}", get(download).head(look_locally))
}

/// As in Bee, whatever fits a content-addressed chunk is taken for one.
pub(super) fn read(bytes: Bytes) -> Result<Chunk, ChunkError> {
    if bytes.len() <= MAX_CONTENT_CHUNK_BYTES { Chunk::content(bytes) } else { Chunk::from_single_owner(bytes) }
}

async fn upload(context: NodeState, headers: HeaderMap, body: Body) -> Reply {
    let upload = UploadRequest::begin(&context, &headers, UploadKind::Chunk).await?;
    let bytes = body::whole(body, MAX_CHUNK_BYTES).await?;
    let chunk = read(bytes).map_err(ApiError::bad_request)?;
    let uploaded = context.peer.add_chunks(upload.options.clone(), vec![chunk]).await?;
    upload.finish(&context, uploaded).await
}

async fn download(context: NodeState, address: Segment, headers: HeaderMap) -> Reply {
    let address = params::path("address", address)?;
    let options = params::read_options(&headers)?;
    let chunk = context.peer.get_chunk(address, options.cache).await?;
    // Not a registered type, but the one that Bee sends.
    Ok(([(CONTENT_TYPE, "binary/octet-stream")], chunk.bytes().clone()).into_response())
}

async fn look_locally(context: NodeState, address: Segment) -> Reply {
    let held = context.peer.holds(params::path("address", address)?).await?;
    if held { Ok(reply::ok()) } else { Err(Miss::Absent.into()) }
}
