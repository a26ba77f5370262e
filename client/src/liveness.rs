//! How long to wait for a node.
//!
//! A healthy node with slow links to its peers can leave a transfer standing for many minutes. So silence alone ends
//! nothing: the node is asked on another connection whether it is still there.

use std::time::Duration;

use reqwest::{Method, StatusCode};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use crate::{Client, ClientError};

/// Between the requests that ask whether the node is still there.
const PROBE_INTERVAL: Duration = Duration::from_secs(5);
/// On a full or flaky link, one miss means little.
const MAX_MISSED_PROBES: u32 = 3;
/// A transfer that has moved this recently needs no other sign of life.
const RECENT_PROGRESS: Duration = Duration::from_secs(60);
/// For a node that answers, yet moves nothing. At 0.5 Mbit/s a healthy one may do so for five minutes.
const STALL_DEADLINE: Duration = Duration::from_secs(60 * 60);

impl Client {
    /// Waits for one step of a transfer.
    pub(crate) async fn transfer_step<T>(
        &self,
        step: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T, ClientError> {
        let since = Instant::now();
        tokio::select! {
            biased;
            result = step => result.map_err(|error| self.http_error(&error)),
            error = self.until_stalled(|| Some(since)) => Err(error),
        }
    }

    /// Returns once a transfer is to be given up. `moved_at` is `None` while the node is not the one waited for.
    pub(crate) async fn until_stalled(&self, moved_at: impl Fn() -> Option<Instant>) -> ClientError {
        // Boxed, since every step of every transfer would otherwise carry a request's state.
        let node_is_gone = || Box::pin(self.until_node_is_gone());
        stall(moved_at, node_is_gone).await.unwrap_or_else(|| self.stalled(STALL_DEADLINE))
    }

    /// Returns once the node no longer answers. A frozen process or a pulled cable leaves a connection open for ever.
    pub(crate) async fn until_node_is_gone(&self) -> ClientError {
        let mut missed = 0;
        let mut heard_at = Instant::now();
        loop {
            sleep(PROBE_INTERVAL).await;
            let Err(error) = self.probe().await else {
                missed = 0;
                heard_at = Instant::now();
                continue;
            };
            missed += 1;
            match error {
                _ if missed < MAX_MISSED_PROBES => {}
                ClientError::Stalled { .. } => return self.stalled(heard_at.elapsed()),
                error => return error,
            }
        }
    }

    /// Any answer is a sign of life, but a proxy's word that the node gave none.
    async fn probe(&self) -> Result<(), ClientError> {
        let response = self.send_quick(Method::GET, "/health").await?;
        let is_gone = matches!(response.status(), StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT);
        ClientError::from_head(self.api(), &response).filter(|_| is_gone).map_or(Ok(()), Err)
    }
}

/// What `node_is_gone` gave while the transfer stood still, or `None` if it stood for too long.
async fn stall<D: Future>(moved_at: impl Fn() -> Option<Instant>, node_is_gone: impl Fn() -> D) -> Option<D::Output> {
    loop {
        let Some(since) = moved_at() else {
            sleep(RECENT_PROGRESS).await;
            continue;
        };
        sleep_until(since + RECENT_PROGRESS).await;
        let moved = async {
            while moved_at() == Some(since) {
                sleep(PROBE_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            () = moved => {}
            end = timeout_at(since + STALL_DEADLINE, node_is_gone()) => {
                // The transfer may have moved since `moved` last looked.
                if moved_at() == Some(since) {
                    return end.ok();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_slow_input_or_a_transfer_that_moves_is_never_given_up() {
        let dead = || ready(());
        assert!(timeout(STALL_DEADLINE * 3, stall(|| None, dead)).await.is_err());
        assert!(timeout(STALL_DEADLINE * 3, stall(|| Some(Instant::now()), dead)).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_living_node_may_stand_still_for_ten_minutes_at_a_time() {
        let start = Instant::now();
        let moved_at = || Some(start + Duration::from_secs(start.elapsed().as_secs() / 600 * 600));
        assert!(timeout(STALL_DEADLINE * 3, stall(moved_at, pending::<()>)).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn a_dead_node_is_given_up_soon_and_a_stuck_one_in_the_end() {
        let start = Instant::now();
        assert_eq!(stall(|| Some(start), || ready("dead")).await, Some("dead"));
        assert_eq!(start.elapsed(), RECENT_PROGRESS);
        assert_eq!(stall(|| Some(start), pending::<()>).await, None);
        assert_eq!(start.elapsed(), STALL_DEADLINE);
    }
}
