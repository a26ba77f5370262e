//! How many requests of each kind run at once.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use futures::{Stream, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::reply::ApiError;

/// How long a request waits for a permit before it is refused.
const PERMIT_DEADLINE: Duration = Duration::from_secs(30);

/// A request counts against its limit until this is dropped.
pub(super) type Permit = OwnedSemaphorePermit;

/// Each transfer holds a window of chunks, so these bound the node's memory.
pub(super) struct Limits {
    pub(super) uploads: Limit,
    pub(super) downloads: Limit,
    pub(super) checks: Limit,
    pub(super) repairs: Limit,
    pub(super) removals: Limit,
    pub(super) streams: Limit,
    pub(super) dials: Limit,
    pub(super) pairings: Limit,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            uploads: Limit::new("uploads", 16),
            downloads: Limit::new("downloads", 32),
            checks: Limit::new("checks", 8),
            repairs: Limit::new("repairs and pins", 4),
            removals: Limit::new("removals", 16),
            streams: Limit::new("chunk streams", 32),
            dials: Limit::new("dials", 4),
            pairings: Limit::new("pairings", 4),
        }
    }
}

/// A bound on requests of one kind. The queue behind it is bounded by the number of connections.
pub(super) struct Limit {
    kind: &'static str,
    free: Arc<Semaphore>,
    deadline: Duration,
}

impl Limit {
    fn new(kind: &'static str, at_once: usize) -> Limit {
        Limit { kind, free: Arc::new(Semaphore::new(at_once)), deadline: PERMIT_DEADLINE }
    }

    pub(super) async fn acquire(&self) -> Result<Permit, ApiError> {
        let permit = tokio::time::timeout(self.deadline, self.free.clone().acquire_owned()).await;
        permit.ok().and_then(Result::ok).ok_or_else(|| {
            let message = format!("the node is busy with other {}; try again when some have finished", self.kind);
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, message)
        })
    }
}

/// Keeps `permit` for as long as `body` lives, since the work of a streamed reply comes after its handler has returned.
pub(super) fn holding<P, S: Stream>(permit: P, body: S) -> impl Stream<Item = S::Item> {
    body.inspect(move |_| {
        let _held = &permit;
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_transfer_too_many_waits_for_a_permit_and_then_gives_up() {
        let limit = Limit { deadline: Duration::from_millis(20), ..Limit::new("uploads", 1) };
        let first = limit.acquire().await.unwrap();
        assert_eq!(limit.acquire().await.unwrap_err().status(), StatusCode::SERVICE_UNAVAILABLE);
        let (second, ()) = tokio::join!(biased; limit.acquire(), async { drop(first) });
        assert!(second.is_ok());
    }

    #[tokio::test]
    async fn a_streamed_body_keeps_its_permit_until_it_is_dropped() {
        let limit = Limit::new("downloads", 1);
        let mut body = holding(limit.acquire().await.unwrap(), futures::stream::iter([1, 2]));
        assert_eq!(body.next().await, Some(1));
        assert_eq!(limit.free.available_permits(), 0);
        drop(body);
        assert_eq!(limit.free.available_permits(), 1);
    }
}
