//! A cable from a namespace to a switch, with its rates, loss and delay.
//!
//! The kernel limits rates and loses packets. Only a cable that has been given a delay passes through this process.

use std::io;

use serde::{Deserialize, Serialize};

use super::delay::DelayLine;
use super::switch::BRIDGE;
use super::tools::{IP, TC};
use super::{LabError, Link, Namespace, Switch};

/// The largest Ethernet frame.
const FRAME_BYTES: u64 = 1514;
/// As in a home router, whose queue is long enough to hurt.
const QUEUE_MS: u64 = 300;
/// Enough to make up for a late timer, and too little to flatter a short transfer.
const BURST_MS: u64 = 4;
/// nftables draws whole numbers, so a loss is rounded to one part in this many.
const LOSS_STEPS: f64 = 1e6;

/// The bytes of the Ethernet frames that have crossed a cable. Those that were lost count, and those that a full queue
/// dropped do not.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Traffic {
    /// Towards the switch.
    pub sent_bytes: u64,
    /// From the switch.
    pub received_bytes: u64,
}

/// Joins an interface in a namespace to a port of a switch, until it is dropped.
pub struct Cable {
    near: End,
    port: End,
    link: Link,
    delay_line: Option<DelayLine>,
}

struct End {
    namespace: Namespace,
    interface: String,
}

impl Cable {
    /// Gives `namespace` an interface with no address, on a port of the switch that is free.
    pub fn plug(namespace: &Namespace, interface: &str, switch: &Switch, port: usize) -> Result<Cable, LabError> {
        let port = format!("port{port}");
        // Whole runs of segments would otherwise be queued, lost and counted as one packet.
        let single = "gso_max_segs 1";
        let peer = format!("name {interface} {single} netns {}", namespace.path().display());
        switch.namespace.run(IP, &format!("link add {port} {single} master {BRIDGE} up type veth peer {peer}"))?;
        let cable = Cable {
            near: End { namespace: namespace.clone(), interface: interface.into() },
            port: End { namespace: switch.namespace.clone(), interface: port },
            link: Link::default(),
            delay_line: None,
        };
        namespace.run(IP, &format!("link set {interface} up"))?;
        namespace.wait_until_up(&[interface])?;
        switch.namespace.wait_until_up(&[&cable.port.interface, BRIDGE])?;
        Ok(cable)
    }

    /// Pulls the cable, so that the interface loses its carrier, or puts it back.
    pub fn set_plugged(&self, plugged: bool) -> Result<(), LabError> {
        let state = if plugged { "up" } else { "down" };
        self.port.namespace.run(IP, &format!("link set {} {state}", self.port.interface))
    }

    /// Changes how the cable behaves. Connections over it stay open.
    pub fn set_link(&mut self, link: Link) -> Result<(), LabError> {
        if link.up_bits_per_sec != self.link.up_bits_per_sec {
            self.near.limit_outgoing(link.up_bits_per_sec)?;
            self.link.up_bits_per_sec = link.up_bits_per_sec;
        }
        if link.down_bits_per_sec != self.link.down_bits_per_sec {
            self.port.limit_outgoing(link.down_bits_per_sec)?;
            self.link.down_bits_per_sec = link.down_bits_per_sec;
        }
        if link.loss != self.link.loss {
            self.near.lose_incoming(link.loss)?;
            self.port.lose_incoming(link.loss)?;
            self.link.loss = link.loss;
        }
        if self.delay_line.is_none() && !link.delay.is_zero() {
            self.delay_line = Some(DelayLine::splice(&self.port.namespace, &self.port.interface)?);
        }
        self.delay_line.iter().for_each(|line| line.set(link.delay));
        self.link.delay = link.delay;
        Ok(())
    }

    /// What it has carried since it was made.
    pub fn traffic(&self) -> Result<Traffic, LabError> {
        let read = || {
            let table = std::fs::read_to_string("/proc/thread-self/net/dev")?;
            parse_traffic(&table, &self.near.interface).ok_or(io::ErrorKind::NotFound.into())
        };
        self.near.namespace.inside(read).map_err(LabError::to("read a link's counters"))
    }
}

impl Drop for Cable {
    fn drop(&mut self) {
        // The kernel would do it when the namespace ends, but the port's name may be wanted sooner.
        let _ = self.port.namespace.run(IP, &format!("link delete {}", self.port.interface));
    }
}

impl End {
    fn limit_outgoing(&self, bits_per_sec: Option<u64>) -> Result<(), LabError> {
        let interface = &self.interface;
        let Some(rate) = bits_per_sec else {
            return self.namespace.run(TC, &format!("qdisc delete dev {interface} root"));
        };
        let burst = (rate / 8 * BURST_MS / 1000).max(2 * FRAME_BYTES);
        let limit = (rate / 8 * QUEUE_MS / 1000).max(4 * FRAME_BYTES);
        let bucket = format!("tbf rate {rate}bit burst {burst} limit {limit}");
        self.namespace.run(TC, &format!("qdisc replace dev {interface} root {bucket}"))
    }

    /// On arrival, so that the sender learns nothing. ARP is spared, as its failure would be reported to senders.
    fn lose_incoming(&self, loss: f64) -> Result<(), LabError> {
        let interface = &self.interface;
        let rule = match (loss * LOSS_STEPS).round() {
            0.0 => String::new(),
            LOSS_STEPS.. => "meta protocol != arp drop".into(),
            steps => format!("meta protocol != arp numgen random mod {LOSS_STEPS} < {steps} drop"),
        };
        let chain = format!("chain incoming {{\ntype filter hook ingress device {interface} priority 0\n{rule}\n}}");
        self.namespace.set_table(&format!("netdev loss_{interface}"), &chain)
    }
}

fn parse_traffic(table: &str, interface: &str) -> Option<Traffic> {
    let row = table.lines().find_map(|line| line.trim_start().strip_prefix(interface)?.strip_prefix(':'))?;
    // Eight columns on what was received come first, and bytes lead each half.
    let column = |index| row.split_whitespace().nth(index)?.parse().ok();
    Some(Traffic { received_bytes: column(0)?, sent_bytes: column(8)? })
}
