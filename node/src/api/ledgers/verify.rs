//! Verifying a whole chain, with progress as lines of JSON. Closing the connection cancels it.

use std::time::Duration;

use futures::{FutureExt, StreamExt, stream};
use skep_protocol::ledger::Verified;
use tokio::sync::watch;
use tokio::time::timeout;

use crate::api::params::{self, Segment};
use crate::api::reply::{self, Reply};
use crate::api::{NodeState, Verifying, limits};

/// Lines come this often even with no progress, so that silence means a dead node.
const LINE_INTERVAL: Duration = Duration::from_millis(250);

pub(super) async fn verify(context: NodeState, id: Segment) -> Reply {
    let id = params::path("id", id)?;
    let permit = context.limits.checks.acquire().await?;
    let ledgers = context.ledgers.clone();
    let (reporter, so_far) = watch::channel(Verified::default());
    let work = async move { ledgers.verify(id, move |verified| drop(reporter.send_replace(verified.clone()))).await };
    // The body drives the work, so dropping the body cancels it.
    let lines = stream::unfold(Some((work.boxed(), so_far)), |state| async move {
        let (mut work, so_far) = state?;
        let outcome = timeout(LINE_INTERVAL, &mut work).await;
        let progress = Verifying::Progress(so_far.borrow().clone());
        Some(match outcome {
            Err(_) => (vec![progress], Some((work, so_far))),
            Ok(Ok(verified)) => (vec![Verifying::Done(verified)], None),
            Ok(Err(error)) => (vec![progress, Verifying::Error { message: error.to_string() }], None),
        })
    });
    Ok(reply::lines(limits::holding(permit, lines.flat_map(stream::iter))))
}
