//! Changing the network's secret.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::post;
use skep_protocol::RekeyError;

use super::reply::{self, ApiError};
use super::{Context, RekeyReply, RekeyRequest, Routes, body};

const MAX_BODY_BYTES: usize = 64 << 10;

pub(super) fn routes() -> Routes {
    Routes::new().route("/rekey", post(rekey))
}

async fn rekey(State(context): State<Arc<Context>>, uri: Uri, request: Body) -> Result<Response, ApiError> {
    if uri.query().is_some_and(|query| !query.is_empty()) {
        return Err(ApiError::invalid("query", "query", "want none; give `without` and `force` in a JSON body"));
    }
    let bytes = body::whole(request, MAX_BODY_BYTES).await?;
    let request = if bytes.is_empty() { Ok(RekeyRequest::default()) } else { serde_json::from_slice(&bytes) };
    let request = request.map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, format!("invalid body: {error}")))?;
    let outcome = context.peer.rekey(&request.without, request.force).await.map_err(|error| {
        let status = match error {
            RekeyError::Own(_) | RekeyError::TooMany(_) => StatusCode::BAD_REQUEST,
            RekeyError::Unknown(_) => StatusCode::NOT_FOUND,
            RekeyError::Failed(_) | RekeyError::Unsaved => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::CONFLICT,
        };
        ApiError::new(status, error)
    })?;
    Ok(reply::json(StatusCode::OK, RekeyReply::new(context.ticket().to_string(), outcome)))
}
