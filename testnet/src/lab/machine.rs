//! One node's machine, and the faults of its own cable.

use std::net::Ipv4Addr;

use super::router::Router;
use super::tools::IP;
use super::{Cable, LabError, Link, Namespace};

/// A machine's one interface, besides loopback.
pub const INTERFACE: &str = "lan0";
/// What fits in a packet's DSCP field.
pub(super) const ISLANDS: u8 = 64;

pub(super) struct Machine {
    pub namespace: Namespace,
    pub site: usize,
    cable: Cable,
    link: Link,
    island: Option<u8>,
}

impl Machine {
    pub fn new(node: usize, address: Ipv4Addr, site: usize, router: &Router) -> Result<Machine, LabError> {
        let namespace = Namespace::with_loopback()?;
        let cable = Cable::plug(&namespace, INTERFACE, &router.lan, node)?;
        let script = format!("address add {address}/24 dev {INTERFACE}\nroute add default via {}", router.gateway);
        namespace.run(IP, &script)?;
        Ok(Machine { namespace, site, cable, link: Link::default(), island: None })
    }

    pub fn change_link(&mut self, change: impl FnOnce(&mut Link)) -> Result<(), LabError> {
        change(&mut self.link);
        self.cable.set_link(self.link)
    }

    pub fn has_vanished(&self) -> bool {
        self.link.loss >= 1.0
    }

    /// `None` while the lab has no partition.
    pub fn island(&self) -> Option<u8> {
        self.island
    }

    /// The machine marks its packets with its island, and takes only those with the same mark. Filtering by address
    /// would not do, since a NAT hides which of its nodes sent a packet.
    pub fn set_island(&mut self, island: Option<u8>) -> Result<(), LabError> {
        if island == self.island {
            return Ok(());
        }
        let chains = island.map(|island| {
            format!(
                "chain outgoing {{
                     type filter hook postrouting priority filter
                     oifname {INTERFACE} ip dscp set {island}
                     oifname {INTERFACE} ip6 dscp set {island}
                 }}
                 chain incoming {{
                     type filter hook prerouting priority filter
                     iifname {INTERFACE} ip dscp != {island} drop
                     iifname {INTERFACE} ip6 dscp != {island} drop
                 }}"
            )
        });
        self.namespace.set_table("inet island", &chains.unwrap_or_default())?;
        self.island = island;
        Ok(())
    }
}
