//! Asking a testnet's keeper.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::time::timeout;

use super::keeper::{MAX_MESSAGE_BYTES, Request, View, socket_path};
use super::{Fault, LabError, Layout};

/// Time to build the largest lab on a busy machine.
const ANSWER_DEADLINE: Duration = Duration::from_secs(120);

/// The keeper of the testnet in a directory. Every request fails with [`LabError::NotRunning`] if there is none.
pub(crate) struct Remote<'a>(pub &'a Path);

impl Remote<'_> {
    /// `None` if no keeper runs.
    pub async fn look(&self) -> Result<Option<View>, LabError> {
        if_running(self.ask(Request::Look).await)
    }

    /// Returns the last view, with the process to wait for, if a keeper ran.
    pub async fn stop(&self) -> Result<Option<View>, LabError> {
        if_running(self.ask(Request::Stop).await)
    }

    pub async fn arrange(&self, layout: &Layout, api_ports: Vec<u16>) -> Result<View, LabError> {
        self.ask(Request::Arrange(layout.clone(), api_ports)).await
    }

    pub async fn inject(&self, fault: Fault, nodes: Vec<usize>) -> Result<(), LabError> {
        self.ask(Request::Inject(fault, nodes)).await.map(drop)
    }

    pub async fn heal(&self) -> Result<(), LabError> {
        self.ask(Request::Heal).await.map(drop)
    }

    async fn ask(&self, request: Request) -> Result<View, LabError> {
        use ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, NotFound, TimedOut, UnexpectedEof};
        match timeout(ANSWER_DEADLINE, self.exchange(&request)).await.unwrap_or(Err(TimedOut.into())) {
            Ok(answer) => answer.map_err(LabError::Keeper),
            Err(cause) => Err(match cause.kind() {
                NotFound | ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof => LabError::NotRunning,
                _ => LabError::Io { action: "be asked", cause },
            }),
        }
    }

    async fn exchange(&self, request: &Request) -> io::Result<Result<View, String>> {
        let dir = File::open(self.0)?;
        let mut keeper = UnixStream::connect(socket_path(&dir)).await?;
        keeper.write_all(&serde_json::to_vec(request)?).await?;
        keeper.shutdown().await?;
        let mut answer = Vec::new();
        keeper.take(MAX_MESSAGE_BYTES).read_to_end(&mut answer).await?;
        Ok(serde_json::from_slice(&answer)?)
    }
}

fn if_running(answer: Result<View, LabError>) -> Result<Option<View>, LabError> {
    match answer {
        Err(LabError::NotRunning) => Ok(None),
        answer => answer.map(Some),
    }
}
