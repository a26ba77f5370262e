//! Hosts on a private switch of the lab's, with no DHCP and no addresses but their own link-local ones.

use std::process::{Command, Stdio};

use serde_json::Value;
pub use skep_testnet::lab::INTERFACE;
use skep_testnet::lab::{self, Cable, Namespace, Switch};

use crate::support::{Process, Sandbox, skip, succeeded, text, wait_until};

/// False, after saying so, where there can be no lab.
pub fn has_lab() -> bool {
    lab::check().inspect_err(|lack| skip(&lack.to_string())).is_ok()
}

struct Host {
    namespace: Namespace,
    cable: Cable,
}

/// Host `i` runs `skep` in the sandbox, with the data directory `host-i`.
pub struct Hosts {
    hosts: Vec<Host>,
    pub sandbox: Sandbox,
}

impl Hosts {
    /// `None`, after saying so, where there can be no lab.
    pub fn new(count: usize) -> Option<Hosts> {
        let switch = has_lab().then(|| Switch::new().unwrap())?;
        let plug_in = |port| {
            let namespace = Namespace::with_loopback().unwrap();
            Host { cable: Cable::plug(&namespace, INTERFACE, &switch, port).unwrap(), namespace }
        };
        Some(Hosts { hosts: (0..count).map(plug_in).collect(), sandbox: Sandbox::new() })
    }

    /// What a shell script prints in a host. It must succeed.
    pub fn shell(&self, host: usize, script: &str) -> String {
        let output = self.hosts[host].namespace.inside(|| Command::new("sh").args(["-ec", script]).output()).unwrap();
        assert!(output.status.success(), "{script}: {}", text(&output.stderr));
        text(&output.stdout)
    }

    /// Pulls a host's cable.
    pub fn cut(&self, host: usize) {
        self.hosts[host].cable.set_plugged(false).unwrap();
    }

    pub fn restore(&self, host: usize) {
        self.hosts[host].cable.set_plugged(true).unwrap();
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
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", self.hosts[host].namespace.path().display())).arg(env!("CARGO_BIN_EXE_skep"));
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
        let mut node = self.spawn(host, format!("start --json --exit-with-stdin {arguments}").trim_end());
        node.json_line();
        node
    }
}
