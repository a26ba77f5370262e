//! Serving a block. As with a file, its body never hides a failure.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::Response;
use futures::{StreamExt, stream};
use http_body::Frame;
use http_body_util::StreamBody;
use skep_protocol::ledger::Block;

use super::types::BlockHead;
use crate::api::content::{let_head_out, trailers, wants_trailer};
use crate::api::reply::ApiError;
use crate::api::{Context, Outcome, SKEP_BLOCK, SKEP_LENGTH, SKEP_OUTCOME, media, params};

pub(super) async fn read(
    State(context): State<Arc<Context>>,
    names: Result<Path<(String, String)>, PathRejection>,
    request: Parts,
) -> Result<Response, ApiError> {
    let Path((id, name)) = names.map_err(|_| ApiError::invalid("path", "block", "not UTF-8 text"))?;
    let (id, name) = (params::parse("path", "id", &id)?, params::parse("path", "block", &name)?);
    let (report, turn) = (wants_trailer(&request)?, context.downloads.take().await?);
    let Block { info, decoded, bytes, .. } = context.ledgers.get(id, name).await?;
    let bytes = bytes.inspect(move |piece| {
        let _held_with_the_body = &turn;
        if let Err(error) = piece {
            tracing::warn!(ledger = %id, height = info.height, %error, "reading a block failed");
        }
    });

    let head = Response::builder()
        .header(header::CONTENT_TYPE, media::BINARY)
        .header(SKEP_BLOCK, serde_json::json!(BlockHead { info, decoded }).to_string());
    let response = if report {
        let frames = stream::unfold(Some(bytes), |bytes| async move {
            let mut bytes = bytes?;
            let error = match bytes.next().await.transpose() {
                Ok(Some(piece)) => return Some((Frame::data(piece), Some(bytes))),
                end => end.err().map(|error| error.to_string()),
            };
            Some((Frame::trailers(trailers(&Outcome { error, ..Outcome::default() })), None))
        });
        let body = Body::new(StreamBody::new(frames.map(Ok::<_, Infallible>)));
        head.header(SKEP_LENGTH, info.size).header(header::TRAILER, SKEP_OUTCOME).body(body)
    } else {
        head.header(header::CONTENT_LENGTH, info.size).body(Body::from_stream(bytes.then(let_head_out)))
    };
    response.map_err(|error| ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error))
}
