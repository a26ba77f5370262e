//! Serving a block. As with a file, its body never hides a failure.

use std::sync::Arc;

use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::response::Response;
use futures::StreamExt;
use skep_protocol::ledger::Block;

use crate::api::content::with_body;
use crate::api::ending::Ending;
use crate::api::reply::ApiError;
use crate::api::{BlockHead, Context, SKEP_BLOCK, media, params};

pub(super) async fn read(
    State(context): State<Arc<Context>>,
    names: Result<Path<(String, String)>, PathRejection>,
    request: Parts,
) -> Result<Response, ApiError> {
    let Path((id, name)) = names.map_err(|_| ApiError::invalid("path", "block", "not UTF-8 text"))?;
    let (id, name) = (params::parse("path", "id", &id)?, params::parse("path", "block", &name)?);
    let (report, turn) = (Ending::asked(&request)?, context.downloads.take().await?);
    let Block { info, decoded, bytes, .. } = context.ledgers.get(id, name).await?;
    let bytes = bytes.inspect(move |piece| {
        let _held_with_the_body = &turn;
        if let Err(error) = piece {
            tracing::warn!(ledger = %id, height = info.height, %error, "reading a block failed");
        }
    });

    let head = Response::builder()
        .header(header::CONTENT_TYPE, media::BINARY)
        .header(SKEP_BLOCK, serde_json::json!(BlockHead::new(info, decoded)).to_string());
    with_body(head, info.size, bytes.boxed(), report)
}
