//! Checking, repairing, listing and removing files, and leaving the network.
//!
//! The work runs inside the request, however long it takes, so a closed connection cancels it. Only a reference's
//! address is logged: the rest of an encrypted one is its key.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::{delete, get, post};
use skep_coding::Reference;
use skep_protocol::{LeaveError, RemoveError, RepairError};

use super::params::{self, Query, Segment};
use super::reply::{self, ApiError};
use super::{CheckedUploadPage, Context, Routes, UploadPage, ledgers};

const PAGE_UPLOADS: usize = 1000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/check/{reference}", get(check))
        .route("/repair/{reference}", post(repair))
        .route("/repairs", get(repairs))
        .route("/uploads", get(uploads))
        .route("/uploads/{reference}", delete(remove))
        .route("/suspended", get(suspended))
        .route("/leave", post(leave))
}

async fn check(State(context): State<Arc<Context>>, reference: Segment, uri: Uri) -> Result<Response, ApiError> {
    let reference: Reference = params::path("reference", reference)?;
    let query = Query::of(&uri, &["verify", "map"])?;
    let (verify, map) = (query.get("verify")?.unwrap_or(false), query.get("map")?.unwrap_or(false));
    let _turn = context.checks.take().await?;
    let peer = &context.peer;
    let health = if map { peer.check_groups(reference, verify).await } else { peer.check(reference, verify).await }?;
    tracing::debug!(root = %reference.address, state = ?health.state, missing = health.missing_chunks, "checked");
    Ok(reply::json(StatusCode::OK, health))
}

async fn repair(State(context): State<Arc<Context>>, reference: Segment, uri: Uri) -> Result<Response, ApiError> {
    let reference: Reference = params::path("reference", reference)?;
    let replicas = Query::of(&uri, &["replicas"])?.get("replicas")?;
    let _turn = context.repairs.take().await?;
    let repaired = context.peer.repair(reference, replicas).await.map_err(repair_failure)?;
    tracing::info!(root = %reference.address, chunks = repaired.chunks_repaired, "repaired");
    Ok(reply::json(StatusCode::OK, repaired))
}

async fn repairs(State(context): State<Arc<Context>>) -> Result<Response, ApiError> {
    Ok(reply::json(StatusCode::OK, context.peer.repair_queue().await?))
}

pub(super) fn repair_failure(error: RepairError) -> ApiError {
    match error {
        RepairError::Read(cause) => cause.into(),
        RepairError::Push(ref cause) => ApiError::from(cause.clone()).saying(&error),
        RepairError::Unclaimed => ApiError::new(StatusCode::CONFLICT, error),
        RepairError::SingleOwner => ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, error),
        _ => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error),
    }
}

async fn uploads(State(context): State<Arc<Context>>, uri: Uri) -> Result<Response, ApiError> {
    let query = Query::of(&uri, &["after", "limit"])?;
    let limit = query.get("limit")?.unwrap_or(PAGE_UPLOADS);
    if !(1..=PAGE_UPLOADS).contains(&limit) {
        return Err(ApiError::invalid("query", "limit", format!("want 1 to {PAGE_UPLOADS}")));
    }
    let mut uploads = context.peer.uploads(query.get("after")?, limit + 1).await?;
    let next = (uploads.len() > limit).then(|| uploads[limit - 1].reference.address);
    uploads.truncate(limit);
    let unconfirmed = !context.peer.has_all_uploads();
    Ok(reply::json(StatusCode::OK, CheckedUploadPage::new(UploadPage { uploads, next }, unconfirmed)))
}

async fn suspended(State(context): State<Arc<Context>>) -> Result<Response, ApiError> {
    Ok(reply::json(StatusCode::OK, context.peer.suspended_uploads().await?))
}

async fn remove(State(context): State<Arc<Context>>, reference: Segment, uri: Uri) -> Result<Response, ApiError> {
    let reference: Reference = params::path("reference", reference)?;
    let force = params::query(&uri, "force")?.unwrap_or(false);
    let _turn = context.removals.take().await?;
    let removal = context.peer.remove_upload(reference, force).await.map_err(|error| match error {
        RemoveError::NotUploadedHere => ApiError::new(StatusCode::NOT_FOUND, error),
        RemoveError::Store(ref cause) => ApiError::from(cause.clone()).saying(&error),
        _ => ApiError::new(StatusCode::CONFLICT, error),
    })?;
    tracing::info!(root = %reference.address, uploads = removal.uploads_removed, "removed");
    Ok(reply::json(StatusCode::OK, removal))
}

async fn leave(State(context): State<Arc<Context>>) -> Result<Response, ApiError> {
    ledgers::check_dispensable(&context).await?;
    let progress = context.peer.leave().await.map_err(|error| match error {
        LeaveError::Alone | LeaveError::AlreadyLeaving | LeaveError::Twin => ApiError::new(StatusCode::CONFLICT, error),
        LeaveError::Handover(ref cause) => ApiError::from(cause.clone()).saying(&error),
        _ => ApiError::new(StatusCode::INTERNAL_SERVER_ERROR, error),
    })?;
    tracing::info!(chunks = progress.chunks_done, "left the network");
    context.stop.cancel();
    Ok(reply::json(StatusCode::OK, progress))
}
