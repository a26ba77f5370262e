//! `/soc`: single-owner chunks, and the content under them.

use std::ops::Range;

use axum::body::Body;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use skep_coding::{Chunk, MAX_PAYLOAD_BYTES, Owner, Reference};
use skep_protocol::Miss;

use super::download::{Content, DownloadRequest};
use super::params::{self, TwoSegments};
use super::reply::{ApiError, Reply};
use super::upload::{UploadKind, UploadRequest};
use super::{NodeState, Routes, SWARM_ONLY_ROOT_CHUNK, SWARM_SOC_SIGNATURE, body, media, url};

const SPAN_BYTES: usize = size_of::<u64>();
/// Where a single-owner chunk has its signature.
const SIGNATURE: Range<usize> = 32..97;

pub(super) fn routes() -> Routes {
    Routes::new().route("/soc/{owner}/{id}", get(download).post(upload))
}

/// The owner, and the bytes of the second segment, which is called `field`.
pub(super) fn owner_and(field: &str, segments: TwoSegments) -> Result<(Owner, Vec<u8>), ApiError> {
    let [owner, second] = params::two_segments(field, segments)?;
    let owner = owner.strip_prefix("0x").unwrap_or(&owner).parse();
    let owner = owner.map_err(|error| ApiError::invalid("path", "owner", error))?;
    Ok((owner, hex::decode(second).map_err(|_| ApiError::invalid("path", field, "want pairs of hex digits"))?))
}

fn owner_and_id(segments: TwoSegments) -> Result<(Owner, [u8; 32]), ApiError> {
    let (owner, id) = owner_and("id", segments)?;
    Ok((owner, id.try_into().map_err(|_| ApiError::invalid("path", "id", "want 64 hex digits"))?))
}

async fn upload(context: NodeState, segments: TwoSegments, uri: Uri, headers: HeaderMap, body: Body) -> Reply {
    let (owner, id) = owner_and_id(segments)?;
    let signature = url::query(&uri, "sig").and_then(|digits| hex::decode(digits).ok());
    let signature = signature.filter(|signature| signature.len() == SIGNATURE.len());
    let signature = signature.ok_or_else(|| ApiError::invalid("query", "sig", "want 130 hex digits"))?;
    let mut upload = UploadRequest::begin(&context, &headers, UploadKind::SingleOwner).await?;
    // An update's name is how `rm` knows its feed, so it is taken without a report too.
    upload.options.name = params::upload_name(&headers)?;
    let wrapped = body::whole(body, SPAN_BYTES + MAX_PAYLOAD_BYTES).await?;
    if wrapped.len() < SPAN_BYTES {
        return Err(ApiError::bad_request("the body is too short: it starts with a span of 8 bytes"));
    }
    let chunk = Chunk::from_single_owner([&id[..], &signature, &wrapped].concat().into())
        .map_err(|error| ApiError::new(StatusCode::UNAUTHORIZED, error))?;
    if chunk.address() != Chunk::single_owner_address(&id, &owner) {
        return Err(ApiError::new(StatusCode::UNAUTHORIZED, "the signature is not the owner's for this id and body"));
    }
    let uploaded = context.peer.put_chunks(upload.options.clone(), vec![chunk]).await?;
    upload.finish(&context, uploaded).await
}

async fn download(context: NodeState, segments: TwoSegments, request: Parts) -> Reply {
    let (owner, id) = owner_and_id(segments)?;
    let only_root = params::is_set(&request.headers, SWARM_ONLY_ROOT_CHUNK)?;
    let download = DownloadRequest::begin(&context, &request).await?;
    let chunk = context.peer.get_chunk(Chunk::single_owner_address(&id, &owner), download.options.cache).await?;
    let root = chunk.wrapped().ok_or(Miss::Absent)?;
    let response = if only_root {
        root_reply(&root)
    } else {
        let file = context.peer.open_root(&root, download.options.clone())?;
        download.serve(&request, Content::plain(file, Reference { address: root.address(), key: None }))?
    };
    Ok(signed(response, &chunk))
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
