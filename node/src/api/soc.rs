//! `/soc`: single-owner chunks, and the content under them.

use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use skep_coding::{Chunk, MAX_PAYLOAD_BYTES, Owner, Reference};
use skep_protocol::Miss;

use super::content::{Content, Reading};
use super::intake::{Intake, Kind};
use super::reply::ApiError;
use super::{Context, Routes, SWARM_ONLY_ROOT_CHUNK, SWARM_SOC_SIGNATURE, body, media, params, url};

const SPAN_BYTES: usize = size_of::<u64>();
/// Where a single-owner chunk has its signature.
const SIGNATURE: Range<usize> = 32..97;

/// An owner and an id or topic, before they are checked.
pub(super) type Segments = Result<Path<(String, String)>, PathRejection>;

pub(super) fn routes() -> Routes {
    Routes::new().route("/soc/{owner}/{id}", get(download).post(upload))
}

/// The owner, and the bytes of the second segment, which is called `field`.
pub(super) fn owner_and(field: &'static str, segments: Segments) -> Result<(Owner, Vec<u8>), ApiError> {
    let Path((owner, second)) = segments.map_err(|_| ApiError::invalid("path", field, "not UTF-8 text"))?;
    let owner = owner.strip_prefix("0x").unwrap_or(&owner).parse();
    let owner = owner.map_err(|error| ApiError::invalid("path", "owner", error))?;
    Ok((owner, hex::decode(second).map_err(|_| ApiError::invalid("path", field, "want pairs of hex digits"))?))
}

fn owner_and_id(segments: Segments) -> Result<(Owner, [u8; 32]), ApiError> {
    let (owner, id) = owner_and("id", segments)?;
    Ok((owner, id.try_into().map_err(|_| ApiError::invalid("path", "id", "want 64 hex digits"))?))
}

async fn upload(
    State(context): State<Arc<Context>>,
    segments: Segments,
    uri: Uri,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let (owner, id) = owner_and_id(segments)?;
    let signature = url::query(&uri, "sig").and_then(|digits| hex::decode(digits).ok());
    let signature = signature.filter(|signature| signature.len() == SIGNATURE.len());
    let signature = signature.ok_or_else(|| ApiError::invalid("query", "sig", "want 130 hex digits"))?;
    let mut intake = Intake::begin(&context, &headers, Kind::SingleOwner).await?;
    // An update's name is how `rm` knows its feed, so it is taken without a report too.
    intake.options.name = params::upload_name(&headers)?;
    let wrapped = body::whole(body, SPAN_BYTES + MAX_PAYLOAD_BYTES).await?;
    if wrapped.len() < SPAN_BYTES {
        return Err(ApiError::new(StatusCode::BAD_REQUEST, "the body is too short: it starts with a span of 8 bytes"));
    }
    let chunk = Chunk::from_single_owner([&id[..], &signature, &wrapped].concat().into())
        .map_err(|error| ApiError::new(StatusCode::UNAUTHORIZED, error))?;
    if chunk.address() != Chunk::single_owner_address(&id, &owner) {
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, "the signature is not the owner's for this id and body"));
    }
    let uploaded = context.peer.put_chunks(intake.options.clone(), vec![chunk]).await?;
    intake.finish(&context, uploaded).await
}

async fn download(
    State(context): State<Arc<Context>>,
    segments: Segments,
    request: Parts,
) -> Result<Response, ApiError> {
    let ((owner, id), only_root) = (owner_and_id(segments)?, wants_only_root(&request)?);
    let reading = Reading::begin(&context, &request).await?;
    let chunk = context.peer.get_chunk(Chunk::single_owner_address(&id, &owner), reading.options.cache).await?;
    let root = chunk.wrapped().ok_or(Miss::Absent)?;
    let response = if only_root {
        root_reply(&root)
    } else {
        let file = context.peer.open_root(&root, reading.options.clone())?;
        reading.serve(&request, Content::plain(file, Reference { address: root.address(), key: None }))?
    };
    Ok(signed(response, &chunk))
}

pub(super) fn wants_only_root(request: &Parts) -> Result<bool, ApiError> {
    Ok(params::flag(&request.headers, SWARM_ONLY_ROOT_CHUNK)?.unwrap_or(false))
}

/// A root chunk's span and payload.
pub(super) fn root_reply(root: &Chunk) -> Response {
    ([(header::CONTENT_TYPE, media::BINARY)], root.bytes().clone()).into_response()
}

/// Adds the signature of the single-owner `chunk`.
pub(super) fn signed(mut response: Response, chunk: &Chunk) -> Response {
    response.headers_mut().insert(SWARM_SOC_SIGNATURE, hex_value(chunk.bytes().get(SIGNATURE).unwrap_or_default()));
    response.headers_mut().append(header::VARY, HeaderValue::from_static(SWARM_ONLY_ROOT_CHUNK));
    response
}

pub(super) fn hex_value(bytes: &[u8]) -> HeaderValue {
    HeaderValue::try_from(hex::encode(bytes)).expect("hex digits are a valid header value")
}
