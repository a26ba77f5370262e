//! Making, following, shrinking and inspecting ledgers.

mod append;
mod block;
mod framing;
mod verify;

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::response::Response;
use axum::routing::{get, post};
use skep_protocol::ledger::{Blocks, Keep, LedgerError, Shape};

use super::params::{self, Query, Segment};
use super::reply::{self, ApiError};
use super::{Context, Conviction, CreatedLedger, LedgerList, Routes, Shrunk, body};
use crate::parse_duration;

/// Many times the longest evidence.
const MAX_EVIDENCE_BYTES: usize = 64 << 10;

pub(super) fn routes() -> Routes {
    Routes::new()
        .route("/ledgers", get(list).post(create))
        .route("/ledgers/evidence", post(check_evidence))
        .route("/ledgers/{id}", get(status))
        .route("/ledgers/{id}/blocks", post(append::append))
        .route("/ledgers/{id}/blocks/{block}", get(block::read))
        .route("/ledgers/{id}/follow", post(follow))
        .route("/ledgers/{id}/wait", post(wait))
        .route("/ledgers/{id}/unlock", post(unlock))
        .route("/ledgers/{id}/verify", post(verify::verify))
        .route("/ledgers/{id}/shrink", post(shrink))
}

async fn list(State(context): State<Arc<Context>>) -> Result<Response, ApiError> {
    Ok(reply::json(StatusCode::OK, LedgerList::new(context.ledgers.list().await?)))
}

async fn create(State(context): State<Arc<Context>>, uri: Uri) -> Result<Response, ApiError> {
    let (query, usual) = (Query::of(&uri, &["k", "group_size", "height", "previous"])?, Shape::default());
    let shape =
        Shape::new(query.get("k")?.unwrap_or(usual.k()), query.get("group_size")?.unwrap_or(usual.group_bytes()));
    let shape = shape.map_err(|error| ApiError::new(StatusCode::BAD_REQUEST, error))?;
    let id = match append::place(&query)? {
        Some((height, previous)) => context.ledgers.create_bitcoin(shape, previous, height).await?,
        None => context.ledgers.create(shape).await?,
    };
    Ok(reply::json(StatusCode::CREATED, CreatedLedger::new(id)))
}

async fn status(State(context): State<Arc<Context>>, id: Segment) -> Result<Response, ApiError> {
    let id = params::path("id", id)?;
    let _turn = context.checks.take().await?;
    Ok(reply::json(StatusCode::OK, context.ledgers.status(id).await?))
}

async fn follow(State(context): State<Arc<Context>>, id: Segment, uri: Uri) -> Result<Response, ApiError> {
    let (id, query) = (params::path("id", id)?, Query::of(&uri, &["keep"])?);
    let keep = match query.get::<String>("keep")?.as_deref() {
        Some("full") => Keep::Full,
        _ => Keep::Fragments(fragments(&query)?),
    };
    context.ledgers.follow(id, keep).await?;
    tracing::info!(ledger = %id, ?keep, "following");
    Ok(reply::ok())
}

async fn wait(State(context): State<Arc<Context>>, id: Segment) -> Result<Response, ApiError> {
    context.ledgers.caught_up(params::path("id", id)?).await?;
    Ok(reply::ok())
}

async fn unlock(State(context): State<Arc<Context>>, id: Segment) -> Result<Response, ApiError> {
    let id = params::path("id", id)?;
    context.ledgers.unlock(id).await?;
    tracing::info!(ledger = %id, "unlocked");
    Ok(reply::ok())
}

async fn shrink(State(context): State<Arc<Context>>, id: Segment, uri: Uri) -> Result<Response, ApiError> {
    let (id, query) = (params::path("id", id)?, Query::of(&uri, &["keep", "below", "older_than", "force"])?);
    let bad_age = |want| ApiError::invalid("query", "older_than", want);
    let blocks = match (query.get("below")?, query.get::<String>("older_than")?) {
        (None, None) => Blocks::All,
        (Some(height), None) => Blocks::Below(height),
        (None, Some(age)) => Blocks::OlderThan(parse_duration(&age).ok_or(bad_age("want a duration such as 30d"))?),
        (Some(_), Some(_)) => return Err(bad_age("want this or below, not both")),
    };
    let force = query.get("force")?.unwrap_or(false);
    let freed_bytes = context.ledgers.shrink(id, fragments(&query)?, blocks, force).await?;
    tracing::info!(ledger = %id, freed_bytes, "shrunk");
    Ok(reply::json(StatusCode::OK, Shrunk::new(freed_bytes)))
}

fn fragments(query: &Query) -> Result<usize, ApiError> {
    query.get("keep")?.ok_or_else(|| ApiError::invalid("query", "keep", "want a number of fragments"))
}

async fn check_evidence(State(context): State<Arc<Context>>, evidence: Body) -> Result<Response, ApiError> {
    let evidence = body::whole(evidence, MAX_EVIDENCE_BYTES).await?;
    let _turn = context.checks.take().await?;
    let (ledger, liar) = context.ledgers.check_evidence(&String::from_utf8_lossy(&evidence)).await?;
    Ok(reply::json(StatusCode::OK, Conviction::new(ledger, liar)))
}

/// Fails if some block of a ledger could not be had without this node.
pub(super) async fn check_dispensable(context: &Context) -> Result<(), ApiError> {
    let way_out = |id| {
        format!(
            "some blocks of the ledger {id} cannot be had without this node; add followers, or give the blocks up \
             with `skep ledger shrink {id} --keep 0 --force`. If this node's disk takes no write, stop it, and \
             `skep forget` it on another member once its share is handed on"
        )
    };
    let lines: Vec<_> = context.ledgers.depending_on_this_node().await.into_iter().map(way_out).collect();
    if lines.is_empty() { Ok(()) } else { Err(ApiError::new(StatusCode::CONFLICT, lines.join("\n"))) }
}

impl From<LedgerError> for ApiError {
    fn from(error: LedgerError) -> ApiError {
        let status = match error {
            LedgerError::Store(cause) => return cause.into(),
            LedgerError::Input(_) => StatusCode::BAD_REQUEST,
            LedgerError::Unknown(_) | LedgerError::NoBlock { .. } => StatusCode::NOT_FOUND,
            LedgerError::Refused(_) | LedgerError::Forked { .. } | LedgerError::WouldLose { .. } => {
                StatusCode::CONFLICT
            }
            LedgerError::Invalid { .. } | LedgerError::BadEvidence(_) => StatusCode::UNPROCESSABLE_ENTITY,
            LedgerError::TooManyLies { .. } => StatusCode::BAD_GATEWAY,
            LedgerError::Stopped => StatusCode::SERVICE_UNAVAILABLE,
            LedgerError::TooFewFragments { .. } | LedgerError::Unreachable(_) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        ApiError::new(status, error)
    }
}
