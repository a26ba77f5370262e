//! Checking, repairing, listing and removing files.
//!
//! The work runs inside the request, however long it takes, so a closed connection cancels it. Only a reference's
//! address is logged: the rest of an encrypted one is its key.

use axum::http::{StatusCode, Uri};
use axum::routing::{delete, get, post};
use skep_client::api::requests::{CheckQuery, RemoveQuery, RepairQuery, UploadsQuery};
use skep_coding::Reference;
use skep_protocol::{RemoveError, RepairError};

use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::{CheckedUploadPage, NodeState, Routes, UploadPage};

const PAGE_UPLOADS: usize = 1000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/check/{reference}", get(check))
        .route("/repair/{reference}", post(repair))
        .route("/repairs", get(repairs))
        .route("/uploads", get(uploads))
        .route("/uploads/{reference}", delete(remove))
        .route("/suspended", get(suspended))
}

async fn check(context: NodeState, reference: Segment, uri: Uri) -> Reply {
    let reference: Reference = params::path("reference", reference)?;
    let query: CheckQuery = params::typed_query(&uri)?;
    let verify = query.verify.unwrap_or(false);
    let _permit = context.limits.checks.acquire().await?;
    let health = match query.map {
        Some(true) => context.peer.check_groups(reference, verify).await?,
        _ => context.peer.check(reference, verify).await?,
    };
    tracing::debug!(root = %reference.address, state = ?health.state, missing = health.missing_chunks, "checked");
    Ok(reply::json(health))
}

async fn repair(context: NodeState, reference: Segment, uri: Uri) -> Reply {
    let reference: Reference = params::path("reference", reference)?;
    let RepairQuery { replicas } = params::typed_query(&uri)?;
    let _permit = context.limits.repairs.acquire().await?;
    let repaired = context.peer.repair(reference, replicas).await.map_err(repair_failure)?;
    tracing::info!(root = %reference.address, chunks = repaired.chunks_repaired, "repaired");
    Ok(reply::json(repaired))
}

async fn repairs(context: NodeState) -> Reply {
    Ok(reply::json(context.peer.repair_queue().await?))
}

pub(super) fn repair_failure(error: RepairError) -> ApiError {
    match error {
        RepairError::Read(cause) => cause.into(),
        RepairError::Push(ref cause) => ApiError::from(cause.clone()).with_message(&error),
        RepairError::Unclaimed => ApiError::new(StatusCode::CONFLICT, error),
        RepairError::SingleOwner => ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, error),
        _ => ApiError::internal(error),
    }
}

async fn uploads(context: NodeState, uri: Uri) -> Reply {
    let UploadsQuery { limit, after } = params::typed_query(&uri)?;
    let limit = limit.unwrap_or(PAGE_UPLOADS);
    if !(1..=PAGE_UPLOADS).contains(&limit) {
        return Err(ApiError::invalid("query", "limit", format!("want 1 to {PAGE_UPLOADS}")));
    }
    // One more than the page shows whether there is a next.
    let mut uploads = context.peer.uploads(after, limit + 1).await?;
    let next = (uploads.len() > limit).then(|| uploads[limit - 1].reference.address);
    uploads.truncate(limit);
    let unconfirmed = !context.peer.has_all_uploads();
    Ok(reply::json(CheckedUploadPage::new(UploadPage { uploads, next }, unconfirmed)))
}

async fn suspended(context: NodeState) -> Reply {
    Ok(reply::json(context.peer.suspended_uploads().await?))
}

async fn remove(context: NodeState, reference: Segment, uri: Uri) -> Reply {
    let reference: Reference = params::path("reference", reference)?;
    let RemoveQuery { force } = params::typed_query(&uri)?;
    let _permit = context.limits.removals.acquire().await?;
    let removal = context.peer.remove_upload(reference, force).await.map_err(|error| match error {
        RemoveError::NotUploadedHere => ApiError::new(StatusCode::NOT_FOUND, error),
        RemoveError::Store(ref cause) => ApiError::from(cause.clone()).with_message(&error),
        _ => ApiError::new(StatusCode::CONFLICT, error),
    })?;
    tracing::info!(root = %reference.address, uploads = removal.uploads_removed, "removed");
    Ok(reply::json(removal))
}
