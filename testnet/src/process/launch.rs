//! Starting node processes, so that either all of them run or none does.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use parking_lot::Mutex;
use skep_protocol::Prefix;
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::state::{Record, Settings};
use super::{Testnet, TestnetError};
use crate::client::Client;

const START_DEADLINE: Duration = Duration::from_secs(60);
const LOG_TAIL_BYTES: u64 = 4096;
const INHERITED: [&str; 3] = ["SKEP_LOG", "SKEP_LOG_FORMAT", "SKEP_KERNEL"];

/// One node to start.
pub(super) struct Seat {
    pub index: usize,
    pub capacity_bytes: Option<u64>,
    /// How it last ran, unless it is new.
    pub last: Option<Record>,
}

/// Owns the processes it starts, and kills them when dropped before [`Launch::release`].
pub(super) struct Launch<'a> {
    testnet: &'a Testnet,
    settings: Settings,
    children: Mutex<Vec<Child>>,
    /// Removed after the processes, on failure.
    scrap: Vec<PathBuf>,
}

impl<'a> Launch<'a> {
    pub fn new(testnet: &'a Testnet, settings: Settings, scrap: Vec<PathBuf>) -> Launch<'a> {
        Launch { testnet, settings, children: Mutex::default(), scrap }
    }

    /// Returns when the node is ready. With no ticket it founds a network, or resumes the one it knows.
    pub async fn start(&self, seat: &Seat, ticket: Option<&str>) -> Result<Record, TestnetError> {
        // The old ports keep URLs and peers' address books good, but something else may have taken one since.
        if let Some(last) = seat.last.as_ref().filter(|last| !last.listen.is_empty())
            && let Ok(record) = self.attempt(seat, ticket, last.api.trim_start_matches("http://"), &last.listen).await
        {
            return Ok(record);
        }
        let listen = if self.settings.quic { "/ip4/127.0.0.1/udp/0/quic-v1" } else { "/ip4/127.0.0.1/tcp/0" };
        self.attempt(seat, ticket, "127.0.0.1:0", &[listen.into()]).await
    }

    /// Lets the processes run on.
    pub fn release(mut self) {
        self.scrap.clear();
        for mut child in self.children.get_mut().drain(..) {
            // Collects the process when it ends. Without the thread it would only linger as a zombie.
            let _ = std::thread::Builder::new().stack_size(64 << 10).spawn(move || child.wait());
        }
    }

    async fn attempt(
        &self,
        seat: &Seat,
        ticket: Option<&str>,
        api: &str,
        listen: &[String],
    ) -> Result<Record, TestnetError> {
        let log = self.testnet.log_file(seat.index);
        let failed = |cause: String| TestnetError::Start { index: seat.index, cause, log: log.clone() };
        let log_file = File::options().create(true).append(true).open(&log).map_err(TestnetError::at(&log))?;
        let log_start = log_file.metadata().map_or(0, |metadata| metadata.len());

        let mut command = self.command(seat, ticket, api, listen).map_err(|error| failed(error.to_string()))?;
        let mut child = command.stderr(log_file).spawn().map_err(|error| failed(error.to_string()))?;
        let (pid, stdout) = (child.id(), child.stdout.take().expect("stdout is piped"));
        self.children.lock().push(child);

        // A node prints nothing until it is ready, and the pipe closes if it dies.
        let first_byte = async { tokio::process::ChildStdout::from_std(stdout)?.read_u8().await };
        let cause = match timeout(START_DEADLINE, first_byte).await {
            Ok(Ok(_)) => return self.describe(seat, pid).await.map_err(|error| failed(error.to_string())),
            Ok(Err(_)) => last_words(&log, log_start).unwrap_or_else(|| "it ended without a word".into()),
            Err(_) => format!("it was not ready within {} s", START_DEADLINE.as_secs()),
        };
        end(self.children.lock().extract_if(.., |child| child.id() == pid).collect());
        Err(failed(cause))
    }

    fn command(&self, seat: &Seat, ticket: Option<&str>, api: &str, listen: &[String]) -> io::Result<Command> {
        let mut command = Command::new(&self.testnet.program);
        command.arg("start").arg("--data-dir").arg(self.testnet.data_dir(seat.index)).args(["--api", api]);
        command.args(listen.iter().flat_map(|address| ["--listen", address]));
        command.args(["--prefix", &Prefix::spread(seat.index as u32).to_string()]);
        command.args(["--grace", &format!("{}ms", self.settings.grace.as_millis())]);
        let numbers = [
            ("--copies", self.settings.copies.filter(|_| ticket.is_none()).map(|copies| copies as u64)),
            ("--cache", self.settings.cache_bytes),
            ("--capacity", seat.capacity_bytes.or(self.settings.capacity_bytes)),
        ];
        for (flag, number) in numbers {
            command.args(number.iter().flat_map(|number| [flag.to_owned(), number.to_string()]));
        }
        // The user's own node may have its settings in the environment.
        let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
        for name in names.filter(|name| name.starts_with("SKEP_") && !INHERITED.contains(&name.as_str())) {
            command.env_remove(name);
        }
        // Every user of the machine can read a process's arguments, but not its environment.
        command.envs(ticket.map(|ticket| ("SKEP_TICKET", ticket)));
        match &self.testnet.tether {
            Some((reader, _)) => command.arg("--exit-with-stdin").stdin(reader.try_clone()?),
            None => command.stdin(Stdio::null()),
        };
        // In a group of its own, a node does not get the terminal's Ctrl-C or hangup.
        command.stdout(Stdio::piped()).process_group(0);
        Ok(command)
    }

    async fn describe(&self, seat: &Seat, pid: u32) -> Result<Record, TestnetError> {
        let client = Client::find(&self.testnet.data_dir(seat.index))?;
        let status = client.status().await?;
        let bound = |address: &String| address.split("/p2p/").next().map(str::to_owned);
        Ok(Record {
            api: client.api().into(),
            listen: status.listen.iter().filter_map(bound).collect(),
            overlay: status.peer.overlay,
            pid,
            capacity_bytes: seat.capacity_bytes,
        })
    }
}

impl Drop for Launch<'_> {
    fn drop(&mut self) {
        end(std::mem::take(self.children.get_mut()));
        for dir in &self.scrap {
            let _ = fs::remove_dir_all(dir);
        }
    }
}

fn end(mut children: Vec<Child>) {
    // Either call fails only for a process that has already gone.
    for child in &mut children {
        let _ = child.kill();
    }
    for child in &mut children {
        let _ = child.wait();
    }
}

/// The error that a node ended with, or else the last line that it logged after `start`.
fn last_words(log: &Path, start: u64) -> Option<String> {
    let mut file = File::open(log).ok()?;
    let length = file.metadata().ok()?.len();
    file.seek(SeekFrom::Start(start.max(length.saturating_sub(LOG_TAIL_BYTES)))).ok()?;
    let mut tail = Vec::new();
    file.take(LOG_TAIL_BYTES).read_to_end(&mut tail).ok()?;
    let tail = format!("\n{}", String::from_utf8_lossy(&tail).trim_end());
    let (_, words) = tail.rsplit_once("\nerror: ").or_else(|| tail.rsplit_once('\n'))?;
    (!words.is_empty()).then(|| words.into())
}
