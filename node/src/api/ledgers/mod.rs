//! Making, following, shrinking and inspecting ledgers.

mod append;
mod block;
mod block_reader;
mod verify;

use axum::body::Body;
use axum::http::{StatusCode, Uri};
use axum::routing::{get, post};
use skep_client::api::requests::{CreateLedgerQuery, FollowQuery, ShrinkQuery};
use skep_protocol::ledger::{Blocks, Keep, LedgerError, Shape};

use super::params::{self, Segment};
use super::reply::{self, ApiError, Reply};
use super::{Context, Conviction, CreatedLedger, LedgerList, NodeState, Routes, Shrunk, body};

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

async fn list(context: NodeState) -> Reply {
    Ok(reply::json(LedgerList::new(context.ledgers.list().await?)))
}

async fn create(context: NodeState, uri: Uri) -> Reply {
    let query: CreateLedgerQuery = params::typed_query(&uri)?;
    let default = Shape::default();
    let shape = Shape::new(query.k.unwrap_or(default.k()), query.group_size.unwrap_or(default.group_bytes()));
    let shape = shape.map_err(ApiError::bad_request)?;
    let id = match append::place(query.height, query.previous)? {
        Some((height, previous)) => context.ledgers.create_bitcoin(shape, previous, height).await?,
        None => context.ledgers.create(shape).await?,
    };
    Ok(reply::json_with_status(StatusCode::CREATED, CreatedLedger::new(id)))
}

async fn status(context: NodeState, id: Segment) -> Reply {
    let id = params::path("id", id)?;
    let _permit = context.limits.checks.acquire().await?;
    Ok(reply::json(context.ledgers.status(id).await?))
}

async fn follow(context: NodeState, id: Segment, uri: Uri) -> Reply {
    let id = params::path("id", id)?;
    let FollowQuery { keep } = params::typed_query(&uri)?;
    let keep = if keep == "full" { Keep::Full } else { Keep::Fragments(params::parse("query", "keep", &keep)?) };
    context.ledgers.follow(id, keep).await?;
    tracing::info!(ledger = %id, ?keep, "following");
    Ok(reply::ok())
}

async fn wait(context: NodeState, id: Segment) -> Reply {
    context.ledgers.caught_up(params::path("id", id)?).await?;
    Ok(reply::ok())
}

async fn unlock(context: NodeState, id: Segment) -> Reply {
    let id = params::path("id", id)?;
    context.ledgers.unlock(id).await?;
    tracing::info!(ledger = %id, "unlocked");
    Ok(reply::ok())
}

async fn shrink(context: NodeState, id: Segment, uri: Uri) -> Reply {
    let id = params::path("id", id)?;
    let ShrinkQuery { keep, force, below, older_than } = params::typed_query(&uri)?;
    let blocks = match (below, older_than) {
        (None, None) => Blocks::All,
        (Some(height), None) => Blocks::Below(height),
        (None, Some(age)) => Blocks::OlderThan(params::query_duration("older_than", &age)?),
        (Some(_), Some(_)) => return Err(ApiError::invalid("query", "older_than", "want this or below, not both")),
    };
    let freed_bytes = context.ledgers.shrink(id, keep, blocks, force.unwrap_or(false)).await?;
    tracing::info!(ledger = %id, freed_bytes, "shrunk");
    Ok(reply::json(Shrunk::new(freed_bytes)))
}

async fn check_evidence(context: NodeState, evidence: Body) -> Reply {
    let evidence = body::whole(evidence, MAX_EVIDENCE_BYTES).await?;
    let _permit = context.limits.checks.acquire().await?;
    let (ledger, liar) = context.ledgers.check_evidence(&String::from_utf8_lossy(&evidence)).await?;
    Ok(reply::json(Conviction::new(ledger, liar)))
}

/// Fails if some block of a ledger could not be had without this node.
pub(super) async fn check_dispensable(context: &Context) -> Result<(), ApiError> {
    let advice = |id| {
        format!(
            "some blocks of the ledger {id} cannot be had without this node; add followers, or give the blocks up \
             with `skep ledger shrink {id} --keep 0 --force`. If this node's disk takes no write, stop it, and \
             `skep forget` it on another member once its share is handed on"
        )
    };
    let lines: Vec<_> = context.ledgers.depending_on_this_node().await.into_iter().map(advice).collect();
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
