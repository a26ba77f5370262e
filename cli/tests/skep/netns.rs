//! Hosts on a private switch, each in a network namespace, with no DHCP and no addresses but their own link-local ones.
//!
//! A namespace has no name: it lives as long as a process that waits on a pipe from the test. So nothing is left, even
//! if the test is killed. Only the network is private, and files and mounts stay visible.

use std::io::Read;
use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::{Process, Sandbox, succeeded, text, wait_until};

/// Each host's one interface.
pub const INTERFACE: &str = "lan0";

struct Namespace(Process);

impl Namespace {
    fn new() -> Result<Namespace, String> {
        let mut holder = Command::new("unshare");
        holder.args(["--net", "sh", "-c", "echo; exec cat"]);
        holder.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut holder = Process(holder.spawn().map_err(|error| format!("unshare does not run: {error}"))?);
        // Until it speaks, the holder may still be in the machine's own namespace.
        let spoke = holder.0.stdout.as_mut().unwrap().read_exact(&mut [0]);
        spoke.map(|()| Namespace(holder)).map_err(|_| "making a network namespace needs root".into())
    }

    fn enter(&self) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/proc/{}/ns/net", self.0.0.id()));
        command
    }

    fn shell(&self, script: &str) -> String {
        let output = self.enter().args(["sh", "-ec", script]).output().unwrap();
        assert!(output.status.success(), "{script}: {}", text(&output.stderr));
        text(&output.stdout)
    }
}

/// The switch and its hosts. Host `i` runs `skep` in the sandbox, with the data directory `host-i`.
pub struct Hosts {
    switch: Namespace,
    hosts: Vec<Namespace>,
    pub sandbox: Sandbox,
}

impl Hosts {
    /// `None`, after saying so, where namespaces cannot be made.
    pub fn new(count: usize) -> Option<Hosts> {
        let runs = |tool: &str| Command::new(tool).arg("-V").output().map_err(|_| format!("`{tool}` is not installed"));
        let switch = match runs("ip").and(runs("nsenter")).and(runs("nft")).and_then(|_| Namespace::new()) {
            Ok(switch) => switch,
            Err(reason) => {
                crate::support::skip(&reason);
                return None;
            }
        };
        switch.shell("ip link add switch type bridge mcast_snooping 0; ip link set switch up");
        let plug_in = |index| {
            let host = Namespace::new().unwrap();
            switch.shell(&format!(
                "ip link add port{index} type veth peer name {INTERFACE} netns {}; ip link set port{index} master switch up",
                host.0.0.id()
            ));
            host.shell(&format!("ip link set lo up; ip link set {INTERFACE} up"));
            host
        };
        Some(Hosts { hosts: (0..count).map(plug_in).collect(), switch, sandbox: Sandbox::new() })
    }

    /// What a shell script prints in a host. It must succeed.
    pub fn shell(&self, host: usize, script: &str) -> String {
        self.hosts[host].shell(script)
    }

    /// Pulls a host's cable.
    pub fn cut(&self, host: usize) {
        self.switch.shell(&format!("ip link set port{host} down"));
    }

    pub fn restore(&self, host: usize) {
        self.switch.shell(&format!("ip link set port{host} up"));
    }

    /// A host's `fe80::` address, once it may be used.
    pub fn link_local(&self, host: usize) -> String {
        let mut address = None;
        wait_until("the host has an address", || {
            let listing = self.shell(host, &format!("ip -6 -o address show dev {INTERFACE} scope link -tentative"));
            address = listing.split([' ', '/']).find(|word| word.starts_with("fe80:")).map(str::to_owned);
            address.is_some()
        });
        address.unwrap()
    }

    /// `skep` in a host, with arguments that are split at spaces.
    pub fn command(&self, host: usize, arguments: &str) -> Command {
        let mut command = self.hosts[host].enter();
        command.arg(env!("CARGO_BIN_EXE_skep"));
        self.sandbox.prepare(&mut command, arguments);
        command.env("SKEP_DATA_DIR", self.sandbox.path(&format!("host-{host}")));
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command
    }

    pub fn spawn(&self, host: usize, arguments: &str) -> Process {
        Process(self.command(host, arguments).stdin(Stdio::piped()).spawn().unwrap())
    }

    pub fn json(&self, host: usize, arguments: &str) -> Value {
        let output = self.command(host, &format!("{arguments} --json")).output().unwrap();
        serde_json::from_slice(&succeeded(arguments, output).stdout).unwrap()
    }

    /// Starts a host's node, and returns once it is ready.
    pub fn start(&self, host: usize, arguments: &str) -> Process {
        let mut node = self.spawn(host, &format!("start --json --exit-with-stdin {arguments}"));
        node.json_line();
        node
    }
}
