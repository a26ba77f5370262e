//! Starting node processes, so that either all of them run or none does.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use skep_client::Client;
use skep_protocol::Prefix;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::state::{LastRun, Overrides, Settings, State};
use super::{Testnet, TestnetError};
use crate::disk::clock::Clocks;
use crate::disk::messages::{self, Answer, Request};
use crate::lab::keeper::{self, LabState};
use crate::lab::{self, Namespace};

const START_DEADLINE: Duration = Duration::from_secs(60);
const LOG_TAIL_BYTES: u64 = 4096;
const QUIC_IN_LAB: &str = "/ip4/0.0.0.0/udp/1634/quic-v1";
/// The only `SKEP_` variables that reach the nodes.
const INHERITED: [&str; 3] = ["SKEP_LOG", "SKEP_LOG_FORMAT", "SKEP_KERNEL"];

/// One node to start.
pub(super) struct NodeToStart {
    pub index: usize,
    pub capacity_bytes: Option<u64>,
    pub overrides: Overrides,
    /// How it last ran, unless it is new.
    pub last: Option<LastRun>,
}

/// Owns the processes it starts, and kills them when dropped before [`Launch::release`].
pub(super) struct Launch<'a> {
    testnet: &'a Testnet,
    settings: Settings,
    children: Mutex<Vec<Child>>,
    lab: Option<LabState>,
    disks: Option<Answer>,
    /// Removed after the processes, on failure.
    new_dirs: Vec<PathBuf>,
}

