//! The process that holds a testnet's lab, between the commands that use it.
//!
//! It ends when asked, when its socket is removed, or when its standard input closes before a byte has come. The nodes
//! read a pipe that only it holds open, so they end with it, however it ends.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, PipeReader};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::forward::Forwarder;
use super::{Fault, Lab, LabError, Layout, Namespace, Socket, Traffic, path_of};

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Look,
    /// With the ports that the first nodes' APIs had before.
    Arrange(Layout, Vec<u16>),
    Inject(Fault, Vec<usize>),
    Heal,
    Stop,
}

/// The answer to every request. Its paths are good while the keeper runs.
#[derive(Serialize, Deserialize)]
pub(crate) struct LabState {
    pub pid: u32,
    tether: PathBuf,
    namespaces: Vec<PathBuf>,
    pub api_ports: Vec<u16>,
    pub vanished: Vec<usize>,
    /// By site.
    pub traffic: Vec<Traffic>,
}

impl LabState {
    /// A pipe that closes when the keeper ends.
    pub fn tether(&self) -> io::Result<File> {
        File::open(&self.tether)
    }

    pub fn namespace(&self, node: usize) -> Result<Namespace, LabError> {
        Namespace::open(self.namespaces.get(node).ok_or(LabError::NotRunning)?)
    }
}

struct Keeper {
    lab: Lab,
    /// By node.
    forwarders: Vec<Forwarder>,
    tether: PipeReader,
}

/// Makes this process the keeper for the testnet in `dir`. It prints a line when ready, and returns only if it fails.
pub fn run(dir: &Path) -> Result<Infallible, LabError> {
    let (tether, _held_open) = io::pipe().map_err(LabError::to("make a pipe"))?;
    let mut keeper = Keeper { lab: Lab::new(&Layout::default())?, forwarders: Vec::new(), tether };
    let handle = |request: &Request| keeper.handle(request).and_then(|()| keeper.view());
    socket(dir).serve(handle, |request| matches!(request, Request::Stop))
}

pub(crate) fn socket(dir: &Path) -> Socket<'_> {
    Socket { dir, name: "lab.sock" }
}

impl Keeper {
    fn handle(&mut self, request: &Request) -> Result<(), LabError> {
        match request {
            Request::Look | Request::Stop => Ok(()),
            Request::Arrange(layout, ports) => self.arrange(layout, ports),
            Request::Inject(fault, nodes) => self.lab.inject(*fault, nodes),
            Request::Heal => self.lab.heal(),
        }
    }

    fn arrange(&mut self, layout: &Layout, ports: &[u16]) -> Result<(), LabError> {
        self.forwarders.truncate(self.lab.arrange(layout)?);
        for (node, namespace) in self.lab.namespaces().enumerate().skip(self.forwarders.len()) {
            self.forwarders.push(Forwarder::start(namespace, ports.get(node).copied().unwrap_or(0))?);
        }
        Ok(())
    }

    fn view(&self) -> Result<LabState, LabError> {
        Ok(LabState {
            pid: std::process::id(),
            tether: path_of(&self.tether),
            namespaces: self.lab.namespaces().map(Namespace::path).collect(),
            api_ports: self.forwarders.iter().map(|forwarder| forwarder.port).collect(),
            vanished: self.lab.vanished(),
            traffic: self.lab.traffic()?,
        })
    }
}
