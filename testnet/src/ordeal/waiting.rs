//! Waiting for nodes that may never answer.

use std::time::Duration;

use skep_client::{Client, ClientError};
use tokio::time::{Instant, sleep, timeout};

use crate::checked::Checked;
use crate::process::Testnet;

/// Longer than a node waits for its own disk.
const ANSWER_DEADLINE: Duration = Duration::from_secs(45);
const PAUSE: Duration = Duration::from_millis(50);

pub(super) fn client(testnet: &Testnet, node: usize) -> Checked<Client> {
    testnet.client(node).map_err(|error| error.to_string())
}

pub(super) async fn ask<T>(request: impl Future<Output = Result<T, ClientError>>) -> Checked<T> {
    let late = |_| format!("no answer within {} s", ANSWER_DEADLINE.as_secs());
    timeout(ANSWER_DEADLINE, request).await.map_err(late)?.map_err(|error| error.to_string())
}

/// Looks until nothing is amiss, or no less has been for `patience`. Returns what is left.
pub(super) async fn converge(patience: Duration, look: impl AsyncFn() -> Vec<String>) -> Vec<String> {
    let mut fewest = usize::MAX;
    let mut moved_at = Instant::now();
    loop {
        let problems = look().await;
        if problems.len() < fewest {
            fewest = problems.len();
            moved_at = Instant::now();
        }
        if problems.is_empty() || moved_at.elapsed() > patience {
            return problems;
        }
        sleep(PAUSE + moved_at.elapsed() / 8).await;
    }
}
