//! The networks that the benchmark starts for itself.

use std::path::Path;

use skep_client::Client;
use tempfile::TempDir;

use super::BenchError;
use super::meter::Meter;
use crate::process::{Options, Testnet};

/// The network on which Bee was measured.
pub fn standard() -> Options {
    Options { nodes: Some(12), copies: Some(3), ..Options::default() }
}

/// The nodes under measurement. There is at least one.
pub struct Nodes {
    pub clients: Vec<Client>,
    pub meter: Meter,
}

impl Nodes {
    pub fn uploader(&self) -> &Client {
        &self.clients[0]
    }

    /// The others take turns to read.
    pub fn reader(&self, turn: usize) -> &Client {
        &self.clients[turn.checked_rem(self.clients.len() - 1).map_or(0, |place| place + 1)]
    }
}

/// Owns one network at a time, outside the future that measures, so that it can be ended after a cancellation.
pub struct Networks<'a> {
    program: &'a Path,
    current: Option<(Testnet, TempDir)>,
}

impl Networks<'_> {
    pub fn new(program: &Path) -> Networks<'_> {
        Networks { program, current: None }
    }

    /// Replaces the current network with a fresh one.
    pub async fn start(&mut self, options: &Options) -> Result<Nodes, BenchError> {
        self.end().await?;
        let dir = tempfile::Builder::new().prefix("skep-bench-").tempdir()?;
        let (testnet, _) = self.current.insert((Testnet::new(dir.path(), self.program)?.tethered()?, dir));
        testnet.up(options).await?;
        let members = testnet.status()?;
        let clients = members.iter().map(|member| testnet.client(member.index)).collect::<Result<_, _>>()?;
        Ok(Nodes { clients, meter: Meter::new(members.iter().map(|member| member.pid).collect()) })
    }

    /// The network last started.
    pub fn testnet(&self) -> &Testnet {
        let (testnet, _) = self.current.as_ref().expect("a network was started");
        testnet
    }

    /// Kills the current network, and removes its files.
    pub async fn end(&mut self) -> Result<(), BenchError> {
        if let Some((testnet, _)) = &self.current {
            testnet.kill_all().await?;
        }
        self.current = None;
        Ok(())
    }
}
