//! Running `skep`, with guards that leave no process and no file.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::time::{Duration, Instant};

use rand::{Rng, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use serde_json::Value;
use skep_client::api::NodeStatus;
use skep_coding::Reference;
pub use skep_testing::skip;
use skep_testnet::process::Member;

pub const LOOPBACK: &str = "--api 127.0.0.1:0 --listen /ip4/127.0.0.1/tcp/0";

/// A temporary directory in which commands run. Its default data directory is `node`.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Sandbox {
        Sandbox(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Writes a file of seeded random bytes.
    pub fn file(&self, name: &str, size: usize, seed: u64) -> Vec<u8> {
        let mut data = vec![0; size];
        rand_chacha::ChaCha8Rng::seed_from_u64(seed).fill_bytes(&mut data);
        std::fs::write(self.path(name), &data).unwrap();
        data
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.path(name)).unwrap()
    }

    pub fn list(&self, dir: &str) -> Vec<String> {
        let entries = std::fs::read_dir(self.path(dir)).unwrap();
        let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    /// `skep` with arguments that are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_skep"));
        self.prepare(&mut command, arguments);
        command
    }

    /// Adds the arguments, and the sandbox's environment, to a command that runs `skep`.
    pub fn prepare(&self, command: &mut Command, arguments: &str) {
        command.args(arguments.split(' ')).current_dir(self.0.path()).env_clear();
        command.env("SKEP_DATA_DIR", self.path("node")).env("TMPDIR", self.0.path()).env("RUST_BACKTRACE", "1");
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
    }

    pub fn run(&self, arguments: &str) -> Output {
        succeeded(arguments, self.command(arguments).output().unwrap())
    }

    pub fn run_with_input(&self, arguments: &str, input: &[u8]) -> Output {
        let mut child = self.command(arguments).stdin(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input).unwrap();
        succeeded(arguments, child.wait_with_output().unwrap())
    }

    /// The one line that a command prints.
    pub fn line(&self, arguments: &str) -> String {
        let text = String::from_utf8(self.run(arguments).stdout).unwrap();
        assert_eq!(text.lines().count(), 1, "skep {arguments}: {text}");
        text.trim_end().into()
    }

    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&self.line(&format!("{arguments} --json"))).unwrap()
    }

    /// The exit code and the JSON of a command that reports on a file's health.
    pub fn verdict(&self, arguments: &str) -> (i32, Value) {
        let output = self.command(&format!("{arguments} --json")).output().unwrap();
        assert!(output.stderr.is_empty(), "skep {arguments}: {}", text(&output.stderr));
        (output.status.code().unwrap(), serde_json::from_slice(&output.stdout).unwrap())
    }

    /// The message of a command that must fail.
    pub fn error(&self, arguments: &str) -> String {
        let mut process = self.spawn(arguments);
        assert!(matches!(process.wait().code(), Some(1 | 2)), "skep {arguments} should fail");
        let message = std::io::read_to_string(process.0.stderr.take().unwrap()).unwrap();
        assert!(!message.contains("panicked") && !message.to_lowercase().contains("backtrace"), "{message}");
        message
    }

    pub fn spawn(&self, arguments: &str) -> Process {
        Process(self.command(arguments).stdin(Stdio::piped()).spawn().unwrap())
    }

    /// Starts a node, and returns it with its API's URL once it is ready.
    pub fn start(&self, arguments: &str) -> (Process, String) {
        let mut node = self.spawn(&format!("start --json --exit-with-stdin {arguments}"));
        let api = node.json_line()["api"].as_str().unwrap().into();
        (node, api)
    }

    /// Starts a detached testnet in `net`.
    pub fn testnet(&self, arguments: &str) -> Net<'_> {
        let net = Net(self);
        net.run(&format!("up --detach {arguments}"));
        net
    }
}

pub fn succeeded(arguments: &str, output: Output) -> Output {
    assert!(output.status.success(), "skep {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    output
}

/// Killed when dropped.
pub struct Process(pub Child);

impl Process {
    pub fn json_line(&mut self) -> Value {
        let mut line = String::new();
        BufReader::new(self.0.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(!line.is_empty(), "{}", std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap());
        serde_json::from_str(&line).unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// The testnet in `net`, taken down when dropped.
pub struct Net<'a>(pub &'a Sandbox);

impl Net<'_> {
    pub fn run(&self, arguments: &str) -> Vec<Member> {
        members(&self.0.json(&format!("testnet {arguments} --dir net")))
    }

    pub fn kill(&self, indices: &[usize]) -> Vec<Member> {
        self.run(&format!("kill {}", indices.iter().map(usize::to_string).collect::<Vec<_>>().join(" ")))
    }

    /// Of the nodes that run.
    pub fn statuses(&self) -> Vec<NodeStatus> {
        let status = |index| serde_json::from_value(self.0.json(&format!("status {}", on(index)))).unwrap();
        running(&self.run("status")).into_iter().map(status).collect()
    }

    /// The copies on all nodes that run.
    pub fn stored(&self) -> u64 {
        self.statuses().iter().map(|status| status.peer.store.chunks).sum()
    }

    pub fn is_in_sync(&self) -> bool {
        self.statuses().iter().all(|status| status.peer.in_sync)
    }

    pub fn freeze(&self, index: usize) -> Frozen {
        let pid = Pid::from_raw(self.run("status")[index].pid as i32).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        Frozen(pid)
    }
}

/// A stopped process, which runs again when this is dropped.
pub struct Frozen(Pid);

impl Drop for Frozen {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::CONT);
    }
}

/// The option that names a node of the testnet.
pub fn on(index: usize) -> String {
    format!("--data-dir net/node-{index}")
}

pub fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

impl Drop for Net<'_> {
    fn drop(&mut self) {
        let _ = self.0.command("testnet down --dir net").output();
    }
}

pub fn members(listing: &Value) -> Vec<Member> {
    Vec::deserialize(&listing["nodes"]).unwrap()
}

pub fn running(members: &[Member]) -> Vec<usize> {
    members.iter().filter(|member| member.running).map(|member| member.index).collect()
}

pub fn root_holder(members: &[Member], reference: &str) -> usize {
    let root = reference.parse::<Reference>().unwrap().address;
    members.iter().min_by_key(|member| member.overlay.distance(&root)).unwrap().index
}

/// How many live processes have `dir` in their arguments. This does not rely on what a testnet says of itself.
pub fn processes_in(dir: &Path) -> usize {
    let listing = Command::new("ps").args(["-A", "-ww", "-o", "args="]).output().expect("ps is needed");
    assert!(listing.status.success());
    String::from_utf8_lossy(&listing.stdout).lines().filter(|line| line.contains(dir.to_str().unwrap())).count()
}

pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[track_caller]
pub fn assert_mentions(message: &str, phrases: &[&str]) {
    for phrase in phrases {
        assert!(message.contains(phrase), "{phrase:?} is not in: {message}");
    }
}
