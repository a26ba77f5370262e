//! The process that holds a testnet's lab, between the commands that use it.
//!
//! It ends when asked, when its socket is removed, or when its standard input closes before a byte has come. The nodes
//! read a pipe that only it holds open, so they end with it, however it ends.

use std::convert::Infallible;
use std::fs::{self, File, Permissions};
use std::io::{self, PipeReader, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::process::exit;
use std::thread;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::{Deserialize, Serialize};

use super::forward::Forwarder;
use super::namespace::path_of;
use super::{Fault, Lab, LabError, Layout, Namespace, Traffic};

pub(super) const MAX_MESSAGE_BYTES: u64 = 1 << 20;
const SOCKET: &str = "lab.sock";
const CLIENT_DEADLINE: Duration = Duration::from_secs(5);
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    Look,
    /// With the ports that the first nodes' APIs had before.
    Arrange(Layout, Vec<u16>),
    Inject(Fault, Vec<usize>),
    Heal,
    Stop,
}

/// The answer to every request. Its paths are good while the keeper runs.
#[derive(Serialize, Deserialize)]
pub(crate) struct View {
    pub pid: u32,
    tether: PathBuf,
    namespaces: Vec<PathBuf>,
    pub api_ports: Vec<u16>,
    pub vanished: Vec<usize>,
    /// By site.
    pub traffic: Vec<Traffic>,
}

impl View {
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
    // A node takes about eight descriptors, and the usual soft limit is 1,024.
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let (tether, _held_open) = io::pipe().map_err(LabError::to("make a pipe"))?;
    let mut keeper = Keeper { lab: Lab::new(&Layout::default())?, forwarders: Vec::new(), tether };
    let listener = listen(dir).map_err(LabError::to("listen in the testnet's directory"))?;
    watch(dir.join(SOCKET)).map_err(LabError::to("watch the testnet's directory"))?;
    writeln!(io::stdout(), "ready").map_err(LabError::to("say that it is ready"))?;
    loop {
        match listener.accept() {
            // A client that has gone needs no answer.
            Ok((client, _)) => drop(keeper.serve(client, dir)),
            Err(_) => thread::sleep(WATCH_INTERVAL),
        }
    }
}

/// A socket's path holds about 100 bytes, so it goes by way of the open directory.
pub(super) fn socket_path(dir: &File) -> PathBuf {
    path_of(dir).join(SOCKET)
}

fn listen(dir: &Path) -> io::Result<UnixListener> {
    let dir = File::open(dir)?;
    let path = socket_path(&dir);
    if UnixStream::connect(&path).is_ok() {
        return Err(io::ErrorKind::AddrInUse.into());
    }
    // Left by a keeper that was killed, if it is there.
    let _ = fs::remove_file(&path);
    let listener = UnixListener::bind(&path)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    Ok(listener)
}

/// Exiting is all the cleaning up that a lab needs.
fn watch(socket: PathBuf) -> io::Result<()> {
    let inode = fs::metadata(&socket)?.ino();
    thread::Builder::new().spawn(move || {
        while fs::metadata(&socket).is_ok_and(|metadata| metadata.ino() == inode) {
            thread::sleep(WATCH_INTERVAL);
        }
        exit(0)
    })?;
    thread::Builder::new().spawn(|| io::stdin().read_exact(&mut [0]).map_err(|_| exit(0)))?;
    Ok(())
}

impl Keeper {
    fn serve(&mut self, mut client: UnixStream, dir: &Path) -> io::Result<()> {
        client.set_read_timeout(Some(CLIENT_DEADLINE))?;
        client.set_write_timeout(Some(CLIENT_DEADLINE))?;
        let request = serde_json::from_str(&io::read_to_string((&client).take(MAX_MESSAGE_BYTES))?)?;
        let answer = self.obey(&request).and_then(|()| self.view()).map_err(|error| error.to_string());
        let written = client.write_all(&serde_json::to_vec(&answer)?);
        if matches!(request, Request::Stop) {
            let _ = fs::remove_file(dir.join(SOCKET));
            exit(0);
        }
        written
    }

    fn obey(&mut self, request: &Request) -> Result<(), LabError> {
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

    fn view(&self) -> Result<View, LabError> {
        Ok(View {
            pid: std::process::id(),
            tether: path_of(&self.tether),
            namespaces: self.lab.namespaces().map(Namespace::path).collect(),
            api_ports: self.forwarders.iter().map(|forwarder| forwarder.port).collect(),
            vanished: self.lab.vanished(),
            traffic: self.lab.traffic()?,
        })
    }
}
