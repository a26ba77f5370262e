//! Asking a testnet's keeper.

use std::path::Path;

use super::keeper::{Request, View, socket};
use super::{Fault, LabError, Layout};

/// The keeper of the testnet in a directory. Every request fails with [`LabError::NotRunning`] if there is none.
pub(crate) struct Remote<'a>(pub &'a Path);

impl Remote<'_> {
    /// `None` if no keeper runs.
    pub async fn look(&self) -> Result<Option<View>, LabError> {
        socket(self.0).ask_if_running(Request::Look).await
    }

    /// Returns the last view, with the process to wait for, if a keeper ran.
    pub async fn stop(&self) -> Result<Option<View>, LabError> {
        socket(self.0).ask_if_running(Request::Stop).await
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
        socket(self.0).ask(request).await
    }
}
