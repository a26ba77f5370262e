//! Adding any number of blocks in one request.

use std::time::Duration;

use axum::body::Body;
use axum::http::{StatusCode, Uri};
use futures::FutureExt;
use skep_client::api::requests::AppendQuery;
use skep_protocol::ledger::{Appender, BlockHash, LedgerError};
use tokio::time::timeout;

use super::block_reader::BlockReader;
use crate::api::params::{self, Segment};
use crate::api::reply::{self, ApiError, Reply};
use crate::api::{Appended, ErrorBody, MAX_LISTED_BLOCKS, NodeState, body};

/// How long an append waits for another change of the same ledger to end.
const LOCK_DEADLINE: Duration = Duration::from_secs(60);

/// A block's height and the hash before it, if the query gives them.
pub(super) fn place(height: Option<u64>, previous: Option<BlockHash>) -> Result<Option<(u64, BlockHash)>, ApiError> {
    match (height, previous) {
        (Some(height), Some(previous)) => Ok(Some((height, previous))),
        (None, None) => Ok(None),
        _ => Err(ApiError::invalid("query", "previous", "want both height and previous, or neither")),
    }
}

pub(super) async fn append(context: NodeState, id: Segment, uri: Uri, blocks: Body) -> Reply {
    let id = params::path("id", id)?;
    let query: AppendQuery = params::typed_query(&uri)?;
    let expected = place(query.height, query.previous)?;
    let permit = context.limits.uploads.acquire().await?;
    let busy = "an append, import, shrink or repair is changing this ledger; try again when it has finished";
    let appender = timeout(LOCK_DEADLINE, context.ledgers.appender(id)).await;
    let appender = appender.map_err(|_| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, busy))??;
    let (height, previous) = appender.next();
    if expected.is_some_and(|expected| expected != (height, previous)) {
        let moved = format!(
            "these blocks do not continue the ledger, whose next block is number {height} and follows {previous}; \
             start again from there"
        );
        return Err(ApiError::new(StatusCode::CONFLICT, moved));
    }

    // A task of its own, so that the whole blocks are committed even if the connection breaks.
    let work = add_all(appender, BlockReader::new(body::pieces(blocks)), query.list.unwrap_or(false));
    let task =
        context.detached.spawn(context.closing.clone().run_until_cancelled_owned(work.inspect(|_| drop(permit))));
    let (mut appended, outcome) = task.await.ok().flatten().ok_or(LedgerError::Stopped)??;
    tracing::info!(ledger = %id, blocks = appended.added, failed = outcome.is_err(), "appended");
    let Err(error) = outcome.map_err(ApiError::from) else { return Ok(reply::json(appended)) };
    appended.failure = Some(ErrorBody { code: error.status().as_u16(), message: error.message().into() });
    Ok(reply::json_with_status(error.status(), appended))
}

/// What was committed, and what stopped the rest.
async fn add_all(
    mut appender: Appender,
    mut blocks: BlockReader,
    list: bool,
) -> Result<(Appended, Result<(), LedgerError>), ApiError> {
    let mut appended = Appended::default();
    let adding = async {
        while blocks.has_more().await.map_err(|error| LedgerError::Input(error.to_string()))? {
            if appended.blocks.len() == MAX_LISTED_BLOCKS {
                let why = format!("a listed append takes at most {MAX_LISTED_BLOCKS} blocks; send the rest in another");
                return Err(LedgerError::Refused(why));
            }
            let block = appender.append(blocks.block()).await?;
            appended.added += 1;
            appended.last = Some(block);
            appended.blocks.extend(list.then_some(block));
        }
        Ok(())
    };
    let outcome = adding.await;
    appender.commit().await.map_err(|cause| {
        let message = format!("{cause}; `skep ledger status` shows the last block that was kept");
        ApiError::from(cause).with_message(message)
    })?;
    Ok((appended, outcome))
}
