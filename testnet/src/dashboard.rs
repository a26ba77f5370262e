//! A web page that shows a node or a testnet. It is the node's own dashboard, told here how to drive a [`Testnet`].

use std::io;
use std::path::PathBuf;

use async_trait::async_trait;
use skep_coding::Overlay;
use skep_node::dashboard::{self, ControlError, TestnetControl};

use crate::client::Client;
use crate::process::Testnet;

/// What a dashboard shows.
#[non_exhaustive]
pub enum Subject {
    /// The node in a data directory.
    Local(PathBuf),
    /// A node that is known only by its API.
    Remote(Client),
    /// Every node of a testnet.
    Testnet(Testnet),
}

/// A running dashboard. It stops when dropped.
pub struct Dashboard(dashboard::Dashboard);

impl Dashboard {
    /// Listens on loopback. Port 0 picks a free one.
    pub async fn start(subject: Subject, port: u16) -> io::Result<Dashboard> {
        let subject = match subject {
            Subject::Local(dir) => dashboard::Subject::Local(dir),
            Subject::Remote(client) => dashboard::Subject::Remote(client),
            Subject::Testnet(testnet) => dashboard::Subject::Testnet(Box::new(testnet)),
        };
        dashboard::Dashboard::start(subject, port).await.map(Dashboard)
    }

    /// Whoever has it can do all that the page can. A browser sends the part after `#` to no server.
    pub fn link(&self) -> String {
        self.0.link()
    }

    /// Returns once the testnet is down, or the data directory has had no node for a while.
    pub async fn subject_gone(&self) {
        self.0.subject_gone().await;
    }
}

#[async_trait]
impl TestnetControl for Testnet {
    fn overlays(&self) -> Result<Vec<Overlay>, ControlError> {
        Ok(self.status()?.iter().map(|member| member.overlay).collect())
    }

    fn client(&self, index: usize) -> Result<Client, ControlError> {
        Ok(Testnet::client(self, index)?)
    }

    async fn kill(&self, index: usize) -> Result<(), ControlError> {
        Ok(Testnet::kill(self, &[index]).await?)
    }

    async fn restart(&self, index: usize) -> Result<(), ControlError> {
        Ok(Testnet::restart(self, &[index]).await?)
    }

    async fn add(&self) -> Result<usize, ControlError> {
        Ok(Testnet::add(self, None).await?)
    }

    async fn taken_down(&self) {
        Testnet::taken_down(self).await;
    }
}