impl<'a> Launch<'a> {
    pub fn new(testnet: &'a Testnet, settings: Settings, new_dirs: Vec<PathBuf>) -> Launch<'a> {
        Launch { testnet, settings, children: Mutex::default(), lab: None, disks: None, new_dirs }
    }

    /// Gives every node of a testnet with sites its machine, first starting the lab's keeper if none runs.
    pub async fn prepare_lab(&mut self, state: &State) -> Result<(), TestnetError> {
        let Some(layout) = &state.layout else { return Ok(()) };
        let socket = self.testnet.lab_socket();
        if socket.ask_if_running::<LabState>(keeper::Request::Look).await?.is_none() {
            lab::check()?;
            self.start_keeper("keep-lab", "lab.log").await?;
        }
        let port = |last: &LastRun| skep_node::parse_api(&last.api).map_or(0, |address| address.port());
        let ports = state.nodes.iter().map(port).collect();
        self.lab = Some(socket.ask(keeper::Request::Arrange(layout.clone(), ports)).await?);
        Ok(())
    }

    /// Gives these nodes of a testnet with bad disks theirs, first starting their keeper if none runs.
    pub async fn prepare_disks(&mut self, starting: &[NodeToStart]) -> Result<(), TestnetError> {
        if !self.settings.bad_disks {
            return Ok(());
        }
        let socket = messages::socket(&self.testnet.dir);
        if socket.ask_if_running::<Answer>(Request::Look).await?.is_none() {
            self.start_keeper("keep-disks", "disks.log").await?;
        }
        self.disks = Some(socket.ask(Request::Attach(starting.iter().map(|node| node.index).collect())).await?);
        Ok(())
    }

    /// Returns when the node is ready. With no ticket it founds a network, or resumes the one it knows.
    pub async fn start(&self, node: &NodeToStart, ticket: Option<&str>) -> Result<LastRun, TestnetError> {
        if let Some(lab) = &self.lab {
            let api = format!("127.0.0.1:{}", lab.api_ports[node.index]);
            let listen = Vec::from_iter(self.settings.quic.then(|| QUIC_IN_LAB.into()));
            return self.attempt(node, ticket, &api, &listen).await;
        }
        // The old ports keep URLs and peers' address books good, but something else may have taken one since.
        if let Some(last) = node.last.as_ref().filter(|last| !last.listen.is_empty())
            && let Ok(run) = self.attempt(node, ticket, last.api.trim_start_matches("http://"), &last.listen).await
        {
            return Ok(run);
        }
        let listen = if self.settings.quic { "/ip4/127.0.0.1/udp/0/quic-v1" } else { "/ip4/127.0.0.1/tcp/0" };
        self.attempt(node, ticket, "127.0.0.1:0", &[listen.into()]).await
    }

    /// Lets the processes run on.
    pub fn release(mut self) {
        self.new_dirs.clear();
        for mut child in self.children.get_mut().drain(..) {
            // Only a keeper that is not tethered has this pipe. Without the byte it would end when the pipe closes.
            let _ = child.stdin.take().map(|mut stdin| stdin.write_all(b"\n"));
            // Collects the process when it ends. Without the thread it would only linger as a zombie.
            let _ = std::thread::Builder::new().stack_size(64 << 10).spawn(move || child.wait());
        }
    }

    async fn attempt(
        &self,
        node: &NodeToStart,
        ticket: Option<&str>,
        api: &str,
        listen: &[String],
    ) -> Result<LastRun, TestnetError> {
        let log = self.testnet.log_file(node.index);
        let failed = |cause: String| TestnetError::Start { index: node.index, cause, log: log.clone() };
        let namespace = self.lab.as_ref().map(|lab| lab.namespace(node.index)).transpose()?;
        let started = async { self.spawn(self.command(node, ticket, api, listen)?, namespace, &log).await };
        let pid = started.await.map_err(|error| failed(error.to_string()))?;
        self.describe(node, pid).await.map_err(|error| failed(error.to_string()))
    }

    /// Returns the pid when the process is ready.
    async fn spawn(&self, mut command: Command, namespace: Option<Namespace>, log: &Path) -> io::Result<u32> {
        let log_file = File::options().create(true).append(true).open(log)?;
        let log_start = log_file.metadata().map_or(0, |metadata| metadata.len());
        // In a group of its own, it does not get the terminal's Ctrl-C or hangup.
        command.stdout(Stdio::piped()).stderr(log_file).process_group(0);
        let spawned = match namespace {
            Some(namespace) => namespace.inside(|| command.spawn()),
            None => command.spawn(),
        };
        let mut child =
            spawned.map_err(|error| io::Error::other(format!("cannot run {:?}: {error}", command.get_program())))?;
        let pid = child.id();
        let stdout = child.stdout.take().expect("stdout is piped");
        self.children.lock().push(child);

        // It prints nothing until it is ready, and the pipe closes if it dies.
        let first_byte = async { tokio::process::ChildStdout::from_std(stdout)?.read_u8().await };
        let cause = match timeout(START_DEADLINE, first_byte).await {
            Ok(Ok(_)) => return Ok(pid),
            Ok(Err(_)) => last_error(log, log_start).unwrap_or_else(|| "it ended without a word".into()),
            Err(_) => format!("it was not ready within {} s", START_DEADLINE.as_secs()),
        };
        kill_and_reap(self.children.lock().extract_if(.., |child| child.id() == pid).collect());
        Err(io::Error::other(cause))
    }

    async fn start_keeper(&self, subcommand: &str, log: &str) -> Result<(), TestnetError> {
        let log = self.testnet.dir.join(log);
        let started = async { self.spawn(self.keeper_command(subcommand)?, None, &log).await };
        started.await.map(drop).map_err(|cause| TestnetError::LabStart { cause: cause.to_string(), log })
    }

    fn keeper_command(&self, subcommand: &str) -> io::Result<Command> {
        let mut command = Command::new(&self.testnet.program);
        command.args(["testnet", subcommand, "--dir"]).arg(&self.testnet.dir);
        match &self.testnet.tether {
            Some((reader, _)) => command.stdin(reader.try_clone()?),
            None => command.stdin(Stdio::piped()),
        };
        Ok(command)
    }

    fn command(&self, node: &NodeToStart, ticket: Option<&str>, api: &str, listen: &[String]) -> io::Result<Command> {
        let mut command = Command::new(node.overrides.program.as_ref().unwrap_or(&self.testnet.program));
        command.arg("start").arg("--data-dir").arg(self.testnet.data_dir(node.index)).args(["--api", api]);
        let number = |number: Option<u64>| number.map(|number| number.to_string());
        let settings = [
            // In a lab a node finds its own place, as a user's does.
            ("--prefix", self.lab.is_none().then(|| Prefix::spread(node.index as u32).to_string())),
            ("--grace", Some(format!("{}ms", self.settings.grace.as_millis()))),
            ("--copies", self.settings.copies.filter(|_| ticket.is_none()).map(|copies| copies.to_string())),
            ("--cache", number(self.settings.cache_bytes)),
            ("--capacity", number(node.capacity_bytes.or(self.settings.capacity_bytes))),
        ];
        let listen = listen.iter().map(|address| ("--listen", Some(address.clone())));
        for (flag, value) in listen.chain(settings) {
            let is_overridden = node.overrides.flags.iter().any(|word| word.split('=').next() == Some(flag));
            command.args(value.iter().filter(|_| !is_overridden).flat_map(|value| [flag, value]));
        }
        command.args(&node.overrides.flags);
        // The user's own node may have its settings in the environment.
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        for name in names.filter(|name| name.starts_with("SKEP_") && !INHERITED.contains(&name.as_str())) {
            command.env_remove(name);
        }
        // Every user of the machine can read a process's arguments, but not its environment.
        command.envs(ticket.map(|ticket| ("SKEP_TICKET", ticket)));
        if self.settings.bad_clocks {
            Clocks(&self.testnet.dir).attach(node.index, &mut command)?;
        }
        match (&self.lab, &self.disks, &self.testnet.tether) {
            (Some(lab), ..) => command.arg("--exit-with-stdin").stdin(lab.tether()?),
            (None, Some(disks), _) => command.arg("--exit-with-stdin").stdin(File::open(&disks.tether)?),
            (None, None, Some((reader, _))) => command.arg("--exit-with-stdin").stdin(reader.try_clone()?),
            (None, None, None) => command.stdin(Stdio::null()),
        };
        Ok(command)
    }

    async fn describe(&self, node: &NodeToStart, pid: u32) -> Result<LastRun, TestnetError> {
        let client = Client::find(&self.testnet.data_dir(node.index))?;
        let status = client.status().await?;
        let bound = |address: &String| address.split("/p2p/").next().map(str::to_owned);
        Ok(LastRun {
            api: client.api().into(),
            listen: status.listen.iter().filter_map(bound).collect(),
            overlay: status.peer.overlay,
            pid,
            capacity_bytes: node.capacity_bytes,
            overrides: node.overrides.clone(),
        })
    }
}

impl Drop for Launch<'_> {
    fn drop(&mut self) {
        kill_and_reap(std::mem::take(self.children.get_mut()));
        for dir in &self.new_dirs {
            let _ = fs::remove_dir_all(dir);
        }
    }
}

fn kill_and_reap(mut children: Vec<Child>) {
    // Either call fails only for a process that has already gone.
    for child in &mut children {
        let _ = child.kill();
    }
    for child in &mut children {
        let _ = child.wait();
    }
}

/// The error that a node ended with, or else the last line that it logged after `start`.
fn last_error(log: &Path, start: u64) -> Option<String> {
    let mut file = File::open(log).ok()?;
    let length = file.metadata().ok()?.len();
    file.seek(SeekFrom::Start(start.max(length.saturating_sub(LOG_TAIL_BYTES)))).ok()?;
    let mut tail = Vec::new();
    file.take(LOG_TAIL_BYTES).read_to_end(&mut tail).ok()?;
    let tail = format!("\n{}", String::from_utf8_lossy(&tail).trim_end());
    let (_, words) = tail.rsplit_once("\nerror: ").or_else(|| tail.rsplit_once('\n'))?;
    (!words.is_empty()).then(|| words.into())
}
